//! The reverse sweep: passes the adjoints of results on to operands, by the saved slopes.

use super::Sweep;
use crate::code::{Edge, Instruction, Operand, Run, Source, Sum};
use crate::kernel::{CODE_AHEAD, Factor, Sink, add_partials, linear_inline, prefetch, pull_singles};
use crate::real::{Target, WIDTH};
use std::ops::Range;
use std::ptr::null;

/// One plane of a slope, as a kernel reads it.
#[derive(Clone, Copy)]
pub(super) struct Slopes(pub Factor, pub *const f64);

impl Sweep<'_> {
    /// Reverses the instructions below number `end` back to the next node, and returns its number.
    pub fn reverse(&mut self, end: usize) -> Option<usize> {
        assert!(!self.frame.is_null());
        (self.kernels.sweeps.reverse)(self, end)
    }

    #[inline(always)]
    pub(super) fn reverse_loop<T: Target, const PLAIN: bool>(&self, end: usize) -> Option<usize> {
        for (number, instruction) in self.block.instructions[..end].iter().enumerate().rev() {
            prefetch(instruction, -CODE_AHEAD);
            prefetch(instruction, -CODE_AHEAD - 64);
            match instruction {
                Instruction::Singles { range, saved } => self.reverse_singles::<T, PLAIN>(range, saved.end),
                Instruction::Run(run) => self.reverse_run::<T>(run),
                Instruction::Sum(sum) => self.reverse_sum(sum),
                Instruction::Node(_) => return Some(number),
            }
        }
        None
    }

    #[inline(always)]
    fn reverse_singles<T: Target, const PLAIN: bool>(&self, range: &Range<u32>, mut saved: u32) {
        let singles = self.block.singles_in(range);
        if PLAIN || self.lanes == 1 {
            let pull = if self.dual { pull_singles::<true> } else { pull_singles::<false> };
            // SAFETY: `Sweep::new` checked the files against the block.
            return unsafe { pull(singles, self.files(saved)) };
        }
        for single in singles.iter().rev() {
            saved -= single.form().saved();
            let mut run = single.as_run(saved, 0);
            let overwritten = |k: &usize| single.place(*k).index() == single.result as usize;
            if let Some(first) = run.reverse_order().find(overwritten) {
                if run.reverse_order().filter(overwritten).count() > 1 {
                    self.reverse_by_lane(&run);
                    continue;
                }
                (run.in_place, run.edges[first].overwrites, run.clears) = (first as u8, true, false);
            }
            self.reverse_run::<T>(&run);
        }
    }

    /// For a single whose result takes the slot of two of its operands, as in `x = x + x`.
    #[cold]
    fn reverse_by_lane(&self, run: &Run) {
        use crate::real::Real;
        // SAFETY: the run is a valid single, so its active operands are slots.
        unsafe {
            for lane in 0..self.lanes {
                let adjoint = |slot: usize, plane| self.slot(slot, plane).add(lane);
                let mut weights = [0.0; 2];
                (0..self.planes()).for_each(|plane| weights[plane] = adjoint(run.result as usize, plane).replace(0.0));
                for k in run.reverse_order() {
                    let slot = run.operands[k].element(0, &[]).index();
                    self.terms(&run.edges[k], |target, source, slope_plane, _| {
                        let slope = match self.slopes(&run.edges[k], 1, slope_plane) {
                            Slopes(Factor::One, _) => 1.0,
                            Slopes(Factor::MinusOne, _) => -1.0,
                            Slopes(Factor::Uniform | Factor::Alone, slope) => *slope,
                            Slopes(Factor::Each, slopes) => *slopes.add(lane),
                        };
                        *adjoint(slot, target) += weights[source].chain(slope);
                    });
                }
            }
        }
    }

    /// The product rule. Visits the planes of the target, the source and the slope of each term,
    /// and whether it is the first for its target. Plane 0 comes last, as it may be overwritten.
    #[inline(always)]
    fn terms(&self, edge: &Edge, mut visit: impl FnMut(usize, usize, usize, bool)) {
        const TERMS: [(usize, usize, usize, bool); 3] = [(1, 1, 0, true), (1, 0, 1, false), (0, 0, 0, true)];
        let varies = matches!(edge.source, Source::Saved | Source::SavedOnce);
        let mut number = if self.dual { 0 } else { 2 };
        while number < TERMS.len() {
            let (target, source, slope, first) = TERMS[number];
            visit(target, source, slope, first);
            number += if number == 0 && !varies { 2 } else { 1 };
        }
    }

    #[inline(always)]
    pub(super) fn slopes(&self, edge: &Edge, len: u32, plane: usize) -> Slopes {
        match edge.source {
            Source::Passive | Source::One => Slopes(Factor::One, null()),
            Source::MinusOne => Slopes(Factor::MinusOne, null()),
            Source::Saved => Slopes(Factor::Each, self.saved(edge.at, plane)),
            Source::Constant => Slopes(Factor::Uniform, self.constant(edge.at)),
            Source::Constants => Slopes(Factor::Each, self.stream(Operand::Constants(edge.at), len, 0, 1).start),
            Source::SavedOnce if self.lanes == 1 => Slopes(Factor::Uniform, self.saved(edge.at, plane)),
            Source::SavedOnce => {
                for i in 0..len as usize {
                    // SAFETY: a row holds the longest run.
                    unsafe {
                        self.row(1).add(i * self.lanes).copy_from_nonoverlapping(self.saved(edge.at, plane), self.lanes)
                    };
                }
                Slopes(Factor::Each, self.row(1))
            }
        }
    }

    #[inline(always)]
    fn reverse_run<T: Target>(&self, run: &Run) {
        if run.active == 0 {
            return;
        }
        for k in run.reverse_order() {
            let edge = &run.edges[k];
            if k == usize::from(run.in_place) && edge.source == Source::One {
                continue;
            }
            self.terms(
                edge,
                #[inline(always)]
                |target, source, slope, first| {
                    let (weights, slopes) = (self.slot(run.result as usize, source), self.slopes(edge, run.len, slope));
                    self.deliver::<T>(run.operands[k], run.len, target, weights, slopes, first && edge.overwrites);
                },
            );
        }
        if run.clears {
            self.clear(run.results());
        }
    }

    #[inline(always)]
    fn clear(&self, slots: Range<usize>) {
        for plane in 0..self.planes() {
            // SAFETY: they are the results of a valid instruction.
            unsafe { self.slot(slots.start, plane).write_bytes(0, slots.len() * self.lanes) };
        }
    }

    /// # Safety
    /// As for a linear kernel.
    #[inline(always)]
    pub(super) unsafe fn linear(&self, sink: Sink, target: *mut f64, source: *const f64, slopes: Slopes, len: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.kernels.linear[slopes.0 as usize][sink as usize](target, source, slopes.1, len) }
    }

    /// Adds weights times slopes to the adjoints of an operand.
    #[inline(always)]
    fn deliver<T: Target>(
        &self,
        operand: Operand,
        len: u32,
        plane: usize,
        weights: *const f64,
        slopes: Slopes,
        overwrites: bool,
    ) {
        let (first, sink) = match operand {
            Operand::Slots { first, stride: 1 } => (first, Sink::overwriting(overwrites)),
            Operand::Slots { first, stride: 0 } if self.lanes == 1 => (first, Sink::Reduce),
            _ => return self.scatter(operand, len as usize, plane, weights, slopes),
        };
        // SAFETY: the operand is valid, and is either the weights or apart from them.
        unsafe {
            linear_inline::<T>(
                slopes.0,
                sink,
                self.slot(first as usize, plane),
                weights,
                slopes.1,
                len as usize * self.lanes,
            )
        }
    }

    #[inline(never)]
    fn scatter(&self, operand: Operand, len: usize, plane: usize, mut weights: *const f64, slopes: Slopes) {
        let (lanes, adjoints, one) = (self.lanes, self.slot(0, plane), Slopes(Factor::One, null()));
        // SAFETY: the operand is valid and apart from the weights, and a row holds the longest run.
        unsafe {
            if slopes.0 != Factor::One {
                self.linear(Sink::Write, self.row(0), weights, slopes, len * lanes);
                weights = self.row(0);
            }
            if let (1, Operand::Slots { first, stride: 0 }) = (lanes, operand) {
                self.linear(Sink::Reduce, adjoints.add(first as usize), weights, one, len);
            } else if lanes == 1 {
                self.each_slot(operand, len, |i, slot| *adjoints.add(slot) += *weights.add(i));
            } else if let Operand::Slots { first, stride: 0 } = operand {
                let (partials, used) = (self.row(2), len.min(WIDTH));
                for start in (0..len).step_by(WIDTH) {
                    let words = WIDTH.min(len - start) * lanes;
                    self.linear(Sink::overwriting(start == 0), partials, weights.add(start * lanes), one, words);
                }
                for lane in 0..lanes {
                    let partial = |i| if i < used { *partials.add(i * lanes + lane) } else { 0.0 };
                    *adjoints.add(first as usize * lanes + lane) += add_partials(std::array::from_fn(partial));
                }
            } else {
                self.each_slot(operand, len, |i, slot| {
                    self.linear(Sink::Add, adjoints.add(slot * lanes), weights.add(i * lanes), one, lanes);
                });
            }
        }
    }

    fn reverse_sum(&self, sum: &Sum) {
        if !sum.is_active() {
            return;
        }
        let (len, lanes) = (sum.len as usize, self.lanes);
        let factor = if sum.subtracts { Factor::MinusOne } else { Factor::One };
        for plane in 0..self.planes() {
            if let (1, false, true, Some(terms)) =
                (lanes, sum.keeps_partials, sum.terms_active, sum.terms.contiguous(sum.len))
            {
                // SAFETY: the sum is valid, and each of its terms gets the one weight.
                unsafe {
                    let weight = self.slot(sum.result as usize, plane).replace(0.0);
                    let (sink, signed) =
                        (Sink::overwriting(sum.overwrites), if sum.subtracts { -weight } else { weight });
                    self.linear(sink, self.slot(terms.start, plane), null(), Slopes(Factor::Alone, &signed), len);
                    if sum.start_active {
                        *self.slot(sum.start.index(), plane) += weight;
                    }
                }
                continue;
            }
            // SAFETY: the sum is valid, and a row holds the longest one.
            unsafe {
                let results =
                    std::slice::from_raw_parts_mut(self.slot(sum.result as usize, plane), sum.results().len() * lanes);
                // The adjoint of each partial sum. Row 1 is free, as these slopes need no scratch.
                let weights = std::slice::from_raw_parts_mut(self.row(1), len * lanes);
                if lanes == 1 && sum.keeps_partials {
                    let mut total = 0.0;
                    for (weight, result) in weights.iter_mut().zip(&*results).rev() {
                        total += result;
                        *weight = total;
                    }
                } else if lanes == 1 {
                    weights.fill(results[0]);
                } else if sum.keeps_partials {
                    weights.copy_from_slice(results);
                    (0..(len - 1) * lanes).rev().for_each(|at| weights[at] += weights[at + lanes]);
                } else {
                    weights.chunks_exact_mut(lanes).for_each(|row| row.copy_from_slice(results));
                }
                results.fill(0.0);
                if sum.terms_active {
                    let slopes = Slopes(factor, null());
                    match sum.terms.contiguous(sum.len) {
                        Some(terms) => {
                            let sink = Sink::overwriting(sum.overwrites);
                            self.linear(sink, self.slot(terms.start, plane), weights.as_ptr(), slopes, len * lanes);
                        }
                        None => self.scatter(sum.terms, len, plane, weights.as_ptr(), slopes),
                    }
                }
                if sum.start_active {
                    (0..lanes).for_each(|lane| *self.slot(sum.start.index(), plane).add(lane) += weights[lane]);
                }
            }
        }
    }
}
