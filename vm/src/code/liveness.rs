//! What a block reads, and where its reverse sweep can skip zeroing and reading adjoints.

use super::block::Draft;
use super::instruction::{Instruction, Operand, Source, span};
use std::ops::Range;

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

    fn empty(&mut self) {
        if self.stamp == u8::MAX {
            self.stamps.fill(0);
            self.stamp = 0;
        }
        self.stamp += 1;
    }

    #[inline]
    fn set(&mut self, slots: Range<usize>, marked: bool) {
        let stamp = if marked { self.stamp } else { 0 };
        match &mut self.stamps[slots] {
            [one] => *one = stamp,
            many => many.fill(stamp),
        }
    }

    #[inline]
    fn all(&self, slots: Range<usize>) -> bool {
        match &self.stamps[slots] {
            [one] => *one == self.stamp,
            many => many.iter().fold(true, |all, &stamp| all & (stamp == self.stamp)),
        }
    }

    fn unmark(&mut self, operand: Operand, len: u32, indices: &[u32]) {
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

/// Between blocks the adjoint of a dead slot is zero. Within one, an adjoint that has been passed
/// on is left as it is when the next thing to touch it overwrites it.
pub(super) fn find_overwrites(block: &mut Draft, marks: &mut Marks) {
    mark_overwrites(block, marks);
    mark_clears(block, marks);
}

/// Follows the reverse sweep. A mark says that the slot's adjoint has been passed on.
fn mark_overwrites(block: &mut Draft, spent: &mut Marks) {
    let Draft { instructions, singles, indices, .. } = block;
    let add_to = |spent: &mut Marks, operand: Operand, len: u32| {
        let overwrites = operand.contiguous(len).is_some_and(|slots| spent.all(slots));
        spent.unmark(operand, len, indices);
        overwrites
    };
    spent.empty();
    for instruction in instructions.iter_mut().rev() {
        match instruction {
            Instruction::Singles { range, .. } => {
                let singles = &singles[range.start as usize..range.end as usize];
                for single in singles.iter().rev().filter(|single| single.form().active() != 0) {
                    spent.set(span(single.result, 1), true);
                    for (k, &index) in single.indices.iter().enumerate() {
                        if single.form().source(k) != Source::Passive {
                            spent.stamps[index as usize] = 0;
                        }
                    }
                }
            }
            Instruction::Run(run) if run.active != 0 => {
                spent.set(run.results(), true);
                for k in run.reverse_order() {
                    run.edges[k].overwrites = add_to(spent, run.operands[k], run.len);
                }
            }
            Instruction::Sum(sum) if sum.is_active() => {
                spent.set(sum.results(), true);
                sum.overwrites = sum.terms_active && add_to(spent, sum.terms, sum.len);
                if sum.start_active {
                    spent.unmark(sum.start.into(), 1, indices);
                }
            }
            Instruction::Node(node) if node.is_active() => {
                spent.set(span(node.result, node.results), true);
                for span in node.arguments.iter().filter(|span| span.active) {
                    spent.unmark(span.operand, span.len, indices);
                }
            }
            Instruction::Run(_) | Instruction::Sum(_) | Instruction::Node(_) => {}
        }
    }
}

/// Goes the other way. A mark says that the reverse sweep next overwrites the slot's adjoint.
fn mark_clears(block: &mut Draft, overwritten: &mut Marks) {
    let Draft { instructions, singles, indices, .. } = block;
    let touch = |overwritten: &mut Marks, operand: Operand, len: u32, overwrites: bool| {
        operand.each_range(len, indices, |slots| overwritten.set(slots, overwrites));
    };
    overwritten.empty();
    for instruction in instructions {
        // An overwrite is the last use of its values, so only a result can follow it in a slot.
        match instruction {
            Instruction::Singles { range, .. } => {
                let singles = &singles[range.start as usize..range.end as usize];
                for single in singles.iter().filter(|single| single.form().active() != 0) {
                    overwritten.set(span(single.result, 1), false);
                }
            }
            Instruction::Run(run) if run.active != 0 => {
                for k in run.reverse_order().filter(|&k| run.edges[k].overwrites) {
                    touch(overwritten, run.operands[k], run.len, true);
                }
                run.clears = !overwritten.all(run.results());
                overwritten.set(run.results(), false);
            }
            Instruction::Sum(sum) if sum.is_active() => {
                if sum.overwrites {
                    touch(overwritten, sum.terms, sum.len, true);
                }
                overwritten.set(sum.results(), false);
            }
            Instruction::Node(node) if node.is_active() => {
                overwritten.set(span(node.result, node.results), false);
            }
            Instruction::Run(_) | Instruction::Sum(_) | Instruction::Node(_) => {}
        }
    }
}
