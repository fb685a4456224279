//! Pushes tangents through slopes that a forward sweep has saved, with no primal work.

use super::Sweep;
use crate::code::script::{Address, Sink, Space, Step};
use crate::code::{Instruction, Run, Single, Source, cofactor};
use crate::elemental::MAX_ARITY;
use crate::real::Real;

impl Sweep<'_> {
    /// The slots are tangents, in one lane and one plane, and the block has no nodes.
    pub fn push(&mut self) {
        assert!(self.saves() && self.lanes() == 1 && self.planes == 1);
        for instruction in &self.block.instructions {
            match instruction {
                Instruction::Singles { range, saved } => self.push_singles(self.block.singles_in(range), saved.start),
                Instruction::Run(run) => self.push_run(run),
                Instruction::Sum(sum) if sum.is_active() => self.add_up(sum, 0, true),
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
                        Source::Constant | Source::Constants => self.block.constants[single.place(cofactor(k)).index()],
                        Source::Saved | Source::SavedOnce => {
                            saved += 1;
                            *self.at(Space::Frame, saved - 1, 0)
                        }
                    };
                    tangent += slope.chain(*self.slot(single.indices[k], 0));
                }
                *self.slot(single.result, 0) = tangent;
            }
        }
    }

    fn push_run(&self, run: &Run) {
        let (result, mut steps, mut len) = (Address::slots(run.result), [Step::Neg; 2 * MAX_ARITY], 0);
        let mut order = [0, 1, 2];
        // An operand that is overwritten comes first.
        order.sort_by_key(|&k| Address::of(run.operands[k]) != Some(result));
        for k in order.into_iter().filter(|&k| run.is_active(k)) {
            let tangents = Address::of(run.operands[k]).unwrap_or_else(|| {
                self.gather(run.operands[k], run.len, 0, self.row(k));
                Address::new(Space::Scratch, self.row(k))
            });
            let sink = if len == 0 { Sink::Put } else { Sink::Add };
            (steps[len], steps[len + 1]) = (Step::Load(tangents), Step::pass(sink, result, run.edges[k].factor()));
            len += 2;
        }
        // SAFETY: the run is valid, so an operand is either its result or apart from it.
        unsafe { self.run_steps(&steps[..len], run.len) };
    }
}
