//! The forward sweep: values, their tangents, and the slopes for the reverse sweep.

use super::Sweep;
use crate::code::{Instruction, Place, Run, Source, Sum, cofactor};
use crate::elemental::{MAX_ARITY, Op};
use crate::kernel::{CODE_AHEAD, Factor, Files, Map, Sink, Stream, map_inline, prefetch};
use crate::real::Target;
use std::ops::Range;
use std::ptr::null_mut;

/// A guard that failed.
pub struct Violation {
    pub op: Op,
    pub site: u32,
    pub values: [f64; 2],
}

impl Sweep<'_> {
    /// Runs instructions from number `from` up to the next node, and returns the number reached.
    pub fn forward(&mut self, from: usize) -> Result<usize, Violation> {
        (self.kernels.sweeps.forward)(self, from)
    }

    /// Kernels are inlined where the time goes: in runs for `PLAIN` values in one lane, and else in singles.
    #[inline(always)]
    pub(super) fn forward_loop<T: Target, const PLAIN: bool>(&self, from: usize) -> Result<usize, Violation> {
        let mut instructions = self.block.instructions[from..].iter();
        while let Some(instruction) = instructions.next() {
            prefetch(instruction, CODE_AHEAD);
            prefetch(instruction, CODE_AHEAD + 64);
            match instruction {
                Instruction::Singles { range, saved } => self.forward_singles::<T, PLAIN>(range, saved.start)?,
                Instruction::Run(run) => self.forward_run::<T, PLAIN>(run)?,
                Instruction::Sum(sum) if sum.leads && self.lanes == 1 => {
                    let mut next = || match instructions.next() {
                        Some(Instruction::Sum(sum)) => sum,
                        _ => unreachable!("a sum leads only sums"),
                    };
                    self.forward_sums([sum, next(), next(), next()]);
                }
                Instruction::Sum(sum) => self.forward_sum(sum),
                Instruction::Node(_) => return Ok(self.block.instructions.len() - instructions.len() - 1),
            }
        }
        Ok(self.block.instructions.len())
    }

    pub(super) fn files(&self, saved: u32) -> Files {
        Files {
            slots: self.slots,
            constants: self.constant(0),
            slopes: self.saved(saved, 0),
            slot_plane: self.slot_plane,
            slope_plane: self.frame_plane,
        }
    }

    #[inline(always)]
    fn forward_singles<T: Target, const PLAIN: bool>(
        &self,
        range: &Range<u32>,
        mut saved: u32,
    ) -> Result<(), Violation> {
        let singles = self.block.singles_in(range);
        let site = |position: usize| self.block.single_sites[range.start as usize + position];
        if PLAIN || self.lanes == 1 {
            let kernel = self.kernels.singles[usize::from(self.dual)][usize::from(!self.frame.is_null())];
            // SAFETY: `Sweep::new` checked the files against the block.
            return match unsafe { kernel(singles, self.files(saved)) } {
                None => Ok(()),
                Some(position) => Err(self.violation(singles[position].as_run(0, site(position)))),
            };
        }
        for (position, single) in singles.iter().enumerate() {
            self.forward_run::<T, true>(&single.as_run(saved, 0))
                .map_err(|failed| Violation { site: site(position), ..failed })?;
            saved += single.form().saved();
        }
        Ok(())
    }

    #[inline(always)]
    fn forward_run<T: Target, const INLINES: bool>(&self, run: &Run) -> Result<(), Violation> {
        let dual = self.dual && run.active != 0;
        // SAFETY: `Sweep::new` checked the files against the block, with room to round a run up
        // to whole vectors, and validation rules out overlaps.
        unsafe {
            if INLINES && !dual && matches!(run.op, Op::Add | Op::Sub | Op::Mul) {
                map_inline::<T>(run.op, &self.map(run, 2, false));
                return Ok(());
            }
            let kernel = self.kernels.maps.get_unchecked(run.op as usize)[usize::from(dual)];
            if kernel(&self.map(run, run.op.arity(), dual)) { Err(self.violation(*run)) } else { Ok(()) }
        }
    }

    #[inline(always)]
    fn map(&self, run: &Run, arity: usize, dual: bool) -> Map {
        let mut map = Map {
            len: run.len as usize * self.lanes,
            values: [Stream::ZEROS; MAX_ARITY],
            result: self.slot(run.result as usize, 0),
            slopes: [null_mut(); MAX_ARITY],
            tangents: [Stream::ZEROS; MAX_ARITY],
            result_plane: self.slot_plane,
            slope_plane: self.frame_plane,
        };
        self.bind::<0>(&mut map, run, dual);
        if arity > 1 {
            self.bind::<1>(&mut map, run, dual);
        }
        if arity > 2 {
            self.bind::<2>(&mut map, run, dual);
        }
        map
    }

    #[inline(always)]
    fn bind<const K: usize>(&self, map: &mut Map, run: &Run, dual: bool) {
        map.values[K] = self.stream(run.operands[K], run.len, 0, K);
        if dual && run.is_active(K) {
            map.tangents[K] = self.stream(run.operands[K], run.len, 1, MAX_ARITY + K);
        }
        let edge = &run.edges[K];
        if edge.lays && !self.frame.is_null() {
            if edge.source == Source::Saved {
                map.slopes[K] = self.saved(edge.at, 0);
            } else {
                self.save_once(run, cofactor(K), edge.at);
            }
        }
    }

    #[inline(always)]
    fn save_once(&self, run: &Run, operand: usize, at: u32) {
        let slot = run.operands[operand].element(0, &[]).index();
        for plane in 0..self.planes() {
            let (from, to) = (self.slot(slot, plane), self.saved(at, plane));
            // SAFETY: the operand is a valid slot, and the layout gave it this word of the frame.
            unsafe {
                if plane == 1 && !run.is_active(operand) {
                    to.write_bytes(0, self.lanes);
                } else if self.lanes == 1 {
                    *to = *from;
                } else {
                    to.copy_from_nonoverlapping(from, self.lanes);
                }
            }
        }
    }

    /// # Safety
    /// The place is valid for the block, and the lane and plane for the sweep.
    unsafe fn read(&self, place: Place, lane: usize, plane: usize) -> f64 {
        // SAFETY: the caller's promise.
        unsafe {
            if place.is_constant() {
                *self.constant(place.index() as u32)
            } else {
                *self.slot(place.index(), plane).add(lane)
            }
        }
    }

    #[cold]
    fn violation(&self, run: Run) -> Violation {
        let elements = (0..run.len as usize).flat_map(|i| (0..self.lanes).map(move |lane| (i, lane)));
        let mut pairs = elements.map(|(i, lane)| {
            // SAFETY: a guard has two valid operands.
            [0, 1].map(|k| unsafe { self.read(run.operands[k].element(i, &self.block.indices), lane, 0) })
        });
        let values = pairs.find(|&[a, b]| run.op.evaluate([a, b, b]) != 0.0).expect("one element failed");
        Violation { op: run.op, site: run.site, values }
    }

    #[inline]
    fn forward_sum(&self, sum: &Sum) {
        self.add_up(sum, 0, true, true);
        if self.dual && sum.is_active() {
            self.add_up(sum, 1, sum.start_active, sum.terms_active);
        }
    }

    /// Independent sums overlap their waits for each addition.
    fn forward_sums(&self, sums: [&Sum; Sum::TOGETHER]) {
        for plane in (0..self.planes()).filter(|&plane| plane == 0 || sums[0].terms_active) {
            let (mut totals, mut terms) = ([0.0; Sum::TOGETHER], [std::ptr::null(); Sum::TOGETHER]);
            // SAFETY: the sums are valid, of one length, and their terms are contiguous slots.
            unsafe {
                for (k, sum) in sums.into_iter().enumerate() {
                    totals[k] = if plane == 0 || sum.start_active { self.read(sum.start, 0, plane) } else { 0.0 };
                    terms[k] = self.stream(sum.terms, sum.len, plane, 0).start;
                }
                for i in 0..sums[0].len as usize {
                    totals.iter_mut().zip(terms).for_each(|(total, terms)| *total += *terms.add(i));
                }
                sums.into_iter().zip(totals).for_each(|(sum, total)| *self.slot(sum.result as usize, plane) = total);
            }
        }
    }

    /// One plane of a sum, in which the start or the terms may count as zero.
    #[inline]
    pub(super) fn add_up(&self, sum: &Sum, plane: usize, with_start: bool, with_terms: bool) {
        let terms = if with_terms { self.stream(sum.terms, sum.len, plane, 0) } else { Stream::ZEROS };
        let (len, lanes, step) = (sum.len as usize, self.lanes, usize::from(!terms.repeats));
        let result = self.slot(sum.result as usize, plane);
        // SAFETY: the sum is valid, so its terms are apart from its results.
        unsafe {
            let start = |lane| if with_start { self.read(sum.start, lane, plane) } else { 0.0 };
            if lanes == 1 {
                let terms = (0..len).map(|i| *terms.start.add(i * step));
                let next = |total: f64, term: f64| if sum.subtracts { total - term } else { total + term };
                if sum.keeps_partials {
                    terms.enumerate().fold(start(0), |total, (i, term)| {
                        *result.add(i) = next(total, term);
                        next(total, term)
                    });
                } else {
                    *result = terms.fold(start(0), next);
                }
                return;
            }
            (0..lanes).for_each(|lane| *result.add(lane) = start(lane));
            let factor = if sum.subtracts { Factor::MinusOne } else { Factor::One };
            let mut total = result;
            for i in 0..len {
                if sum.keeps_partials && i > 0 {
                    total.add(lanes).copy_from_nonoverlapping(total, lanes);
                    total = total.add(lanes);
                }
                if terms.repeats {
                    let term = if sum.subtracts { -*terms.start } else { *terms.start };
                    (0..lanes).for_each(|lane| *total.add(lane) += term);
                } else {
                    self.kernels.linear[factor as usize][Sink::Add as usize](
                        total,
                        terms.start.add(i * lanes),
                        null_mut(),
                        lanes,
                    );
                }
            }
        }
    }
}
