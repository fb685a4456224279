//! Running sums, which go strictly in order.

use super::Sweep;
use crate::code::script::{Address, Space};
use crate::code::{Operand, Place, Sum};
use crate::kernel::{CODE_AHEAD, prefetch};

impl Sweep<'_> {
    #[inline(never)]
    pub(super) fn forward_sums(&self, sums: &[Sum]) {
        if self.lanes() > 1 {
            return sums.iter().for_each(|sum| self.sum_in_lanes(sum));
        }
        sums.iter().for_each(|sum| prefetch(sum, CODE_AHEAD));
        for plane in 0..if sums[0].is_active() { self.planes } else { 1 } {
            match sums.len() {
                1 => self.add_up(&sums[0], plane, plane == 1),
                2 => self.add_together::<2>(sums, plane),
                4 => self.add_together::<4>(sums, plane),
                _ => self.add_together::<{ Sum::TOGETHER }>(sums, plane),
            }
        }
    }

    #[inline(always)]
    fn start(&self, start: Place, plane: usize, counts: bool) -> f64 {
        // SAFETY: it is the start of a valid sum.
        if counts { unsafe { *self.memory.pointer(start.address(), plane) } } else { 0.0 }
    }

    /// Independent sums overlap their waits for each addition.
    #[inline(always)]
    fn add_together<const N: usize>(&self, sums: &[Sum], plane: usize) {
        let sums: &[Sum; N] = sums.try_into().expect("sums come in powers of two");
        let (mut totals, mut terms) = ([0.0; N], [std::ptr::null(); N]);
        for (k, sum) in sums.iter().enumerate() {
            let Operand::Slots { first, .. } = sum.terms else { unreachable!("the terms are contiguous") };
            totals[k] = self.start(sum.start, plane, plane == 0 || sum.start_active);
            terms[k] = self.slot(first, plane).cast_const();
        }
        // SAFETY: the sums are valid, of one length, and their terms are contiguous slots.
        unsafe {
            for i in 0..sums[0].len as usize {
                totals.iter_mut().zip(terms).for_each(|(total, terms)| *total += *terms.add(i));
            }
            sums.iter().zip(totals).for_each(|(sum, total)| *self.slot(sum.result, plane) = total);
        }
    }

    /// One plane of a sum in one lane. Of `tangents`, those of what is passive count as zero.
    #[inline(always)]
    pub(super) fn add_up(&self, sum: &Sum, plane: usize, tangents: bool) {
        let (terms, step): (*const f64, usize) = match Address::of(sum.terms) {
            _ if tangents && !sum.terms_active => (&0.0, 0),
            Some(terms) => (self.memory.pointer(terms, plane), usize::from(!terms.is_uniform())),
            None => (self.gather(sum.terms, sum.len, plane, self.row(0)), 1),
        };
        let (start, results) =
            (self.start(sum.start, plane, !tangents || sum.start_active), self.slot(sum.result, plane));
        // SAFETY: the sum is valid, so its terms are apart from its results.
        unsafe {
            let terms = (0..sum.len as usize).map(|i| *terms.add(i * step));
            let next = |total: f64, term: f64| if sum.subtracts { total - term } else { total + term };
            if sum.keeps_partials {
                terms.enumerate().fold(start, |total, (i, term)| {
                    *results.add(i) = next(total, term);
                    next(total, term)
                });
            } else {
                *results = terms.fold(start, next);
            }
        }
    }

    #[inline(never)]
    pub(super) fn unsum(&self, results: u32, len: u32, start: Option<u32>, row: u32) {
        if self.lanes() > 1 {
            return self.unsum_in_lanes(results, len, start, row);
        }
        for plane in 0..self.planes {
            let (results, row, mut total) = (self.slot(results, plane), self.at(Space::Scratch, row, plane), 0.0);
            // SAFETY: they are the results and the start of a valid sum, and a row holds the longest one.
            unsafe {
                for i in (0..len as usize).rev() {
                    total += results.add(i).replace(0.0);
                    *row.add(i) = total;
                }
                start.into_iter().for_each(|start| *self.slot(start, plane) += total);
            }
        }
    }
}
