//! Writes operations to windows as groups: finds the inputs of rows that are alike, and names each value by its position.

use crate::operation::Operation;
use crate::sites::Sites;
use crate::value::{Id, Var};
use crate::window::{Code, Group, INPUT, Input, NOT_CARRIED, Node, Position, Reference, Rows, Step, Window};
use advm_ir::elemental::MAX_ARITY;
use advm_vm::Error;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// Consecutive operations. A *place* counts from the first.
#[derive(Clone, Copy)]
pub(crate) struct Stretch<'a> {
    pub operations: &'a [Operation],
    /// The number of the first.
    pub first: u64,
}

impl Stretch<'_> {
    #[inline(always)]
    pub(super) fn number(self, place: u32) -> u64 {
        self.first + u64::from(place)
    }

    /// Of the operation whose result has an identifier.
    #[inline(always)]
    pub(super) fn place(self, id: u64) -> Option<u32> {
        let place = Id(id).number().wrapping_sub(self.first);
        (place < self.operations.len() as u64).then_some(place as u32)
    }

    /// Of the operation that computed an operand.
    #[inline(always)]
    pub(super) fn source(self, at: u32, operand: usize) -> Option<u32> {
        self.place(self.operations[at as usize].id(operand)?.0)
    }
}

/// The places of a group's operations, which rise within a row.
#[derive(Clone, Copy)]
pub(super) enum Members<'a> {
    /// The same steps of each trip.
    Alike { starts: &'a [u32], steps: &'a [u32], sites_vary: bool },
    /// Row by row.
    Listed { places: &'a [u32], steps: usize },
}

pub(crate) struct Writer {
    pub window: Window,
    pub sites: Sites,
    /// The numbers of the recording's own values.
    own: Range<u64>,
    /// The values of enclosing recordings that a body uses. Only a body has this.
    pub captured: Option<Vec<Id>>,
    captured_positions: FxHashMap<Id, Position>,
    /// For a value that is of no recording under way.
    pub error: Option<Error>,
    /// The longest distance from a value to its use.
    pub longest_edge: u64,
    column: Vec<u64>,
    /// By their first and last words: the inputs of the group at hand.
    inputs: FxHashMap<(u64, u64, bool), u32>,
    /// By input: the step and the operand that it was first found as.
    sources: Vec<(usize, usize)>,
    /// By place: one more than the step that it is in the group at hand, or 0.
    member_steps: Vec<u16>,
    /// Most groups need that for their first row alone.
    marked_rows: usize,
}

impl Writer {
    pub fn new(sites: Sites, own: Range<u64>, is_body: bool) -> Writer {
        Writer {
            window: Window::default(),
            sites,
            own,
            captured: is_body.then(Vec::new),
            captured_positions: FxHashMap::default(),
            error: None,
            longest_edge: 0,
            column: Vec::new(),
            inputs: FxHashMap::default(),
            sources: Vec::new(),
            member_steps: Vec::new(),
            marked_rows: 0,
        }
    }

    /// Readies an empty window for operations from some number on.
    pub fn start(&mut self, number: u64) {
        if self.window.groups.is_empty() {
            self.window.origin = (number - self.own.start) as Position - Position::from(Reference::FAR / 2);
        }
    }

    /// A body captures a value that is not its own, and leaves the check to the recording that takes it as an argument.
    pub fn position(&mut self, id: Id, origin: Option<u64>) -> Position {
        if self.own.contains(&id.number()) {
            return (id.number() - self.own.start) as Position;
        }
        let Some(captured) = &mut self.captured else {
            let message = "a Var was used outside its recording: it comes from an earlier or an enclosing recording, \
                           from the body of a structure, or from another thread";
            self.error.get_or_insert_with(|| Error::recording(message, origin.map(|own| self.sites.names.site(own))));
            return 0;
        };
        *self.captured_positions.entry(id).or_insert_with(|| {
            captured.push(id);
            -(captured.len() as Position)
        })
    }

    /// The numbers that are near the window, and the reference to the first.
    #[inline(always)]
    fn near(&self) -> (u64, u64, u32) {
        let first = self.window.origin.max(0);
        let reference = (first - self.window.origin) as u32;
        (self.own.start + first as u64, (Reference::FAR - reference).into(), reference)
    }

    #[inline(always)]
    fn refer(&mut self, id: Id, origin: u64) -> Reference {
        let (first, count, reference) = self.near();
        let distance = id.number().wrapping_sub(first);
        if distance < count { Reference(reference + distance as u32) } else { self.refer_far(id, origin) }
    }

    #[inline(never)]
    fn refer_far(&mut self, id: Id, origin: u64) -> Reference {
        let position = self.position(id, Some(origin));
        match u32::try_from(position - self.window.origin) {
            Ok(near @ ..Reference::FAR) => Reference(near),
            _ => {
                self.window.far.push(position);
                Reference(Reference::FAR + self.window.far.len() as u32 - 1)
            }
        }
    }

    #[inline(always)]
    fn constant(&mut self, bits: u64) -> Reference {
        self.window.constants.push(f64::from_bits(bits));
        Reference::constant(self.window.constants.len() - 1)
    }

    #[inline(always)]
    pub fn note_edge(&mut self, id: Id, reader: u64) {
        let source = if self.own.contains(&id.number()) { id.number() } else { self.own.start };
        self.longest_edge = self.longest_edge.max(reader.saturating_sub(source));
    }

    /// The reference to the first operation of a stretch.
    fn first_reference(&self, stretch: Stretch<'_>) -> u32 {
        ((stretch.first - self.own.start) as Position - self.window.origin) as u32
    }

    pub(super) fn straight(&mut self, stretch: Stretch<'_>, places: impl Iterator<Item = u32>, is_in_order: bool) {
        let (first, reference) = (self.window.steps.len(), self.first_reference(stretch));
        for place in places {
            let (operation, mut operands) = (&stretch.operations[place as usize], [0; MAX_ARITY]);
            let op = operation.key.op();
            for (k, operand) in operands[..op.arity()].iter_mut().enumerate() {
                let reference = match operation.id(k) {
                    None => self.constant(operation.operands[k]),
                    Some(id) => {
                        self.note_edge(id, stretch.number(place));
                        self.refer(id, operation.key.origin())
                    }
                };
                *operand = self.window.references.len() as u32;
                self.window.references.push(reference);
            }
            let (code, active) = (Code::new(op, self.sites.label(operation.key).site), operation.active().into());
            self.window.steps.push(Step { code, active, starts: 0, offset: reference + place, operands });
        }
        let end = self.window.steps.len();
        self.window.operations += (end - first) as u64;
        match self.window.groups.last_mut() {
            _ if first == end => {}
            Some(Group::Straight { steps, is_in_order: own }) if *own == is_in_order => steps.end = end,
            _ => self.window.groups.push(Group::Straight { steps: first..end, is_in_order }),
        }
    }

    /// Announces so many groups of rows.
    pub(super) fn batch(&mut self, groups: usize) {
        self.window.groups.extend((groups > 1).then_some(Group::Batch(groups)));
    }

    pub(super) fn rows(&mut self, stretch: Stretch<'_>, members: Members<'_>, is_in_order: bool) {
        let (reference, references) = (self.first_reference(stretch), &mut self.window.references);
        let first = references.len();
        // For each step, where its starts are among the references, and its offset from them.
        let (rows, columns): (usize, Vec<(usize, u32)>) = match members {
            Members::Alike { starts, steps, .. } => {
                references.extend(starts.iter().map(|start| Reference(reference + start)));
                (starts.len(), steps.iter().map(|&step| (first, step)).collect())
            }
            Members::Listed { places, steps } => {
                let column = |step: usize| places[step..].iter().step_by(steps);
                (0..steps).for_each(|step| references.extend(column(step).map(|place| Reference(reference + place))));
                (places.len() / steps, (0..steps).map(|step| (first + step * (places.len() / steps), 0)).collect())
            }
        };
        let mut group = Rows {
            rows,
            steps: self.window.steps.len()..self.window.steps.len() + columns.len(),
            inputs: self.window.inputs.len()..self.window.inputs.len(),
            sites: None,
            reads_itself: false,
            is_in_order,
        };
        let table = Table { stretch, members, rows, steps: columns.len() };
        self.inputs.clear();
        self.member_steps.resize(self.member_steps.len().max(stretch.operations.len()), 0);
        self.mark_rows(table, 1, true);
        let (mut sites_differ, may_differ) = (false, !matches!(members, Members::Alike { sites_vary: false, .. }));
        for (step, &(starts, offset)) in columns.iter().enumerate() {
            let (place, mut operands) = (table.place(step, 0), [0; MAX_ARITY]);
            let operation = &stretch.operations[place as usize];
            for (k, operand) in operands[..operation.key.op().arity()].iter_mut().enumerate() {
                *operand = match stretch.source(place, k).map(|source| (source, self.member_steps[source as usize])) {
                    Some((source, step @ 1..)) => {
                        self.longest_edge = self.longest_edge.max((place - source).into());
                        u32::from(step - 1)
                    }
                    _ => INPUT | self.input(table, (step, k), &mut group),
                };
            }
            if may_differ {
                table.each_row(step, |own| sites_differ |= own.key != operation.key);
            }
            let code = Code::new(operation.key.op(), self.sites.label(operation.key).site);
            self.window.steps.push(Step {
                code,
                active: operation.active().into(),
                starts: starts as u32,
                offset,
                operands,
            });
        }
        self.mark_rows(table, self.marked_rows, false);
        if sites_differ {
            group.sites = Some(self.window.references.len());
            for (row, step) in (0..rows).flat_map(|row| (0..columns.len()).map(move |step| (row, step))) {
                let site = self.sites.label(stretch.operations[table.place(step, row) as usize].key).site;
                self.window.references.push(Reference(site));
            }
        }
        self.window.operations += (rows * columns.len()) as u64;
        self.window.groups.push(Group::Rows(group));
    }

    fn mark_rows(&mut self, table: Table<'_>, rows: usize, is_marked: bool) {
        for row in 0..rows {
            for step in 0..table.steps {
                self.member_steps[table.place(step, row) as usize] = u16::from(is_marked) * (step as u16 + 1);
            }
        }
        self.marked_rows = rows;
    }

    /// The step that an operand is in the row before, if no other input is that yet.
    fn carried(&self, table: Table<'_>, group: &Rows) -> Option<u32> {
        let step = usize::from(self.member_steps[table.stretch.place(*self.column.get(1)?)? as usize].checked_sub(1)?);
        let is_previous = |(row, &id): (usize, &u64)| Id(id).number() == table.stretch.number(table.place(step, row));
        let is_taken = self.window.inputs[group.inputs.clone()].iter().any(|input| input.carried == step as u32);
        (!is_taken && self.column[1..].iter().enumerate().all(is_previous)).then_some(step as u32)
    }

    /// Returns its number in the group. Two operands share an input only if they are the same in every row.
    fn input(&mut self, table: Table<'_>, (step, k): (usize, usize), group: &mut Rows) -> u32 {
        let (key, number) = (table.stretch.operations[table.place(step, 0) as usize].key, group.inputs.len() as u32);
        self.column.clear();
        table.extend(step, &mut self.column, k);
        let (head, tail, is_constant) = (self.column[0], self.column[table.rows - 1], key.is_constant(k));
        let is_uniform = head == tail && self.column.iter().fold(0, |bits, word| bits | word ^ head) == 0;
        // That two plain constants are equal is chance, and no part of a kernel.
        if !(is_constant && is_uniform) {
            let (known, own) = (*self.inputs.entry((head, tail, is_constant)).or_insert(number), (step, k));
            if known == number {
                self.sources.resize(number as usize + 1, own);
                self.sources[number as usize] = own;
            } else {
                let ((step, k), mut rows, mut bits) = (self.sources[known as usize], self.column.iter(), 0);
                table.each_row(step, |operation| bits |= operation.operands[k] ^ rows.next().copied().unwrap_or(0));
                if bits == 0 {
                    return known;
                }
            }
        }
        let carried = if is_constant || is_uniform { None } else { self.carried(table, group) };
        let (first, len) = (self.window.references.len(), if is_uniform || carried.is_some() { 1 } else { table.rows });
        if is_constant {
            self.window.references.push(Reference::constant(self.window.constants.len()));
            self.window.constants.extend(self.column[..len].iter().map(|&bits| f64::from_bits(bits)));
        } else {
            self.values(table, len, key.origin(), group);
            for row in [0, table.rows - 1] {
                self.note_edge(Id(self.column[row]), table.stretch.number(table.place(step, row)));
            }
        }
        self.window.inputs.push(Input {
            first: first as u32,
            len: len as u32,
            carried: carried.unwrap_or(NOT_CARRIED),
        });
        group.inputs.end += 1;
        number
    }

    /// Appends references to the first so many values of the column.
    fn values(&mut self, table: Table<'_>, len: usize, origin: u64, group: &mut Rows) {
        let (first, count, reference) = self.near();
        let latest = self.column[..len].iter().fold(0, |latest, &id| Id(id).number().wrapping_sub(first).max(latest));
        if latest < count {
            let near = self.column[..len].iter().map(|&id| Reference(reference + (Id(id).number() - first) as u32));
            self.window.references.extend(near);
        } else {
            for row in 0..len {
                let reference = self.refer(Id(self.column[row]), origin);
                self.window.references.push(reference);
            }
        }
        let start = table.stretch.number(table.place(0, 0));
        let is_late = |&id: &u64| Id(id).number().wrapping_sub(start) < table.stretch.operations.len() as u64;
        if !group.reads_itself && first + latest.min(count) >= start && self.column[..len].iter().any(is_late) {
            if self.marked_rows < table.rows {
                self.mark_rows(table, table.rows, true);
            }
            let mut sources = self.column[..len].iter().filter_map(|&id| table.stretch.place(id));
            group.reads_itself = sources.any(|source| self.member_steps[source as usize] > 0);
        }
    }

    /// The results have the numbers from `first` on.
    pub fn node(&mut self, structure: u32, origin: u64, arguments: &[Var], results: Range<u64>) {
        self.start(results.start);
        let first = self.window.references.len();
        for &Var { value, id } in arguments {
            let reference = if id == Id::CONSTANT { self.constant(value.to_bits()) } else { self.refer(id, origin) };
            self.window.references.push(reference);
        }
        self.window.references.extend(arguments.iter().map(|argument| Reference(argument.id.is_active().into())));
        let [start, end] = [results.start, results.end].map(|number| (number - self.own.start) as Position);
        let node = Node {
            structure,
            site: self.sites.number(origin),
            arguments: first..first + arguments.len(),
            results: start..end,
        };
        self.window.operations += 1 + results.end - results.start;
        self.window.groups.push(Group::Node(node));
    }
}

/// The operations of a group, by step and row.
#[derive(Clone, Copy)]
struct Table<'a> {
    stretch: Stretch<'a>,
    members: Members<'a>,
    rows: usize,
    steps: usize,
}

impl Table<'_> {
    #[inline(always)]
    fn place(self, step: usize, row: usize) -> u32 {
        match self.members {
            Members::Alike { starts, steps, .. } => starts[row] + steps[step],
            Members::Listed { places, steps } => places[row * steps + step],
        }
    }

    #[inline(always)]
    fn each_row(self, step: usize, mut visit: impl FnMut(&Operation)) {
        (0..self.rows).for_each(|row| visit(&self.stretch.operations[self.place(step, row) as usize]));
    }

    #[inline(always)]
    fn extend(self, step: usize, column: &mut Vec<u64>, k: usize) {
        let operations = self.stretch.operations;
        match self.members {
            Members::Alike { starts, steps, .. } => {
                let operations = &operations[steps[step] as usize..];
                column.extend(starts.iter().map(|&start| operations[start as usize].operands[k]));
            }
            Members::Listed { places, steps } => {
                column.extend(places.chunks_exact(steps).map(|row| operations[row[step] as usize].operands[k]));
            }
        }
    }
}
