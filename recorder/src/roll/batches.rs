//! Orders the trips of a loop. A *batch* is consecutive trips that depend on each other in a small part at most.
//!
//! A step of a trip is *free* if it does not depend on another trip of the batch. The free steps run first, grouped by
//! shape, and so in lanes whatever branches the trips took. The other steps are *bound*, and follow in the order of the
//! trips. Trips of one shape that only read the one before stay together, since those are carries of one loop.

use super::shapes::{Shape, Shapes, Steps};
use super::writer::{Members, Stretch, Writer};
use crate::operation::{WORDS, words};
use advm_vm::internal::LONGEST_KERNEL;
use std::ops::Range;

/// Fewer trips than this are no loop.
pub(super) const FEWEST_TRIPS: usize = 8;
/// Fewer trips than this in a row are straight code.
const FEWEST_ROWS: usize = 4;
/// A batch, and a group of serial trips, ends at so many trips or operations.
const MOST_TRIPS: usize = 2048;
const MOST_OPERATIONS: usize = 1 << 15;
/// Once a batch is under way, a trip that would bind more further steps than this ends it.
const MOST_NEWLY_BOUND: usize = 2;

/// The trips of a batch that have one shape.
struct Group {
    shape: u32,
    starts: Vec<u32>,
    /// The steps that are bound in any of the trips.
    bound: Steps,
    /// The steps last found to read what is bound in an earlier trip, and whether those are few enough.
    recurrent: (Steps, bool),
}

impl Group {
    fn steps(&self, shapes: &Shapes, bound: bool) -> Vec<u32> {
        let len = shapes.list[self.shape as usize].operations().len();
        (0..len as u32).filter(|&step| self.bound.has(step as usize) == bound).collect()
    }

    /// Whether all that its trips read of each other is the same step of the one before.
    fn has_only_carries(&self, stretch: Stretch<'_>, shape: &Shape) -> bool {
        let all = words(stretch.operations);
        shape.outer.iter().all(|&word| {
            let source = |start: u32| stretch.place(all[WORDS * start as usize + word]);
            let step = |pair: &[u32]| source(pair[1]).and_then(|source| source.checked_sub(pair[0]));
            let carried = step(&self.starts[..2]).filter(|&step| (step as usize) < shape.operations().len());
            match carried {
                Some(_) => self.starts.windows(2).all(|pair| step(pair) == carried),
                None if !self.bound.has(word / WORDS) => true,
                None => self.starts.iter().all(|&start| source(start).is_none_or(|source| source < self.starts[0])),
            }
        })
    }
}

/// Whether a recurrence leaves most of a trip's work to the lanes.
fn is_small(recurrent: &Steps, shape: &Shape) -> bool {
    let costs = shape.operations().iter().map(|operation| operation.key.op().cost());
    2 * costs.clone().enumerate().filter(|&(step, _)| recurrent.has(step)).map(|(_, cost)| cost).sum::<u32>()
        <= costs.sum()
}

#[derive(Default)]
pub(super) struct Batcher {
    pub shapes: Shapes,
    groups: Vec<Group>,
    /// By trip of the batch.
    members: Vec<usize>,
    /// By operation of the batch.
    is_bound: Vec<bool>,
}

impl Batcher {
    /// Whether the trips between some cuts could be a batch.
    pub fn are_independent(&mut self, stretch: Stretch<'_>, cuts: &[u32]) -> bool {
        self.clear();
        cuts.windows(2)
            .all(|trip| self.examine(stretch, cuts[0], trip[0]..trip[1]).map(|found| self.add(found)).is_some())
    }

    fn clear(&mut self) {
        self.groups.clear();
        self.members.clear();
        self.is_bound.clear();
    }

    /// A trip's shape, its group if it has one, and its bound steps. Nothing if it cannot join the batch, which starts at `first`.
    #[inline(always)]
    fn examine(&mut self, stretch: Stretch<'_>, first: u32, trip: Range<u32>) -> Option<Trip> {
        if trip.len() > LONGEST_KERNEL {
            return None;
        }
        let number = self.shapes.of_trip(stretch, trip.clone());
        let (shape, own) = (&self.shapes.list[number as usize], words(&stretch.operations[trip.start as usize..]));
        let (mut bound, mut recurrent, first) = (Steps::default(), Steps::default(), stretch.number(first));
        for (&word, reach) in shape.outer.iter().zip(shape.reaches()) {
            if let Some(&is_bound) =
                usize::try_from((own[word] >> 1).wrapping_sub(first)).ok().and_then(|at| self.is_bound.get(at))
            {
                bound |= reach;
                if is_bound {
                    recurrent |= reach;
                }
            }
        }
        let group = self.groups.iter().position(|group| group.shape == number);
        let fits = match group.map(|group| &mut self.groups[group].recurrent) {
            Some((known, true)) if recurrent.beyond(known) == 0 => true,
            Some(known) => {
                *known = (recurrent, is_small(&recurrent, shape));
                known.1
            }
            None => is_small(&recurrent, shape),
        };
        fits.then_some(Trip { places: trip, shape: number, group, bound })
    }

    #[inline(always)]
    fn add(&mut self, Trip { places, shape, group, bound }: Trip) {
        let number = group.unwrap_or_else(|| {
            self.groups.push(Group { shape, starts: Vec::new(), bound, recurrent: (Steps::default(), true) });
            self.groups.len() - 1
        });
        self.groups[number].bound |= &bound;
        self.groups[number].starts.push(places.start);
        self.members.push(number);
        self.is_bound.extend((0..places.len()).map(|step| bound.has(step)));
    }

    /// Groups as many trips as make a batch, and returns how many.
    fn grow(&mut self, stretch: Stretch<'_>, cuts: &[u32]) -> usize {
        self.clear();
        for trip in cuts.windows(2).take(MOST_TRIPS) {
            let count = self.members.len();
            if self.is_bound.len() >= MOST_OPERATIONS && count.is_multiple_of(FEWEST_TRIPS) {
                break;
            }
            let Some(trip) = self.examine(stretch, cuts[0], trip[0]..trip[1]) else { break };
            let newly_bound =
                trip.bound.beyond(trip.group.map_or(&Steps::default(), |group| &self.groups[group].bound));
            // A first trip that differs has most often computed what the loop does not change, and is best left alone.
            let ends = match (count, trip.group) {
                (0, _) => false,
                (_, None) if self.groups.len() == 8 * FEWEST_TRIPS => true,
                (1, None) => newly_bound > 0,
                (1 | 2, _) => false,
                _ => newly_bound > MOST_NEWLY_BOUND,
            };
            if ends {
                break;
            }
            self.add(trip);
        }
        self.members.len()
    }

    /// Writes the trips between some cuts.
    pub fn write(&mut self, writer: &mut Writer, stretch: Stretch<'_>, mut cuts: &[u32], may_reorder: bool) {
        self.shapes.trim();
        let mut serial = 0;
        while may_reorder && serial + 1 < cuts.len() {
            let count = self.grow(stretch, &cuts[serial..]);
            let in_groups = self.groups.iter().map(|group| group.starts.len()).filter(|&len| len >= FEWEST_TRIPS);
            if 2 * in_groups.sum::<usize>() <= count {
                serial += count.max(1);
                continue;
            }
            self.in_order(writer, stretch, &cuts[..=serial]);
            self.reorder(writer, stretch, &cuts[serial..=serial + count]);
            (cuts, serial) = (&cuts[serial + count..], 0);
        }
        self.in_order(writer, stretch, cuts);
    }

    /// Consecutive trips of one shape become a group.
    fn in_order(&mut self, writer: &mut Writer, stretch: Stretch<'_>, cuts: &[u32]) {
        let mut shape = |trip: usize| {
            let places = cuts[trip]..*cuts.get(trip + 1)?;
            (places.len() <= LONGEST_KERNEL).then(|| self.shapes.of_trip(stretch, places))
        };
        let (mut first, mut current) = (0, shape(0));
        for end in 1..cuts.len() {
            let (next, len) = (shape(end), cuts[first + 1] - cuts[first]);
            if next.is_some() && next == current && end - first < MOST_TRIPS.min(MOST_OPERATIONS / len as usize) {
                continue;
            }
            if end - first < FEWEST_ROWS {
                writer.straight(stretch, cuts[first]..cuts[end], true);
            } else {
                writer.rows(
                    stretch,
                    Members::Alike { starts: &cuts[first..end], steps: &(0..len).collect::<Vec<_>>() },
                    true,
                );
            }
            (first, current) = (end, next);
        }
    }

    fn reorder(&mut self, writer: &mut Writer, stretch: Stretch<'_>, cuts: &[u32]) {
        let mut with_bound = self.groups.iter().enumerate().filter(|(_, group)| group.bound != Steps::default());
        let whole = match (with_bound.next(), with_bound.next()) {
            (Some((number, group)), None) if group.starts.len() >= FEWEST_TRIPS => {
                group.has_only_carries(stretch, &self.shapes.list[group.shape as usize]).then_some(number)
            }
            _ => None,
        };
        let free = self.groups.iter().enumerate().filter(|&(number, _)| Some(number) != whole);
        let mut parts: Vec<_> = free.map(|(_, group)| (group, group.steps(&self.shapes, false))).collect();
        parts.retain(|(_, steps)| !steps.is_empty());
        let all = |group: &Group| (0..self.shapes.list[group.shape as usize].operations().len() as u32).collect();
        parts.extend(whole.map(|number| (&self.groups[number], all(&self.groups[number]))));
        writer.batch(parts.len());
        for (group, steps) in parts {
            writer.rows(stretch, Members::Alike { starts: &group.starts, steps: &steps }, false);
        }
        if whole.is_none() {
            self.bound_steps(writer, stretch, cuts);
        }
    }

    /// Consecutive trips whose bound steps have one shape become a group.
    fn bound_steps(&mut self, writer: &mut Writer, stretch: Stretch<'_>, cuts: &[u32]) {
        let part = |group: &Group| {
            let steps = group.steps(&self.shapes, true);
            let places: Vec<u32> = steps.iter().map(|step| group.starts[0] + step).collect();
            (self.shapes.of_part(stretch, &places), steps)
        };
        let parts: Vec<(u32, Vec<u32>)> = self.groups.iter().map(part).collect();
        let (mut places, mut current) = (Vec::new(), None::<&(u32, Vec<u32>)>);
        let trips = cuts.iter().zip(&self.members).map(|(&start, &group)| (start, &parts[group]));
        for next in trips.filter(|(_, part)| !part.1.is_empty()).map(Some).chain([None]) {
            if let Some((_, steps)) = current.take_if(|current| next.is_none_or(|(_, part)| part.0 != current.0)) {
                if places.len() < FEWEST_ROWS * steps.len() {
                    writer.straight(stretch, places.iter().copied(), false);
                } else {
                    writer.rows(stretch, Members::Listed { places: &places, steps: steps.len() }, false);
                }
                places.clear();
            }
            if let Some((start, part)) = next {
                places.extend(part.1.iter().map(|step| start + step));
                current = Some(part);
            }
        }
    }
}

struct Trip {
    places: Range<u32>,
    shape: u32,
    group: Option<usize>,
    bound: Steps,
}
