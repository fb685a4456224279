//! Finds the shortest period with which the latest operations repeat.
//!
//! Two operations a period apart are alike if they have one key, and each operand either lies as far back from both or is
//! older than the loop. So an inner loop is passed over as soon as the operations in view reach across its end.

use super::run::Run;
use crate::operation::Operation;
use advm_ir::elemental::MAX_ARITY;
use advm_vm::internal::LONGEST_KERNEL;

/// A trip may read so many trips back.
pub(crate) const MOST_LAG: usize = 4;
/// So many trips must be in view of a loop that reads many earlier values.
const FEWEST_TRIPS: usize = 8;
/// One in so many operations is compared first. It is a prime, so that the sample meets every step of a trip.
const SAMPLING: usize = 61;
/// Places where earlier periods have failed. They are tried first, so most periods cost a few comparisons.
const WITNESSES: usize = 8;

struct View<'a> {
    operations: &'a [Operation],
    /// The number of the first.
    first: u64,
}

impl View<'_> {
    /// For the operation at `later` and the one a period before: how early a loop can start that has both.
    #[inline(always)]
    fn earliest(&self, later: usize, period: usize) -> usize {
        let (a, b, mut earliest) = (&self.operations[later - period], &self.operations[later], 0);
        if a.key != b.key {
            return later - period + 1;
        }
        for k in 0..MAX_ARITY {
            if !b.key.is_constant(k) && self.distance(later, k, period).is_none() {
                let end = |id: u64| {
                    Some((id >> 1).wrapping_sub(self.first))
                        .filter(|&place| place < later as u64)
                        .map_or(0, |place| place as usize + 1)
                };
                earliest = earliest.max(end(a.operands[k])).max(end(b.operands[k]));
            }
        }
        earliest
    }

    /// How far back an operand lies, if it moves on with the trips.
    #[inline(always)]
    fn distance(&self, later: usize, k: usize, period: usize) -> Option<usize> {
        let (a, b) = (self.operations[later - period].operands[k], self.operations[later].operands[k]);
        let distance = (self.first + later as u64).wrapping_sub(b >> 1);
        (b.wrapping_sub(a) == 2 * period as u64 && distance <= (MOST_LAG * period) as u64).then_some(distance as usize)
    }

    /// Where the loop starts, and the operation that keeps it from starting earlier.
    fn start(&self, period: usize) -> (usize, usize) {
        let (mut start, mut witness) = (0, period);
        for later in (period..self.operations.len()).rev() {
            if later - period < start {
                return (start.min(later + 2 - period), witness);
            }
            let earliest = self.earliest(later, period);
            if earliest > start {
                (start, witness) = (earliest, later);
            }
        }
        (start, witness)
    }

    fn run(&self, cut: usize, period: usize) -> Option<Run> {
        let is_moved = |at: usize, k: usize| self.distance(cut + period + at, k, period).is_some();
        Run::new(&self.operations[cut..][..2 * period], self.first + cut as u64, is_moved)
    }

    /// The first place from `start` on across which the fewest values are alive. That is where a trip ends.
    fn cut(&self, start: usize, period: usize) -> usize {
        let (len, mut lives) = (self.operations.len(), vec![0; period]);
        let places = (0..period).cycle().skip((len - start) % period);
        for (later, place) in (len - period..len).zip(places) {
            for distance in self.operations[later].ids().filter_map(|(k, _)| self.distance(later, k, period)) {
                let source =
                    if distance <= place { place - distance } else { (place + MOST_LAG * period - distance) % period };
                let life = &mut lives[source];
                *life = distance.max(*life);
            }
        }
        // Whole periods of a life cross every place alike.
        let mut changes = vec![0i32; 2 * period + 1];
        for (at, life) in lives.into_iter().enumerate() {
            changes[at + 1] += 1;
            changes[at + 1 + if life < period { life } else { life % period }] -= 1;
        }
        (1..changes.len()).for_each(|at| changes[at] += changes[at - 1]);
        start + (0..period).min_by_key(|&at| changes[at] + changes[at + period]).unwrap_or(0)
    }
}

/// A loop that holds for three trips and `shortest` operations up to the last, and the place where it starts.
pub(crate) fn find_run(operations: &[Operation], first: u64, shortest: usize) -> Option<(usize, Run)> {
    let (view, len, key) = (View { operations, first }, operations.len(), operations.last()?.key);
    let (mut witnesses, mut failures, mut effort) = ([0; WITNESSES], 0, 0);
    for period in (1..=len / 3).filter(|period| operations[len - 1 - period].key == key) {
        let latest = len.checked_sub(shortest.max(3 * period))?;
        let refutes = |later: usize| (latest + period..len).contains(&later) && view.earliest(later, period) > latest;
        if witnesses.iter().any(|&witness| refutes(witness) || refutes(witness + period)) {
            continue;
        }
        // Most periods fail in many places, so a sample finds one.
        let mut sample = (latest + period..len).rev().step_by(SAMPLING);
        let witness = match sample.find(|&later| refutes(later)) {
            Some(witness) => {
                effort += (len - witness) / SAMPLING;
                witness
            }
            // A short trip tells cheaply whether it reads too many values, before the search for where its loop starts.
            None if period <= LONGEST_KERNEL
                && !(len - 2 * period..len).any(refutes)
                && view.run(len - 2 * period, period).is_none() =>
            {
                return None;
            }
            None => match view.start(period) {
                (start, _) if start <= latest => {
                    let cut = view.cut(start, period);
                    // A few long stretches of an inner loop look like trips too, but each reads values of its own.
                    let is_real = |run: &Run| run.values() <= period / 32 || len - cut >= FEWEST_TRIPS * period;
                    return view.run(cut, period).filter(is_real).map(|run| (cut, run));
                }
                (start, witness) => {
                    effort += len - start;
                    witness
                }
            },
        };
        [witnesses[failures % WITNESSES], witnesses[(failures + 1) % WITNESSES]] = [witness, witness - period];
        failures += 2;
        if effort > 2 * len {
            return None;
        }
    }
    None
}
