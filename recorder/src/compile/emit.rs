//! Goes through the windows forwards, and turns their groups into instructions. Each value that outlives its row gets a slot.

use super::liveness::{USEFUL, Uses, WANTED};
use super::tables::{Marks, Slots};
use crate::window::{Code, Group, INPUT, NOT_CARRIED, Node, Position, Rows, Step, Window};
use advm_ir::Result;
use advm_ir::block::{self, Operand, Span};
use advm_ir::elemental::MAX_ARITY;
use advm_ir::kernel::Value;
use advm_vm::internal::{Carry, Emitter, Feed, Output, Source};
use rustc_hash::FxHashMap;
use std::ops::Range;

pub(super) struct Generator {
    pub emitter: Emitter,
    pub marks: Marks,
    pub slots: Slots,
    is_compact: bool,
    /// Whether no loop may be distributed, since a replay will unroll it.
    pub keeps_order: bool,
    /// The rows of the group at hand that are not dead code.
    rows: Vec<u32>,
    /// For the batch at hand: the steps whose results have their slots already.
    placed: Vec<usize>,
    freed: Vec<u32>,
    /// For a kernel of straight code: what the values that it has met are to it.
    values: Vec<Option<(Position, Value)>>,
    sites: Vec<u32>,
}

#[inline(always)]
fn active(step: &Step, flags: u8) -> u8 {
    if flags & USEFUL != 0 { step.active as u8 } else { 0 }
}

/// Packs slots and constants into spans. Each comes with whether it is differentiated.
pub(super) fn spans(operands: impl Iterator<Item = (Operand, bool)>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for (operand, active) in operands {
        let extended = spans.last_mut().filter(|last| last.active == active).is_some_and(|last| {
            let extends = match (&mut last.operand, operand) {
                (Operand::Constants(_), Operand::Constants(_)) => true,
                (Operand::Slots { first, stride }, Operand::Slots { first: next, .. }) => {
                    let distance = i64::from(next) - i64::from(*first);
                    *stride = if last.len == 1 { distance as i32 } else { *stride };
                    distance == i64::from(*stride) * i64::from(last.len)
                }
                _ => false,
            };
            last.len += u32::from(extends);
            extends
        });
        spans.extend((!extended).then_some(Span { operand, len: 1, active }));
    }
    spans
}

impl Generator {
    pub fn new(emitter: Emitter, marks: Marks, slots: Slots, is_compact: bool) -> Generator {
        let (rows, placed, freed, values, sites) = Default::default();
        Generator { emitter, marks, slots, is_compact, keeps_order: false, rows, placed, freed, values, sites }
    }

    /// Notes a value that has been given a slot, or frees that if nothing wants it.
    #[inline(always)]
    pub fn define(&mut self, position: Position, slot: u32) {
        if self.marks.is_wanted(position) {
            self.slots.insert(position, slot)
        } else {
            self.emitter.allocator.release(slot)
        }
    }

    /// The slot is freed by the next [`release`](Self::release), if this is the last use.
    #[inline(always)]
    fn read(&mut self, window: &Window, uses: &Uses, reference: usize) -> u32 {
        let is_last = uses.is_last(reference);
        let slot = self.slots.read(window.position(window.references[reference]), is_last);
        self.freed.push(slot);
        self.freed.truncate(self.freed.len() - usize::from(!is_last));
        slot
    }

    #[inline(always)]
    fn release(&mut self) {
        self.freed.drain(..).for_each(|slot| self.emitter.allocator.release(slot));
    }

    /// Gives one value a slot of its own.
    #[inline(always)]
    fn place_alone(&mut self, position: Position, is_in_order: bool) -> u32 {
        let marks = self.marks.of(position);
        let slot = self.emitter.allocator.single(is_in_order && (marks.brief != 0 || marks.wanted == 0));
        self.define(position, slot);
        slot
    }

    pub fn window(&mut self, window: &Window, uses: &Uses) -> Result<()> {
        for (number, group) in window.groups.iter().enumerate() {
            match group {
                Group::Straight { steps, is_in_order } => self.straight(window, uses, steps.clone(), *is_in_order)?,
                Group::Rows(rows) => self.rows(window, uses, rows)?,
                Group::Batch(count) => self.place_arrays(window, uses, &window.groups[number + 1..][..*count]),
                Group::Node(node) => self.node(window, uses, node)?,
            }
        }
        self.placed.clear();
        Ok(())
    }

    fn node(&mut self, window: &Window, uses: &Uses, node: &Node) -> Result<()> {
        let is_useful = self.marks.wanted_in(node.results.clone()).any(|result| self.marks.of(result).useful != 0);
        let arguments = spans(node.arguments.clone().map(|at| match window.references[at].as_constant() {
            Some(index) => {
                (Operand::Constants(self.emitter.builder.sealer.add_constants([window.constants[index]])), false)
            }
            None => {
                let active = is_useful && window.references[at + node.arguments.len()].0 != 0;
                (Operand::Slots { first: self.read(window, uses, at), stride: 1 }, active)
            }
        }));
        // The arguments are read before any result is written, so they may share slots.
        self.release();
        let results = (node.results.end - node.results.start) as u32;
        let result = match results {
            0 => 0,
            1 => self.emitter.allocator.register(),
            count => self.emitter.allocator.run(count),
        };
        node.results.clone().zip(result..).for_each(|(position, slot)| self.define(position, slot));
        self.emitter.builder.push_node(block::Node {
            structure: node.structure,
            arguments,
            result,
            results,
            site: node.site,
        })
    }

    /// Kernels are cut before the lowest site of some that are far enough on, so that code which recurs is cut alike.
    fn straight(&mut self, window: &Window, uses: &Uses, steps: Range<usize>, is_in_order: bool) -> Result<()> {
        let live: Vec<usize> = steps.filter(|&at| uses.steps[at] != 0).collect();
        let mut rest = &live[..];
        while !rest.is_empty() {
            let longest = self.emitter.builder.kernels().straight_steps();
            let ends = (longest / 2 + 1..=longest).rev().filter(|_| rest.len() > longest);
            let len = ends.min_by_key(|&end| window.steps[rest[end]].code).unwrap_or(rest.len());
            self.straight_kernel(window, uses, rest.split_off(..len).expect("it is no longer"), is_in_order)?;
        }
        Ok(())
    }

    /// Where a value is, or would be, among those of the kernel. They have close positions, which need no hashing.
    #[inline(always)]
    fn entry(&mut self, position: Position) -> &mut Option<(Position, Value)> {
        let mask = self.values.len() - 1;
        let mut at = position as usize & mask;
        while self.values[at].is_some_and(|entry| entry.0 != position) {
            at = (5 * at + 1) & mask;
        }
        &mut self.values[at]
    }

    fn straight_kernel(&mut self, window: &Window, uses: &Uses, steps: &[usize], is_in_order: bool) -> Result<()> {
        self.emitter.builder.sketch.start(1, false);
        self.values.clear();
        self.values.resize(((MAX_ARITY + 1) * steps.len() + 1).next_power_of_two(), None);
        self.sites.clear();
        // By step: whether this kernel has its last use.
        let mut is_spent = vec![false; steps.len()];
        for &at in steps {
            let (step, mut operands) = (&window.steps[at], [Value::Step(0); MAX_ARITY]);
            for (operand, &reference) in operands.iter_mut().zip(&step.operands[..step.code.op().arity()]) {
                let (own, is_last) = (window.references[reference as usize], uses.is_last(reference as usize));
                if let Some(index) = own.as_constant() {
                    *operand = Value::Column(self.emitter.builder.sketch.constant(window.constants[index]));
                    continue;
                }
                let position = window.position(own);
                *operand = match *self.entry(position) {
                    Some((_, Value::Step(source))) => {
                        is_spent[usize::from(source)] = is_last;
                        Value::Step(source)
                    }
                    Some((_, column)) => {
                        self.read(window, uses, reference as usize);
                        column
                    }
                    None => {
                        let slot = self.read(window, uses, reference as usize);
                        let column = Value::Column(self.emitter.builder.sketch.slots(&[slot]));
                        self.entry(position).insert((position, column)).1
                    }
                };
            }
            let value =
                Value::Step(self.emitter.builder.sketch.step(step.code.op(), active(step, uses.steps[at]), operands));
            let position = window.origin + Position::from(step.offset);
            *self.entry(position) = Some((position, value));
            self.sites.push(step.code.site());
        }
        self.release();
        for (own, &at) in (0..).zip(steps) {
            let step = &window.steps[at];
            if !is_spent[usize::from(own)] && !step.code.op().is_guard() {
                let slot = self.place_alone(window.origin + Position::from(step.offset), is_in_order);
                self.emitter.builder.sketch.result(own, &[slot]);
            }
        }
        self.emitter.builder.push_map(&self.sites)
    }

    /// Gives what several shapes hand on slots in the order of the trips, so that an array stays one whichever computed it.
    fn place_arrays(&mut self, window: &Window, uses: &Uses, groups: &[Group]) {
        let (mut arrays, mut occurrences) = (Vec::<((Code, u32), usize, &Rows)>::new(), FxHashMap::default());
        for group in groups {
            let Group::Rows(group) = group else { unreachable!("a batch has rows") };
            let inputs = &window.inputs[group.inputs.clone()];
            if group.reads_itself {
                continue;
            }
            occurrences.clear();
            for at in group.steps.clone().filter(|at| uses.steps[*at] & WANTED != 0) {
                let (code, step) = (window.steps[at].code, (at - group.steps.start) as u32);
                let occurrence = occurrences.entry(code).and_modify(|count| *count += 1).or_insert(0);
                arrays.extend(inputs.iter().all(|input| input.carried != step).then_some((
                    (code, *occurrence),
                    at,
                    group,
                )));
            }
        }
        arrays.sort_by_key(|array| array.0);
        self.placed.clear();
        let mut positions = Vec::new();
        for parts in arrays.chunk_by(|a, b| a.0 == b.0).filter(|parts| parts.len() > 1) {
            positions.clear();
            for &(_, at, group) in parts {
                uses.live_rows(window, group, &self.marks, &mut self.rows);
                positions.extend(self.rows.iter().map(|&row| window.result(&window.steps[at], row as usize)));
                self.placed.push(at);
            }
            positions.sort();
            let first = self.emitter.allocator.run(positions.len() as u32);
            positions.iter().zip(first..).for_each(|(&position, slot)| self.slots.insert(position, slot));
        }
    }

    fn rows(&mut self, window: &Window, uses: &Uses, group: &Rows) -> Result<()> {
        let (steps, flags) = (&window.steps[group.steps.clone()], &uses.steps[group.steps.clone()]);
        if flags.iter().all(|&flags| flags == 0) {
            return Ok(());
        }
        let mut rows = std::mem::take(&mut self.rows);
        uses.live_rows(window, group, &self.marks, &mut rows);
        let is_crowded = self.emitter.builder.kernels().is_crowded();
        let is_in_place = Uses::is_in_place(group, self.is_compact);
        self.emitter.draft.start(rows.len());
        let numbers: Vec<u32> =
            flags.iter().scan(0, |next, &flags| Some(std::mem::replace(next, *next + u32::from(flags != 0)))).collect();
        let (sources, listed) = self.inputs(window, uses, group, &rows, &numbers);
        let draft = &mut self.emitter.draft;
        let live = || (0..steps.len()).filter(|&at| flags[at] != 0);
        for at in live() {
            let source = |operand: u32| match operand.checked_sub(INPUT) {
                Some(input) => sources[input as usize],
                None => Source::Step(numbers[operand as usize]),
            };
            draft.step(steps[at].code.op(), active(&steps[at], flags[at]), steps[at].operands.map(source));
        }
        match group.sites {
            None => draft.sites.extend(live().map(|at| steps[at].code.site())),
            Some(first) => rows.iter().for_each(|&row| {
                draft.sites.extend(live().map(|at| window.references[first + row as usize * steps.len() + at].0))
            }),
        }
        // Any other result of the last row alone would keep a map out of the lanes.
        let is_last = |&at: &usize| {
            (is_in_place || draft.carries.iter().any(|carry| carry.next == numbers[at]))
                && !rows[..rows.len() - 1]
                    .iter()
                    .any(|&row| self.marks.is_wanted(window.result(&steps[at], row as usize)))
        };
        let (lasts, results): (Vec<usize>, Vec<usize>) =
            live().filter(|&at| flags[at] & WANTED != 0).partition(is_last);
        let mut targets = Vec::new();
        for &at in &results {
            targets.push(draft.slots.len());
            draft.outputs.push(Output { step: numbers[at], target: Feed::Listed(draft.slots.len()) });
            draft.slots.resize(draft.slots.len() + rows.len(), 0);
        }
        if is_in_place {
            self.allocate_in_place(window, uses, group, &rows, (&listed, &results, &targets), is_crowded);
        } else {
            self.allocate_apart(window, uses, group, &rows, (&listed, &results, &targets));
        }
        for at in lasts {
            let slot = self.place_alone(window.result(&steps[at], rows[rows.len() - 1] as usize), false);
            self.emitter.draft.outputs.push(Output { step: numbers[at], target: Feed::Uniform(slot) });
        }
        self.rows = rows;
        match (is_crowded, is_in_place || self.keeps_order) {
            (true, _) => self.emitter.emit_singly(),
            (false, true) => self.emitter.emit_whole(),
            (false, false) => self.emitter.emit(),
        }?;
        self.release();
        Ok(())
    }

    /// Gives the draft its columns and carries. Returns what each input is, and those whose slots are still to be listed:
    /// their references, and their places in the draft.
    fn inputs(
        &mut self,
        window: &Window,
        uses: &Uses,
        group: &Rows,
        rows: &[u32],
        numbers: &[u32],
    ) -> (Vec<Source>, Vec<[usize; 2]>) {
        let (mut sources, mut listed) = (Vec::with_capacity(group.inputs.len()), Vec::new());
        for at in group.inputs.clone() {
            let (input, flags) = (window.inputs[at], uses.inputs[at]);
            let feed = match (window.references[input.first as usize].as_constant(), input.len) {
                _ if flags == 0 => {
                    sources.push(Source::Step(0));
                    continue;
                }
                (Some(first), 1) => Feed::Constant(window.constants[first]),
                (Some(first), _) => {
                    let constants = &mut self.emitter.draft.constants;
                    constants.extend(rows.iter().map(|&row| window.constants[first + row as usize]));
                    Feed::Constants(constants.len() - rows.len())
                }
                (None, 1) => Feed::Uniform(self.read(window, uses, input.first as usize)),
                (None, _) => {
                    let slots = &mut self.emitter.draft.slots;
                    listed.push([input.first as usize, slots.len()]);
                    slots.resize(slots.len() + rows.len(), 0);
                    Feed::Listed(slots.len() - rows.len())
                }
            };
            sources.push(match input.carried {
                NOT_CARRIED => self.emitter.draft.column(feed),
                step => {
                    let active = flags & USEFUL != 0;
                    self.emitter.draft.carry(Carry { start: feed, active, next: numbers[step as usize] })
                }
            });
        }
        (sources, listed)
    }

    /// Each row's results take the slots that it and the rows before it have freed, unless those must be kept to the end.
    fn allocate_in_place(
        &mut self,
        window: &Window,
        uses: &Uses,
        group: &Rows,
        rows: &[u32],
        lists: Lists<'_>,
        keeps: bool,
    ) {
        let (listed, results, targets) = lists;
        for (number, &row) in rows.iter().enumerate() {
            for &[first, place] in listed.iter().rev() {
                self.emitter.draft.slots[place + number] = self.read(window, uses, first + row as usize);
            }
            if !keeps {
                self.release();
            }
            for (&at, &place) in results.iter().zip(targets) {
                let position = window.result(&window.steps[group.steps.start + at], row as usize);
                self.emitter.draft.slots[place + number] = self.place_alone(position, group.is_in_order && !keeps);
            }
        }
    }

    /// Each result lies side by side, apart from all that the group reads.
    fn allocate_apart(&mut self, window: &Window, uses: &Uses, group: &Rows, rows: &[u32], lists: Lists<'_>) {
        let (listed, results, targets) = lists;
        for &[first, place] in listed {
            for (number, &row) in rows.iter().enumerate() {
                self.emitter.draft.slots[place + number] = self.read(window, uses, first + row as usize);
            }
        }
        for (output, (&at, &place)) in results.iter().zip(targets).enumerate() {
            let (step, is_placed) =
                (&window.steps[group.steps.start + at], self.placed.contains(&(group.steps.start + at)));
            let first = if is_placed { 0 } else { self.emitter.allocator.run(rows.len() as u32) };
            for (number, &row) in rows.iter().enumerate() {
                let position = window.result(step, row as usize);
                let (is_wanted, mut slot) = (self.marks.is_wanted(position), first + number as u32);
                if is_placed {
                    slot = self.slots.read(position, !is_wanted);
                    self.emitter.draft.slots[place + number] = slot;
                } else if is_wanted {
                    self.slots.insert(position, slot);
                }
                self.freed.extend((!is_wanted).then_some(slot));
            }
            if !is_placed {
                self.emitter.draft.outputs[output].target = Feed::Run(first);
            }
        }
    }
}

/// The listed inputs of a group, the steps that have a result in every row, and the places of those in the draft.
type Lists<'a> = (&'a [[usize; 2]], &'a [usize], &'a [usize]);
