//! Finds the loops in a stretch of operations, and cuts them into trips.
//!
//! Each operation has a *label*, which is its site and opcode. The rarest label that spans a stretch belongs to its outermost
//! loop. Where no site recurs, as in a file that spells its loops out, a label is the form of the operation's expression.

use super::batches::{Batcher, FEWEST_TRIPS};
use super::writer::{Stretch, Writer};
use advm_ir::elemental::MAX_ARITY;
use advm_vm::internal::LONGEST_KERNEL;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// So many operations are searched at a time. A loop that goes on past them is not searched for again.
const VIEW: u32 = 16 * LONGEST_KERNEL as u32;
/// A serial loop is passed over for one inside it that has this many trips for each of its own.
const WIDE_INNER_LOOP: u32 = 16;
/// Trips that differ much in length would have too many shapes past this.
const LONGEST_RAGGED: u32 = 128;
/// A stretch in which no site recurs is searched by its expressions from this length on.
const SHORTEST_UNSITED: usize = 64;
/// Loops inside the gaps of loops are searched to this depth, which bounds the time.
const MOST_DEPTH: usize = 24;
/// How many trips are looked at to judge a loop.
const SAMPLES: usize = 32;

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
    /// The length of a typical trip, and the most that one can have.
    period: u32,
    longest: u32,
    /// How far into a trip the operation is that every trip has once.
    anchor: u32,
    is_independent: bool,
}

/// What one search leaves for the next.
#[derive(Default)]
pub(crate) struct Finder {
    batcher: Batcher,
    /// For the operations in view.
    labels: Vec<u32>,
    /// By label. All counts are zero between uses.
    table: Vec<Occurrences>,
}

impl Finder {
    /// Writes the operations, and returns how many. With `may_wait`, it leaves the last few until it has seen what follows them.
    pub fn roll(&mut self, writer: &mut Writer, stretch: Stretch<'_>, may_reorder: bool, may_wait: bool) -> usize {
        let (len, mut done) = (stretch.operations.len() as u32, 0);
        writer.start(stretch.first);
        while done < len && !(may_wait && done > 0 && len - done < VIEW) {
            let view = done..len.min(done + VIEW);
            self.labels.clear();
            let operations = &stretch.operations[view.start as usize..view.end as usize];
            if operations.len() >= FEWEST_TRIPS {
                self.labels.extend(operations.iter().map(|operation| writer.sites.label(operation.key).number));
            }
            let mut search =
                Search { finder: self, writer, stretch, first: done, may_reorder, by_forms: false, depth: 0 };
            done = search.roll(view.clone(), view.end < len || (may_wait && len >= VIEW));
        }
        done as usize
    }
}

struct Search<'a> {
    finder: &'a mut Finder,
    writer: &'a mut Writer,
    stretch: Stretch<'a>,
    /// The place of the first label.
    first: u32,
    may_reorder: bool,
    /// Whether the labels of the part at hand are expressions.
    by_forms: bool,
    depth: usize,
}

/// By the opcodes of an operation and of its operands, some levels deep.
fn form(stretch: Stretch<'_>, start: u32, at: u32, levels: u32) -> u64 {
    let key = stretch.operations[at as usize].key;
    (0..key.op().arity()).fold(key.op() as u64 + 2, |hash, k| {
        let source = stretch.source(at, k).filter(|&source| levels > 0 && source >= start);
        let own = source.map_or(key.is_constant(k).into(), |source| form(stretch, start, source, levels - 1));
        (hash.rotate_left(17) ^ own).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    })
}

impl Search<'_> {
    #[inline(always)]
    fn labels(&self, places: Range<u32>) -> &[u32] {
        &self.finder.labels[(places.start - self.first) as usize..(places.end - self.first) as usize]
    }

    /// In the order in which the labels first occur.
    fn count(&mut self, part: Range<u32>) -> Vec<Occurrences> {
        let (Finder { labels, table, .. }, mut met) = (&mut *self.finder, Vec::new());
        for (at, &label) in part.clone().zip(&labels[(part.start - self.first) as usize..]) {
            if label as usize >= table.len() {
                table.resize(label as usize + 1, Occurrences::default());
            }
            let entry = &mut table[label as usize];
            if entry.count == 0 {
                (entry.label, entry.first) = (label, at);
                met.push(label as usize);
            }
            (entry.count, entry.last) = (entry.count + 1, at);
        }
        met.into_iter().map(|label| std::mem::take(&mut table[label])).collect()
    }

    fn positions(&self, of: Occurrences) -> Vec<u32> {
        let (mut positions, labels) = (Vec::with_capacity(of.count as usize + 1), self.labels(of.first..of.last + 1));
        positions.extend((of.first..).zip(labels).filter(|&(_, &label)| label == of.label).map(|(at, _)| at));
        positions
    }

    /// Writes a part, all of whose operands from before it have been written. If it is open, the operations go on after it,
    /// and the writing may end before or after its end. Returns where.
    fn roll(&mut self, part: Range<u32>, is_open: bool) -> u32 {
        if part.len() < FEWEST_TRIPS || self.depth == MOST_DEPTH {
            self.writer.straight(self.stretch, part.clone(), true);
            return part.end;
        }
        self.depth += 1;
        let (labels, mut done) = (self.count(part.clone()), part.start);
        // No loop crosses a place that no label spans.
        let mut rest = &labels[..];
        while let Some(head) = rest.first() {
            let (mut count, mut last) = (0, head.last);
            while let Some(label) = rest.get(count).filter(|label| label.first <= last) {
                (count, last) = (count + 1, last.max(label.last));
            }
            let (own, span) = (rest.split_off(..count).expect("they were counted"), head.first..last + 1);
            if let Some(mut found) = self.find(own, span.clone()) {
                self.without_loops(done..span.start);
                let goes_on = is_open && self.extend(&mut found, part.end);
                done = self.trips(found, span.clone(), goes_on);
                if goes_on {
                    break;
                }
                if !(is_open && rest.is_empty() && done >= part.start + VIEW / 2) {
                    done = self.roll(done..span.end, false);
                }
            }
        }
        if done < part.end && !(is_open && done >= part.start + VIEW / 2) {
            self.without_loops(done..part.end);
            done = part.end;
        }
        self.depth -= 1;
        done
    }

    fn without_loops(&mut self, part: Range<u32>) {
        if part.len() < SHORTEST_UNSITED || self.by_forms {
            return self.writer.straight(self.stretch, part, true);
        }
        let mut numbers = FxHashMap::default();
        for (at, label) in part.clone().zip(&mut self.finder.labels[(part.start - self.first) as usize..]) {
            let next = numbers.len() as u32;
            *label = *numbers.entry(form(self.stretch, part.start, at, 2)).or_insert(next);
        }
        self.by_forms = true;
        self.roll(part, false);
        self.by_forms = false;
    }

    /// The outermost loop whose trips are independent, or else one that has no wide loop inside.
    fn find(&mut self, labels: &[Occurrences], span: Range<u32>) -> Option<Loop> {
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
            let positions = self.positions(candidate);
            let sampled = positions.windows(2).step_by(1 + positions.len() / (3 * SAMPLES));
            let mut gaps: Vec<(u32, u32)> = sampled.map(|pair| (pair[1] - pair[0], pair[0])).collect();
            gaps.sort_unstable();
            let [short, (period, start), long] =
                [gaps.len() / 5, gaps.len() / 2, gaps.len() * 4 / 5].map(|at| gaps[at]);
            let is_regular = 10 * short.0 >= 7 * period && 10 * long.0 <= 14 * period;
            // The rows of a sparse matrix differ in length, but those of one length can still run side by side.
            let is_ragged = !is_regular && candidate.count < most;
            let longest = if is_ragged { gaps[gaps.len() - 1].0 + period } else { period + period / 2 + 4 };
            if period as usize > LONGEST_KERNEL || (is_ragged && longest > LONGEST_RAGGED) {
                continue;
            }
            let (starts, anchor) = self.rotated(labels, (candidate, positions), start..start + period, &span);
            let samples = (SAMPLES / (1 + period as usize / 16)).max(3);
            let tried = starts.windows(4).skip(1).step_by(1 + starts.len() / samples);
            // Ragged trips that each add to one sum several times are only the branches of the loop inside them.
            let (mut count, mut serial, most_bound) = (0, 0, if is_ragged { 1 } else { usize::MAX });
            for cuts in tried.filter(|cuts| cuts[3] - cuts[0] <= 4 * longest) {
                (count, serial) = (
                    count + 1,
                    serial + usize::from(!self.finder.batcher.are_independent(self.stretch, cuts, most_bound)),
                );
            }
            let is_independent = 3 * serial <= count;
            if !starts.is_empty()
                && ((is_independent && count > 0) || (!is_ragged && most < WIDE_INNER_LOOP * candidate.count))
            {
                return Some(Loop { starts, period, longest, anchor, is_independent });
            }
        }
        None
    }

    /// Moves the cuts to where the fewest operands cross them, or of several such places to where the loop began. Also returns
    /// the anchor.
    fn rotated(
        &mut self,
        labels: &[Occurrences],
        found: (Occurrences, Vec<u32>),
        trip: Range<u32>,
        span: &Range<u32>,
    ) -> (Vec<u32>, u32) {
        let ((candidate, positions), period) = (found, trip.len() as u32);
        let mut crossing = vec![0; period as usize + 1];
        for at in trip.start..span.end.min(trip.end + 2 * period) {
            for source in (0..MAX_ARITY).filter_map(|k| self.stretch.source(at, k)) {
                let (from, to) = ((source + 1).saturating_sub(trip.start), (at + 1 - trip.start).min(period));
                // What one trip hands to the next crosses every place alike, even if that trip is a longer one.
                if at - source < 2 * period && from < to {
                    crossing[from as usize] += 1;
                    crossing[to as usize] -= 1;
                }
            }
        }
        (1..crossing.len()).for_each(|at| crossing[at] += crossing[at - 1]);
        labels.iter().for_each(|&label| self.finder.table[label.label as usize] = label);
        let occurrences = |at: u32| self.finder.table[self.labels(at..at + 1)[0] as usize];
        let best = trip
            .clone()
            .min_by_key(|&at| (crossing[(at - trip.start) as usize], occurrences(at).first))
            .unwrap_or(trip.start);
        // Trips may differ in length, so each cut is measured from the nearest operation that every trip has once.
        let anchor =
            (best..trip.end).find(|&at| occurrences(at).count.abs_diff(candidate.count) <= 1).unwrap_or(trip.end);
        let anchors = occurrences(anchor);
        labels.iter().for_each(|label| self.finder.table[label.label as usize] = Occurrences::default());
        let mut starts = if anchors.label == candidate.label { positions } else { self.positions(anchors) };
        starts.retain(|&start| start >= span.start + (anchor - best));
        starts.iter_mut().for_each(|start| *start -= anchor - best);
        (starts, anchor - best)
    }

    /// Adds the trips that follow the view without a gap. Returns whether the loop reaches the view's end.
    fn extend(&self, found: &mut Loop, end: u32) -> bool {
        let (operations, longest) = (self.stretch.operations, found.longest as usize);
        let mut anchor = (found.starts[found.starts.len() - 1] + found.anchor) as usize;
        let (label, reaches) = (operations[anchor].key.label(), anchor + longest >= end as usize);
        while let Some(gap) =
            operations[anchor + 1..].iter().take(longest).position(|own| own.key.label() == label).filter(|_| reaches)
        {
            anchor += gap + 1;
            found.starts.push(anchor as u32 - found.anchor);
        }
        reaches
    }

    /// Writes the trips of a loop, and returns where they end. What lies between them, such as other loops, is rolled in its
    /// turn. If the loop may go on, its last trip is left.
    fn trips(&mut self, found: Loop, span: Range<u32>, goes_on: bool) -> u32 {
        let (starts, may_reorder) = (&found.starts, found.is_independent && self.may_reorder);
        let (mut done, mut first) = (span.start, 0);
        for (at, &start) in starts.iter().enumerate() {
            let next = starts.get(at + 1).copied();
            if next.is_some_and(|next| next - start <= found.longest) {
                continue;
            }
            self.roll(done..starts[first], false);
            let mut cuts = starts[first..=at].to_vec();
            let operations = self.stretch.operations;
            let limit = next.unwrap_or(if goes_on { operations.len() as u32 } else { span.end });
            // The last trip that there is room for may be cut short.
            if next.is_some() || !goes_on || limit - start > found.longest {
                let before = if at > first { start - starts[at - 1] } else { 0 };
                let label = |at: u32| operations[at as usize].key.label();
                let is_alike = |k: u32| match self.by_forms {
                    true => {
                        self.labels(start + k..start + k + 1) == self.labels(start + k - before..start + k - before + 1)
                    }
                    false => label(start + k) == label(start + k - before),
                };
                let is_like_before = before > 0 && start + before <= limit && (0..before).all(is_alike);
                cuts.push(if is_like_before { start + before } else { limit.min(start + found.period) });
            }
            self.finder.batcher.write(self.writer, self.stretch, &cuts, may_reorder);
            (done, first) = (cuts[cuts.len() - 1], at + 1);
        }
        done
    }
}
