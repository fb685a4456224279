//! What a block reads, and which stores of its scripts nothing reads.

use super::block::Draft;
use super::instruction::{Instruction, Operand, Sum, span};
use super::script::{Address, Closing, Script, Step, Task, part};
use std::ops::Range;

/// An analysis follows this many singles. It is quicker to forget what it knew at a longer stretch.
pub(super) const FEW_SINGLES: usize = 32;

/// A set of slots that is quick to empty.
#[derive(Default)]
pub(super) struct Marks {
    stamps: Vec<u8>,
    stamp: u8,
}

impl Marks {
    pub fn cover(&mut self, slots: usize) {
        self.stamps.resize(slots.max(self.stamps.len()), 0);
    }

    pub fn empty(&mut self) {
        if self.stamp == u8::MAX {
            self.stamps.fill(0);
            self.stamp = 0;
        }
        self.stamp += 1;
    }

    #[inline]
    pub fn set(&mut self, slots: Range<usize>, marked: bool) {
        let stamp = if marked { self.stamp } else { 0 };
        match &mut self.stamps[slots] {
            [one] => *one = stamp,
            many => many.fill(stamp),
        }
    }

    #[inline]
    pub fn all(&self, slots: Range<usize>) -> bool {
        match &self.stamps[slots] {
            [one] => *one == self.stamp,
            many => many.iter().fold(true, |all, &stamp| all & (stamp == self.stamp)),
        }
    }

    pub fn unmark(&mut self, operand: Operand, len: u32, indices: &[u32]) {
        operand.each_range(len, indices, |slots| self.set(slots, false));
    }
}

/// The slots that the block reads before it writes them.
pub(super) fn reads(block: &Draft, known: &mut Marks) -> Vec<Range<u32>> {
    let mut reads: Vec<Range<u32>> = Vec::new();
    let mut note = |known: &mut Marks, slots: Range<usize>| {
        for slot in slots {
            if !known.all(slot..slot + 1) {
                known.set(slot..slot + 1, true);
                match reads.last_mut() {
                    Some(last) if last.end as usize == slot => last.end += 1,
                    _ => reads.push(slot as u32..slot as u32 + 1),
                }
            }
        }
    };
    let mut read = |known: &mut Marks, operand: Operand, len: u32| {
        operand.each_range(len, &block.indices, |slots| {
            if !known.all(slots.clone()) {
                note(known, slots);
            }
        });
    };
    known.empty();
    for instruction in &block.instructions {
        match instruction {
            Instruction::Singles { range, .. } => {
                for single in block.singles_in(range) {
                    for place in single.places() {
                        if !place.is_constant() && known.stamps[place.index()] != known.stamp {
                            read(known, place.into(), 1);
                        }
                    }
                    if !single.op.is_guard() {
                        known.stamps[single.result as usize] = known.stamp;
                    }
                }
            }
            Instruction::Run(run) => {
                run.operands[..run.op.arity()].iter().for_each(|&operand| read(known, operand, run.len));
                known.set(run.results(), true);
            }
            Instruction::Sum(sum) => {
                read(known, sum.start.into(), 1);
                read(known, sum.terms, sum.len);
                known.set(sum.results(), true);
            }
            Instruction::Node(node) => {
                node.arguments.iter().for_each(|span| read(known, span.operand, span.len));
                known.set(span(node.result, node.results), true);
            }
        }
    }
    reads
}

/// A copy of a script without the stores that are overwritten before anything reads them. That leaves
/// temporaries in registers, and spares most adjoints their clearing.
pub(super) fn without_dead_stores(script: &mut Script, block: &Draft, forwards: bool, marks: &mut Marks) -> Script {
    let Script { tasks, steps, closings, sums } = script;
    let mut dead = Dead { marks, block };
    dead.marks.empty();
    // The steps that stay move to the end of the list.
    let mut first_kept = steps.len();
    let analysed = if steps.is_empty() { 0 } else { tasks.len() };
    for task in tasks[..analysed].iter_mut().rev() {
        let Task::Chain { len, steps: own, closings: own_closings } = task else {
            dead.before_task(task, sums, forwards);
            continue;
        };
        part(closings, own_closings).iter().for_each(|&closing| dead.before_closing(closing));
        let end = first_kept;
        for at in own.clone().rev() {
            if dead.needs(steps[at as usize], *len) {
                first_kept -= 1;
                steps[first_kept] = steps[at as usize];
            }
        }
        *own = first_kept as u32..end as u32;
    }
    let mut tasks = tasks.clone();
    tasks.retain_mut(|task| {
        let Task::Chain { steps, closings, .. } = task else { return true };
        *steps = steps.start - first_kept as u32..steps.end - first_kept as u32;
        steps.start < steps.end || closings.start < closings.end
    });
    Script { tasks, steps: steps[first_kept..].to_vec(), closings: closings.clone(), sums: sums.clone() }
}

/// Goes through a script backwards. A mark says that the slot is next overwritten.
struct Dead<'a> {
    marks: &'a mut Marks,
    block: &'a Draft,
}

impl Dead<'_> {
    fn read(&mut self, address: Address, len: u32) {
        address.touched(len).into_iter().for_each(|slots| self.marks.set(slots, false));
    }

    fn read_operand(&mut self, operand: Operand, len: u32) {
        self.marks.unmark(operand, len, &self.block.indices);
    }

    fn needs(&mut self, step: Step, len: u32) -> bool {
        match step {
            Step::Store(target) | Step::Clear(target) | Step::Put(target, _) | Step::PutPlain(_, target) => {
                let Some(slots) = target.touched(len) else { return true };
                if self.marks.all(slots.clone()) {
                    return false;
                }
                self.marks.set(slots, true);
            }
            Step::Load(operand)
            | Step::Add(operand)
            | Step::Sub(operand)
            | Step::SubFrom(operand)
            | Step::Mul { operand, .. }
            | Step::AddTo(operand, _)
            | Step::AddPlain(_, operand) => self.read(operand, len),
            Step::Neg | Step::Square { .. } | Step::Scale(_) | Step::Reduce(..) | Step::ReducePlain(..) => {}
        }
        true
    }

    fn before_closing(&mut self, closing: Closing) {
        let slots = match closing {
            Closing::Save { value, .. } => [Some(value.at()), None],
            Closing::Total { slot, .. } => [Some(slot), None],
            Closing::Move { from, to } => [Some(from), to],
        };
        slots.into_iter().flatten().for_each(|slot| self.marks.set(span(slot, 1), false));
    }

    /// What a task writes counts for nothing: few stores would be saved.
    fn before_task(&mut self, task: &Task, sums: &[Sum], forwards: bool) {
        match *task {
            Task::Apply(run) => run.operands.into_iter().for_each(|operand| self.read(operand, run.len.into())),
            Task::Gather { from, len, .. } => self.read_operand(from, len),
            Task::Scatter { from, to, len } => {
                self.read(from, len);
                self.read_operand(to, len);
            }
            Task::Sums(ref range) => part(sums, range).iter().for_each(|sum| {
                self.read_operand(sum.start.into(), 1);
                self.read_operand(sum.terms, sum.len);
            }),
            Task::Unsum { results, len, start, .. } => {
                self.marks.set(span(results, len), false);
                start.into_iter().for_each(|slot| self.marks.set(span(slot, 1), false));
            }
            Task::Singles { ref range, .. } if range.len() <= FEW_SINGLES => {
                for single in self.block.singles_in(range) {
                    single.places().for_each(|place| self.read_operand(place.into(), 1));
                    if !forwards && !single.op.is_guard() {
                        self.marks.set(span(single.result, 1), false);
                    }
                }
            }
            Task::Singles { .. } | Task::Node(_) | Task::Chain { .. } => self.marks.empty(),
        }
    }
}
