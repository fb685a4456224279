//! Finds the loops in a stretch of operations, and cuts them into trips.
//!
//! Each operation has a *label*, which is its site and opcode. The rarest label that spans a stretch belongs to its outermost
//! loop. Where no site recurs, as in a file that spells its loops out, a label is the form of the operation's expression.

use super::batches::{Batcher, FEWEST_TRIPS, are_independent};
use super::emit::Emitter;
use super::graph::Graph;
use super::shapes::LONGEST_TRIP;
use advm_ir::Result;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A serial loop is passed over for one inside it that has this many trips for each of its own.
const WIDE_INNER_LOOP: u32 = 16;
/// A stretch in which no site recurs is searched by its expressions from this length on.
const SHORTEST_UNSITED: usize = 64;
/// Loops inside the gaps of loops are searched to this depth, which bounds the time.
const MOST_DEPTH: usize = 24;
/// How many trips are looked at to judge a loop.
const SAMPLES: usize = 64;

#[derive(Clone, Copy, Default)]
struct Occurrences {
    label: u32,
    count: u32,
    first: u32,
    last: u32,
}

struct Loop {
    /// Where each trip starts. What lies between the trips of an inner loop is part of the trip before.
    starts: Vec<u32>,
    period: u32,
    is_independent: bool,
}

#[derive(Default)]
pub(super) struct Finder {
    pub batcher: Batcher,
    /// While expressions are the labels: the first operation that has one, and those from there on.
    forms: Option<(u32, Vec<u32>)>,
    /// By label. All counts are zero between uses.
    table: Vec<Occurrences>,
    depth: usize,
}

/// Numbers the operations of a stretch by their opcodes and those of their operands, two levels deep.
fn forms(graph: &Graph, stretch: Range<u32>) -> Vec<u32> {
    fn form(graph: &Graph, start: u32, at: u32, levels: u32) -> u64 {
        graph.operands(at).fold(graph.operations[at as usize].class.op() as u64 + 2, |hash, operand| {
            let is_inner = levels > 0 && !operand.is_outside() && operand.index() as u32 >= start;
            let own = if is_inner {
                form(graph, start, operand.index() as u32, levels - 1)
            } else {
                operand.is_constant().into()
            };
            (hash.rotate_left(17) ^ own).wrapping_mul(0x9E37_79B9_7F4A_7C15)
        })
    }
    let mut numbers = FxHashMap::default();
    let number = |at| {
        let next = numbers.len() as u32;
        *numbers.entry(form(graph, stretch.start, at, 2)).or_insert(next)
    };
    stretch.clone().map(number).collect()
}

impl Finder {
    #[inline(always)]
    fn label(&self, graph: &Graph, at: u32) -> usize {
        match &self.forms {
            Some((first, forms)) => forms[(at - first) as usize] as usize,
            None => graph.operations[at as usize].class.number(),
        }
    }

    /// In the order in which the labels first occur.
    fn count(&mut self, graph: &Graph, stretch: Range<u32>) -> Vec<Occurrences> {
        let mut labels = Vec::new();
        for at in stretch {
            let label = self.label(graph, at);
            if label >= self.table.len() {
                self.table.resize(label + 1, Occurrences::default());
            }
            let entry = &mut self.table[label];
            if entry.count == 0 {
                (entry.label, entry.first) = (label as u32, at);
                labels.push(label);
            }
            (entry.count, entry.last) = (entry.count + 1, at);
        }
        labels.into_iter().map(|label| std::mem::take(&mut self.table[label])).collect()
    }

    fn positions(&self, graph: &Graph, of: Occurrences) -> Vec<u32> {
        let mut positions = Vec::with_capacity(of.count as usize + 1);
        positions.extend((of.first..=of.last).filter(|&at| self.label(graph, at) == of.label as usize));
        positions
    }

    fn are_alike(&self, graph: &Graph, [a, b]: [u32; 2], len: u32) -> bool {
        (0..len).all(|k| self.label(graph, a + k) == self.label(graph, b + k))
    }

    /// Emits a stretch of operations, all of whose operands from before it have been emitted.
    pub fn roll(&mut self, emitter: &mut Emitter<'_>, stretch: Range<u32>) -> Result<()> {
        if stretch.len() < FEWEST_TRIPS || self.depth == MOST_DEPTH {
            return emitter.straight(stretch);
        }
        self.depth += 1;
        let (labels, mut done) = (self.count(&emitter.graph, stretch.clone()), stretch.start);
        // No loop crosses a place that no label spans.
        let mut rest = &labels[..];
        while let Some(head) = rest.first() {
            let (mut count, mut last) = (0, head.last);
            while let Some(label) = rest.get(count).filter(|label| label.first <= last) {
                (count, last) = (count + 1, last.max(label.last));
            }
            let (own, part) = (rest.split_off(..count).expect("they were counted"), head.first..last + 1);
            if let Some(found) = self.find(&emitter.graph, own, part.clone()) {
                self.without_loops(emitter, done..part.start)?;
                done = part.end;
                self.trips(emitter, found, part)?;
            }
        }
        self.without_loops(emitter, done..stretch.end)?;
        self.depth -= 1;
        Ok(())
    }

    fn without_loops(&mut self, emitter: &mut Emitter<'_>, stretch: Range<u32>) -> Result<()> {
        if stretch.len() < SHORTEST_UNSITED || self.forms.is_some() {
            return emitter.straight(stretch);
        }
        self.forms = Some((stretch.start, forms(&emitter.graph, stretch.clone())));
        let outcome = self.roll(emitter, stretch);
        self.forms = None;
        outcome
    }

    /// The outermost loop whose trips are independent, or else one that has no wide loop inside.
    fn find(&mut self, graph: &Graph, labels: &[Occurrences], stretch: Range<u32>) -> Option<Loop> {
        let mut candidates: Vec<Occurrences> =
            labels.iter().copied().filter(|label| label.count as usize >= FEWEST_TRIPS).collect();
        let widest = candidates.iter().map(|label| u64::from(label.last - label.first)).max()?;
        candidates.retain(|label| 10 * u64::from(label.last - label.first) >= 7 * widest);
        candidates.sort_by_key(|label| label.count);
        candidates.dedup_by_key(|label| label.count);
        let most = candidates.last()?.count;
        // So many candidates are the branches of one loop, and any few of them will do.
        let stride = candidates.len().div_ceil(16);
        let skipped = (candidates.len() - 1) % stride;
        for &candidate in candidates.iter().skip(skipped).step_by(stride) {
            let positions = self.positions(graph, candidate);
            let sampled = positions.windows(2).step_by(1 + positions.len() / (3 * SAMPLES));
            let mut gaps: Vec<(u32, u32)> = sampled.map(|pair| (pair[1] - pair[0], pair[0])).collect();
            gaps.sort_unstable();
            let [short, (period, start), long] =
                [gaps.len() / 5, gaps.len() / 2, gaps.len() * 4 / 5].map(|at| gaps[at]);
            let is_regular = 10 * short.0 >= 7 * period && 10 * long.0 <= 14 * period;
            if period as usize > LONGEST_TRIP / 2 || (!is_regular && candidate.count < most) {
                continue;
            }
            let starts = self.rotated(graph, labels, (candidate, positions), start..start + period, &stretch);
            let samples = (SAMPLES / (1 + period as usize / 16)).max(3);
            let tried = starts
                .windows(4)
                .skip(1)
                .step_by(1 + starts.len() / samples)
                .filter(|cuts| cuts[3] - cuts[0] <= 6 * period);
            let (count, serial) = tried
                .fold((0, 0), |(count, serial), cuts| (count + 1, serial + usize::from(!are_independent(graph, cuts))));
            let is_independent = 3 * serial <= count;
            if (is_independent && count > 0) || most < WIDE_INNER_LOOP * candidate.count {
                return Some(Loop { starts, period, is_independent });
            }
        }
        None
    }

    /// Moves the cuts to where the fewest operands cross them, or of several such places to where the loop began.
    fn rotated(
        &mut self,
        graph: &Graph,
        labels: &[Occurrences],
        found: (Occurrences, Vec<u32>),
        trip: Range<u32>,
        stretch: &Range<u32>,
    ) -> Vec<u32> {
        let ((candidate, positions), period) = (found, trip.len() as u32);
        let mut crossing = vec![0; period as usize + 1];
        for at in trip.start..stretch.end.min(trip.end + 2 * period) {
            for source in
                graph.operands(at).filter(|operand| !operand.is_outside()).map(|operand| operand.index() as u32)
            {
                let (from, to) = ((source + 1).saturating_sub(trip.start), (at + 1 - trip.start).min(period));
                // What one trip hands to the next crosses every place alike, even if that trip is a longer one.
                if at - source < 2 * period && from < to {
                    crossing[from as usize] += 1;
                    crossing[to as usize] -= 1;
                }
            }
        }
        (1..crossing.len()).for_each(|at| crossing[at] += crossing[at - 1]);
        labels.iter().for_each(|&label| self.table[label.label as usize] = label);
        let occurrences = |at: u32| self.table[self.label(graph, at)];
        let best = trip
            .clone()
            .min_by_key(|&at| (crossing[(at - trip.start) as usize], occurrences(at).first))
            .unwrap_or(trip.start);
        // Trips may differ in length, so each cut is measured from the nearest operation that every trip has once.
        let anchor =
            (best..trip.end).find(|&at| occurrences(at).count.abs_diff(candidate.count) <= 1).unwrap_or(trip.end);
        let anchors = occurrences(anchor);
        labels.iter().for_each(|label| self.table[label.label as usize] = Occurrences::default());
        let mut starts = if anchors.label == candidate.label { positions } else { self.positions(graph, anchors) };
        let (distance, mut previous) = (anchor - best, None);
        starts.retain_mut(|start| {
            let cut = start
                .checked_sub(distance)
                .filter(|&cut| cut >= stretch.start && previous.is_none_or(|previous| cut > previous));
            previous = cut.or(previous);
            cut.map(|cut| *start = cut).is_some()
        });
        starts
    }

    /// Emits the trips of a loop. What lies between them, such as other loops, is rolled in its turn.
    fn trips(
        &mut self,
        emitter: &mut Emitter<'_>,
        Loop { starts, period, is_independent }: Loop,
        stretch: Range<u32>,
    ) -> Result<()> {
        self.roll(emitter, stretch.start..starts[0])?;
        let mut first = 0;
        for (at, &start) in starts.iter().enumerate() {
            let next = starts.get(at + 1).copied();
            if next.is_some_and(|next| next - start <= period + period / 2 + 4) {
                continue;
            }
            let (next, before) = (next.unwrap_or(stretch.end), if at > first { start - starts[at - 1] } else { 0 });
            let is_like_before =
                before > 0 && start + before <= next && self.are_alike(&emitter.graph, [start, start - before], before);
            let end = if is_like_before { start + before } else { next.min(start + period) };
            let cuts = [&starts[first..=at], &[end]].concat();
            let mut done = 0;
            while done + 1 < cuts.len() {
                let (count, is_left) = self.batcher.emit(emitter, &cuts[done..], is_independent)?;
                if is_left {
                    cuts[done..=done + count].windows(2).try_for_each(|trip| self.roll(emitter, trip[0]..trip[1]))?;
                }
                done += count;
            }
            self.roll(emitter, end..next)?;
            first = at + 1;
        }
        Ok(())
    }
}
