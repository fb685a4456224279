//! Goes through a window backwards: finds dead code, what is differentiated, and the last use of each value.

use super::tables::{Marks, Place};
use crate::window::{Group, INPUT, Input, NOT_CARRIED, Node, Position, Rows, Step, Window};
use std::ops::Range;

/// Something needs the step.
pub(super) const LIVE: u8 = 1;
/// Its derivative reaches an output.
pub(super) const USEFUL: u8 = 2;
/// In some row, it is read from a slot.
pub(super) const WANTED: u8 = 4;
/// It is in every row.
pub(super) const ALWAYS: u8 = 8;

/// What was found out about one window.
pub(super) struct Uses {
    /// By step, and by input.
    pub steps: Vec<u8>,
    pub inputs: Vec<u8>,
    /// By reference: whether it is a last use.
    pub last: Vec<bool>,
}

impl Uses {
    /// Whether a group's results take slots row by row, as those that it reads become free.
    pub fn is_in_place(group: &Rows, is_compact: bool) -> bool {
        is_compact || group.reads_itself
    }

    /// The rows that something needs, if they do not need each other.
    pub fn live_rows(&self, window: &Window, group: &Rows, marks: &Marks, rows: &mut Vec<u32>) {
        let (steps, flags) = (&window.steps[group.steps.clone()], &self.steps[group.steps.clone()]);
        let is_whole = group.reads_itself
            || flags.iter().any(|flags| flags & ALWAYS != 0)
            || steps.iter().any(|step| step.code.op().is_guard())
            || window.inputs[group.inputs.clone()].iter().any(|input| input.carried != NOT_CARRIED);
        let results: Vec<&Step> =
            steps.iter().zip(flags).filter(|(_, own)| *own & WANTED != 0).map(|own| own.0).collect();
        let is_live = |&row: &u32| results.iter().any(|step| marks.is_wanted(window.result(step, row as usize)));
        rows.clear();
        if is_whole { rows.extend(0..group.rows as u32) } else { rows.extend((0..group.rows as u32).filter(is_live)) }
    }
}

pub(super) struct Liveness {
    pub marks: Marks,
    /// How many operations are not dead code.
    pub operations: u64,
    pub ring: Position,
    pub is_compact: bool,
    pub rows: Vec<u32>,
    /// For the listed inputs of the group at hand.
    pub places: Vec<Place>,
}

struct Pass<'a> {
    liveness: &'a mut Liveness,
    window: &'a Window,
    uses: Uses,
}

impl Liveness {
    /// For a value that is read from outside the windows.
    pub fn want(&mut self, position: Position, is_useful: bool) {
        let place = self.marks.find(position);
        self.marks.want(place, is_useful, false);
    }

    pub fn of(&mut self, window: &Window) -> Uses {
        let last = vec![false; window.references.len()];
        let uses = Uses { steps: vec![0; window.steps.len()], inputs: vec![0; window.inputs.len()], last };
        let mut pass = Pass { liveness: self, window, uses };
        for group in window.groups.iter().rev() {
            match group {
                Group::Straight { steps, .. } => pass.straight(steps.clone()),
                Group::Rows(rows) => pass.rows(rows),
                Group::Node(node) => pass.node(node),
                Group::Batch(_) => {}
            }
        }
        pass.uses
    }
}

/// The flags that a step gives an operand.
#[inline(always)]
fn demand(step: &Step, flags: u8, operand: usize) -> u8 {
    flags & if step.active >> operand & 1 != 0 { LIVE | USEFUL } else { LIVE }
}

impl Pass<'_> {
    /// Notes that a reference is read, by an operation at `reader` at the latest.
    #[inline(always)]
    fn read(&mut self, reference: usize, flags: u8, reader: Position) {
        let position = self.window.position(self.window.references[reference]);
        let is_near = (reader - position) as u64 <= self.liveness.ring as u64;
        let place = self.liveness.marks.find(position);
        self.uses.last[reference] = self.liveness.marks.want(place, flags & USEFUL != 0, is_near);
    }

    /// The same for some rows of the listed inputs, under the fast schedule. What a map lists does not live in the ring.
    fn read_listed(&mut self, listed: &[(Input, u8)], rows: &[u32], is_by_row: bool) {
        let (Liveness { marks, places, .. }, window, lasts) =
            (&mut *self.liveness, self.window, &mut self.uses.last[..]);
        places.resize(places.len().max(listed.len() * rows.len()), Place::default());
        for ((input, _), places) in listed.iter().zip(places.chunks_mut(rows.len().max(1))) {
            let references = &window.references[input.first as usize..];
            for (place, &row) in places.iter_mut().zip(rows) {
                *place = marks.find(window.position(references[row as usize]));
            }
        }
        let mut read = |column: usize, number: usize| {
            let ((input, flags), place) = (listed[column], places[column * rows.len() + number]);
            lasts[(input.first + rows[number]) as usize] = marks.want(place, flags & USEFUL != 0, false);
        };
        if is_by_row {
            (0..rows.len()).rev().for_each(|number| (0..listed.len()).for_each(|column| read(column, number)));
        } else {
            (0..listed.len()).rev().for_each(|column| (0..rows.len()).rev().for_each(|number| read(column, number)));
        }
    }

    #[inline(always)]
    fn is_value(&self, reference: usize) -> bool {
        self.window.references[reference].as_constant().is_none()
    }

    fn straight(&mut self, steps: Range<usize>) {
        for at in steps.rev() {
            let step = &self.window.steps[at];
            let (op, position) = (step.code.op(), self.window.origin + Position::from(step.offset));
            let marks = self.liveness.marks.of(position);
            let flags = u8::from(marks.wanted != 0 || op.is_guard()) | (marks.useful as u8 * USEFUL);
            self.uses.steps[at] = flags;
            self.liveness.operations += u64::from(flags != 0);
            for (k, &reference) in step.operands[..op.arity()].iter().enumerate().rev() {
                if flags != 0 && self.is_value(reference as usize) {
                    self.read(reference as usize, demand(step, flags, k), position);
                }
            }
        }
    }

    /// A node is never dead code: it may fail, as it would have in the program.
    fn node(&mut self, node: &Node) {
        let marks = &self.liveness.marks;
        let is_useful = marks.wanted_in(node.results.clone()).any(|result| marks.of(result).useful != 0);
        for reference in node.arguments.clone().rev() {
            if self.is_value(reference) {
                self.read(reference, u8::from(is_useful) * USEFUL, Position::MAX / 2);
            }
        }
    }

    /// Flags each step that something reads from a slot. Until that is final, one useful result makes all steps useful.
    fn find_results(&mut self, group: &Rows, is_final: bool) {
        let (window, marks) = (self.window, &self.liveness.marks);
        let (steps, flags) = (&window.steps[group.steps.clone()], &mut self.uses.steps[group.steps.clone()]);
        let mut first = 0;
        while let Some(head) = steps.get(first) {
            let is_close = |step: &&Step| step.starts == head.starts && step.offset - head.offset < 64;
            let end = first + steps[first..].iter().take_while(is_close).count();
            let (count, starts) = (steps[end - 1].offset - head.offset + 1, &window.references[head.starts as usize..]);
            let (mut wanted, mut useful, mut always) = (0, 0, if is_final { u64::MAX } else { 0 });
            for start in &starts[..group.rows] {
                let own = marks.from(window.origin + Position::from(start.0 + head.offset), count as usize);
                (wanted, useful, always) = (wanted | own[0], useful | own[1], always & own[0]);
                if !is_final && useful & 1 != 0 {
                    break;
                }
            }
            for (step, flags) in steps[first..end].iter().zip(&mut flags[first..]) {
                let bit = |bits: u64| (bits >> (step.offset - head.offset) & 1) as u8;
                *flags |= (bit(wanted) * (LIVE | WANTED)) | (bit(useful) * USEFUL) | (bit(always) * ALWAYS);
                *flags |= u8::from(step.code.op().is_guard());
            }
            first = end;
        }
    }

    /// Passes the flags of the steps on to all that they read.
    fn spread_flags(&mut self, group: &Rows) {
        let (steps, inputs) = (&self.window.steps[group.steps.clone()], &self.window.inputs[group.inputs.clone()]);
        let (flags, input_flags) =
            (&mut self.uses.steps[group.steps.clone()], &mut self.uses.inputs[group.inputs.clone()]);
        if group.reads_itself {
            let all = flags.iter().fold(0, |all, own| all | own) & (LIVE | USEFUL);
            flags.iter_mut().for_each(|own| *own |= all);
        }
        loop {
            for (at, step) in steps.iter().enumerate().rev() {
                for (k, &operand) in step.operands[..step.code.op().arity()].iter().enumerate() {
                    let own = demand(step, flags[at], k);
                    *if operand >= INPUT {
                        &mut input_flags[(operand - INPUT) as usize]
                    } else {
                        &mut flags[operand as usize]
                    } |= own;
                }
            }
            let mut is_settled = true;
            for (input, &own) in inputs.iter().zip(&*input_flags).filter(|(input, _)| input.carried != NOT_CARRIED) {
                is_settled &= own & !flags[input.carried as usize] == 0;
                flags[input.carried as usize] |= own;
            }
            if is_settled {
                return;
            }
        }
    }

    fn rows(&mut self, group: &Rows) {
        self.find_results(group, !group.reads_itself);
        self.spread_flags(group);
        let (window, mut rows) = (self.window, std::mem::take(&mut self.liveness.rows));
        self.uses.live_rows(window, group, &self.liveness.marks, &mut rows);
        let live = self.uses.steps[group.steps.clone()].iter().filter(|&&flags| flags != 0).count();
        self.liveness.operations += (live * rows.len()) as u64;
        let inputs = group.inputs.clone().map(|at| (window.inputs[at], self.uses.inputs[at]));
        let inputs = inputs.filter(|&(input, flags)| flags != 0 && self.is_value(input.first as usize));
        let (uniform, listed): (Vec<(Input, u8)>, Vec<_>) = inputs.partition(|(input, _)| input.len == 1);
        let end_of = |row: usize| window.result(&window.steps[group.steps.end - 1], row);
        let end = end_of(group.rows - 1);
        if self.liveness.is_compact {
            for &row in rows.iter().rev() {
                let end = end_of(row as usize);
                listed.iter().for_each(|&(input, flags)| self.read((input.first + row) as usize, flags, end));
            }
        } else {
            self.read_listed(&listed, &rows, group.reads_itself);
        }
        uniform.iter().rev().for_each(|&(input, flags)| self.read(input.first as usize, flags, end));
        if group.reads_itself {
            self.find_results(group, true);
        }
        self.liveness.rows = rows;
    }
}
