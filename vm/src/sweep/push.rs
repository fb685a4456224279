//! Pushes tangents through slopes that a forward sweep has saved, with no primal work.

use super::Sweep;
use crate::code::{Instruction, Run, Single, Source, cofactor};
use crate::kernel::Sink;
use crate::real::Real;

impl Sweep<'_> {
    /// The slots are tangents, in one lane and one plane, and the block has no nodes.
    pub fn push(&mut self) {
        assert!(!self.frame.is_null() && self.lanes == 1 && !self.dual);
        for instruction in &self.block.instructions {
            match instruction {
                Instruction::Singles { range, saved } => self.push_singles(self.block.singles_in(range), saved.start),
                Instruction::Run(run) => self.push_run(run),
                Instruction::Sum(sum) if sum.is_active() => self.add_up(sum, 0, sum.start_active, sum.terms_active),
                Instruction::Sum(_) => {}
                Instruction::Node(_) => unreachable!("a structure saves no slopes"),
            }
        }
    }

    fn push_singles(&self, singles: &[Single], mut saved: u32) {
        for single in singles.iter().filter(|single| single.form().active() != 0) {
            let mut tangent = 0.0;
            // SAFETY: the singles are valid, and the layout counted their saved slopes.
            unsafe {
                for k in 0..single.op.arity() {
                    let slope = match single.form().source(k) {
                        Source::Passive => continue,
                        Source::One => 1.0,
                        Source::MinusOne => -1.0,
                        Source::Constant | Source::Constants => {
                            *self.constant(single.place(cofactor(k)).index() as u32)
                        }
                        Source::Saved | Source::SavedOnce => {
                            saved += 1;
                            *self.saved(saved - 1, 0)
                        }
                    };
                    tangent += slope.chain(*self.slot(single.place(k).index(), 0));
                }
                *self.slot(single.result as usize, 0) = tangent;
            }
        }
    }

    fn push_run(&self, run: &Run) {
        // An operand that is overwritten comes first.
        for (position, k) in run.reverse_order().rev().enumerate() {
            let tangents = match self.stream(run.operands[k], run.len, 0, 0) {
                stream if stream.repeats => self.collect(run.operands[k], run.len as usize, 0, self.row(0)),
                stream => stream.start,
            };
            let (result, slopes) = (self.slot(run.result as usize, 0), self.slopes(&run.edges[k], run.len, 0));
            // SAFETY: the run is valid, so an operand is either its result or apart from it.
            unsafe { self.linear(Sink::overwriting(position == 0), result, tangents, slopes, run.len as usize) };
        }
    }
}
