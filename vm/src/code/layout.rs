//! Gives each slope that the forward sweep saves its place in the block's frame.

use super::block::Draft;
use super::instruction::{Instruction, Operand, Run, Source, cofactor, span};
use crate::elemental::{Op, Slope};
use crate::real::WIDTH;
use std::ops::Range;

const REMEMBERED: usize = 512;

/// The operands of products that the frame already holds a copy of. A coefficient that a loop
/// uses again and again is then saved once for each block.
#[derive(Default)]
pub(super) struct SavedCopies {
    copies: Vec<SavedCopy>,
    /// When each group of `WIDTH` slots was last written.
    written: Vec<u32>,
    clock: u32,
    block_start: u32,
}

#[derive(Clone, Copy, Default)]
struct SavedCopy {
    first: u32,
    len: u32,
    active: bool,
    at: u32,
    time: u32,
}

impl SavedCopies {
    fn start_block(&mut self, slots: u32) {
        if self.clock > u32::MAX / 2 {
            *self = SavedCopies::default();
        }
        self.copies.resize(REMEMBERED, SavedCopy::default());
        let lines = (slots as usize).div_ceil(WIDTH) + 1;
        self.written.resize(lines.max(self.written.len()), 0);
        self.clock += 1;
        self.block_start = self.clock;
    }

    fn lines(slots: Range<usize>) -> Range<usize> {
        slots.start / WIDTH..slots.end.div_ceil(WIDTH)
    }

    fn write(&mut self, slots: Range<usize>) {
        self.written[Self::lines(slots)].fill(self.clock);
    }

    /// The place of a copy that is still current; else notes that one goes to `at`.
    fn find(&mut self, first: u32, len: u32, active: bool, at: u32) -> Option<u32> {
        let copy = &mut self.copies[(first.wrapping_mul(0x9E37_79B9) >> 16) as usize % REMEMBERED];
        let matches = copy.time > self.block_start && (copy.first, copy.active) == (first, active) && copy.len >= len;
        if matches && self.written[Self::lines(span(first, len))].iter().all(|&time| time < copy.time) {
            return Some(copy.at);
        }
        *copy = SavedCopy { first, len, active, at, time: self.clock };
        None
    }
}

/// Hands out a frame: whole vectors for runs, and the gaps between them for single words.
#[derive(Default)]
struct Frame {
    end: u32,
    gap: Range<u32>,
}

impl Frame {
    fn vectors(&mut self, words: u32) -> u32 {
        let at = self.end;
        self.end += words.next_multiple_of(WIDTH as u32);
        at
    }

    fn words(&mut self, words: u32) -> u32 {
        if words as usize > self.gap.len() {
            self.gap = self.vectors(words)..self.end;
        }
        self.gap.start += words;
        self.gap.start - words
    }
}

/// Returns the size of the frame, in words.
pub(super) fn lay_out_slopes(block: &mut Draft, slots: u32, copies: &mut SavedCopies) -> u32 {
    let has_runs = block.instructions.iter().any(|instruction| matches!(instruction, Instruction::Run(_)));
    if has_runs {
        copies.start_block(slots);
    }
    let mut frame = Frame::default();
    for instruction in &mut block.instructions {
        copies.clock += u32::from(has_runs);
        let results = match instruction {
            Instruction::Singles { range, saved } => {
                let singles = &block.singles[range.start as usize..range.end as usize];
                let words = singles.iter().map(|single| single.form().saved()).sum();
                let at = frame.words(words);
                *saved = at..at + words;
                if has_runs {
                    for single in singles.iter().filter(|single| !single.op.is_guard()) {
                        copies.written[single.result as usize / WIDTH] = copies.clock;
                    }
                }
                continue;
            }
            Instruction::Run(run) => {
                lay_out_run(run, &mut frame, copies);
                run.results()
            }
            Instruction::Sum(sum) => sum.results(),
            Instruction::Node(node) => span(node.result, node.results),
        };
        if has_runs {
            copies.write(results);
        }
        // The slope of an exponential is its result, which a product often needs next.
        if let Instruction::Run(run @ Run { op: Op::Exp, active: 1, .. }) = instruction {
            copies.clock += 1;
            copies.find(run.result, run.len, true, run.edges[0].at);
        }
    }
    frame.end
}

fn lay_out_run(run: &mut Run, frame: &mut Frame, copies: &mut SavedCopies) {
    for (k, form) in run.op.slope_forms().into_iter().enumerate() {
        let (source, other_active) = (Source::of(form, run.is_active(k), false), run.is_active(cofactor(k)));
        let edge = &mut run.edges[k];
        edge.source = source;
        if source != Source::Saved {
            continue;
        }
        let copied = (form == Slope::Cofactor).then_some(run.operands[cofactor(k)]);
        let earlier = match copied {
            Some(Operand::Slots { first, stride: 1 }) => copies.find(first, run.len, other_active, frame.end),
            _ => None,
        };
        (edge.source, edge.at, edge.lays) = match (copied, earlier) {
            (_, Some(at)) => (Source::Saved, at, false),
            (Some(Operand::Constant(index)), _) => (Source::Constant, index, false),
            (Some(Operand::Constants(first)), _) => (Source::Constants, first, false),
            (Some(Operand::Slots { stride: 0, .. }), _) => (Source::SavedOnce, frame.words(1), true),
            _ => (Source::Saved, frame.vectors(run.len), true),
        };
    }
}
