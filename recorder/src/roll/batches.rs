//! Orders the trips of a loop. A *batch* is consecutive trips that depend on each other in a small part at most.
//!
//! A step of a trip is *free* if it does not depend on another trip of the batch. The free steps run first, grouped by
//! shape, and so in lanes whatever branches the trips took. The other steps are *bound*, and follow in the order of the
//! trips. Trips of one shape that only read the one before stay together, since those are carries of one loop.

use super::shapes::{Shape, Shapes};
use super::writer::{Members, Stretch, Writer};
use crate::operation::{WORDS, words};
use advm_vm::internal::{LONGEST_KERNEL, Vectors};

/// Fewer trips than this are no loop.
pub(super) const FEWEST_TRIPS: usize = 8;
/// Fewer trips than this in a row are straight code.
const FEWEST_ROWS: usize = 4;
/// A batch, and a group of serial trips, ends at so many trips or operations.
const MOST_TRIPS: usize = 2048;
const MOST_OPERATIONS: usize = 1 << 15;
/// Once a batch is under way, a trip that would bind more further steps than this ends it.
const MOST_NEWLY_BOUND: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Free,
    /// It reads what is free in an earlier trip.
    Bound,
    /// It reads what is bound in an earlier trip, so it is part of a recurrence.
    Recurrent,
}

/// The trips of a batch that have one shape.
struct Group {
    shape: u32,
    starts: Vec<u32>,
    /// The highest level in any of the trips: by outer word of the shape, and by step.
    outer: Vec<Level>,
    levels: Vec<Level>,
}

impl Group {
    fn steps(&self, bound: bool) -> Vec<u32> {
        (0..).zip(&self.levels).filter(|&(_, &level)| (level != Level::Free) == bound).map(|(step, _)| step).collect()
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
                None if self.levels[word / WORDS] == Level::Free => true,
                None => self.starts.iter().all(|&start| source(start).is_none_or(|source| source < self.starts[0])),
            }
        })
    }
}

#[derive(Default)]
pub(super) struct Batcher {
    shapes: Shapes,
    groups: Vec<Group>,
    /// By trip of the batch.
    members: Vec<usize>,
    /// By operation of the batch: the level that reading it gives a later trip.
    levels: Vec<Level>,
}

/// The level that reading a value gives a trip of the batch, whose first operation has the number `first`.
#[inline(always)]
fn level_of(levels: &[Level], first: u64, id: u64) -> Level {
    match usize::try_from((id >> 1).wrapping_sub(first)).ok().and_then(|place| levels.get(place)) {
        None => Level::Free,
        Some(Level::Free) => Level::Bound,
        Some(_) => Level::Recurrent,
    }
}

impl Batcher {
    /// Whether the trips between some cuts could be a batch, with at most so many bound steps in each.
    pub fn are_independent(&mut self, stretch: Stretch<'_>, cuts: &[u32], most_bound: usize) -> bool {
        let bound = |group: &Group| group.levels.iter().filter(|&&level| level != Level::Free).count();
        self.grow(stretch, cuts, false) + 1 == cuts.len() && self.groups.iter().all(|group| bound(group) <= most_bound)
    }

    /// For a trip that has a new shape, or binds steps that its group has not: lets it in, if that pays. Returns its group.
    #[inline(never)]
    fn admit(&mut self, number: u32, known: Option<usize>, outer: Vec<Level>, is_choosy: bool) -> Option<usize> {
        let (shape, group) = (&self.shapes.list[number as usize], known.map(|known| &self.groups[known]));
        let outer: Vec<Level> = outer
            .into_iter()
            .enumerate()
            .map(|(at, own)| group.map_or(own, |group| group.outer[at].max(own)))
            .collect();
        let (mut levels, mut costs) = (vec![Level::Free; shape.operations().len()], [0; 2]);
        shape.outer.iter().zip(&outer).for_each(|(word, &own)| levels[word / WORDS] = own.max(levels[word / WORDS]));
        for (step, operation) in shape.operations().iter().enumerate() {
            let sources = (0..WORDS - 1).filter_map(|k| shape.source(step, k));
            levels[step] = sources.fold(levels[step], |level, source| level.max(levels[source]));
            costs[usize::from(levels[step] == Level::Recurrent)] += operation.key.op().cost();
        }
        let is_new =
            |&step: &usize| levels[step] != Level::Free && group.is_none_or(|group| group.levels[step] == Level::Free);
        let newly_bound = (0..levels.len()).filter(is_new).count();
        // A first trip that differs has most often computed what the loop does not change, and is best left alone.
        let ends = match (self.members.len(), known) {
            (0, _) => false,
            (_, None) if self.groups.len() == 8 * FEWEST_TRIPS => true,
            (1, None) => newly_bound > MOST_NEWLY_BOUND,
            (1 | 2, _) => false,
            _ => newly_bound > MOST_NEWLY_BOUND,
        };
        if costs[1] > costs[0] || (is_choosy && ends) {
            return None;
        }
        let at = known.unwrap_or(self.groups.len());
        match self.groups.get_mut(at) {
            Some(group) => (group.outer, group.levels) = (outer, levels),
            None => self.groups.push(Group { shape: number, starts: Vec::new(), outer, levels }),
        }
        Some(at)
    }

    /// The more shapes a batch has, the more trips it needs to fill their lanes.
    fn most_operations(&self) -> usize {
        MOST_OPERATIONS * self.groups.len().div_ceil(2).clamp(1, 8)
    }

    /// Groups as many trips as make a batch, and returns how many.
    #[inline(always)]
    fn grow(&mut self, stretch: Stretch<'_>, cuts: &[u32], is_choosy: bool) -> usize {
        self.groups.clear();
        self.members.clear();
        self.levels.clear();
        let first = stretch.number(cuts[0]);
        let (cuts, mut streak) = (&cuts[..cuts.len().min(MOST_TRIPS + 1)], 0);
        while let Some(trip) = cuts[self.members.len()..].first_chunk::<2>() {
            let is_full =
                self.levels.len() >= self.most_operations() && self.members.len().is_multiple_of(FEWEST_TRIPS);
            if is_full || (trip[1] - trip[0]) as usize > LONGEST_KERNEL {
                break;
            }
            let number = self.shapes.of_trip(stretch, trip[0]..trip[1]);
            let (known, own) = (
                self.groups.iter().position(|group| group.shape == number),
                words(&stretch.operations[trip[0] as usize..]),
            );
            let outer =
                self.shapes.list[number as usize].outer.iter().map(|&word| level_of(&self.levels, first, own[word]));
            let is_as_before = |&known: &usize| {
                outer.clone().zip(&self.groups[known].outer).fold(true, |all, (own, &most)| all & (own <= most))
            };
            let group = match known.filter(is_as_before) {
                Some(group) => Some(group),
                None => self.admit(number, known, outer.collect(), is_choosy),
            };
            let Some(group) = group else { break };
            streak = if self.members.last() == Some(&group) { streak + 1 } else { 1 };
            self.groups[group].starts.push(trip[0]);
            self.members.push(group);
            self.levels.extend_from_slice(&self.groups[group].levels);
            if streak >= FEWEST_TRIPS {
                streak += self.go_on(stretch, cuts, group, 4 * streak);
            }
        }
        self.members.len()
    }

    /// Takes up to so many further trips into the group of the last, all at once. Returns how many.
    #[inline(always)]
    fn go_on(&mut self, stretch: Stretch<'_>, cuts: &[u32], number: usize, most: usize) -> usize {
        let room = self.most_operations().saturating_sub(self.levels.len());
        let (group, first, rest) = (&mut self.groups[number], stretch.number(cuts[0]), &cuts[self.members.len()..]);
        let (len, before) = (group.levels.len(), self.levels.len());
        let most = most.min(rest.len() - 1).min(room / len);
        // A trip reads only those before it, so the levels can be there before it is known to belong.
        while self.levels.len() < before + most * len {
            self.levels.extend_from_within(before - len..);
        }
        let (levels, outer) = (&self.levels[..], &group.outer[..]);
        let count = self.shapes.streak(
            group.shape,
            stretch,
            &rest[..=most],
            #[inline(always)]
            |shape, own| {
                let levels = shape.outer.iter().map(|&word| level_of(levels, first, own[word]));
                levels.zip(outer).fold(true, |all, (own, &most)| all & (own <= most))
            },
        );
        self.levels.truncate(before + count * len);
        group.starts.extend_from_slice(&rest[..count]);
        self.members.resize(self.members.len() + count, number);
        count
    }

    /// Writes the trips between some cuts.
    pub fn write(&mut self, writer: &mut Writer, stretch: Stretch<'_>, mut cuts: &[u32], may_reorder: bool) {
        self.shapes.trim();
        let mut serial = 0;
        while may_reorder && serial + 1 < cuts.len() {
            let count = Vectors::detect().run(
                #[inline(always)]
                || self.grow(stretch, &cuts[serial..], true),
            );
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
        let mut first = 0;
        while let Some(&[start, next]) = cuts[first..].first_chunk() {
            let (len, mut end) = (next - start, first + 1);
            let shape = (len as usize <= LONGEST_KERNEL).then(|| self.shapes.of_trip(stretch, start..next));
            if let Some(shape) = shape {
                let rest = &cuts[end..cuts.len().min(first + 1 + MOST_TRIPS.min(MOST_OPERATIONS / len as usize))];
                end += Vectors::detect().run(
                    #[inline(always)]
                    || self.shapes.streak(shape, stretch, rest, |_, _| true),
                );
            }
            if end - first < FEWEST_ROWS {
                writer.straight(stretch, cuts[first]..cuts[end], true);
            } else {
                writer.rows(
                    stretch,
                    Members::Alike {
                        starts: &cuts[first..end],
                        steps: &(0..len).collect::<Vec<_>>(),
                        sites_vary: shape.is_none_or(|shape| self.shapes.list[shape as usize].sites_vary),
                    },
                    true,
                );
            }
            first = end;
        }
    }

    fn reorder(&mut self, writer: &mut Writer, stretch: Stretch<'_>, cuts: &[u32]) {
        let mut with_bound =
            self.groups.iter().enumerate().filter(|(_, group)| group.levels.iter().any(|&level| level != Level::Free));
        let whole = match (with_bound.next(), with_bound.next()) {
            (Some((number, group)), None) if group.starts.len() >= FEWEST_TRIPS => {
                group.has_only_carries(stretch, &self.shapes.list[group.shape as usize]).then_some(number)
            }
            _ => None,
        };
        let free = self.groups.iter().enumerate().filter(|&(number, _)| Some(number) != whole);
        let mut parts: Vec<_> = free.map(|(_, group)| (group, group.steps(false))).collect();
        parts.retain(|(_, steps)| !steps.is_empty());
        let all = |group: &Group| (0..group.levels.len() as u32).collect();
        parts.extend(whole.map(|number| (&self.groups[number], all(&self.groups[number]))));
        writer.batch(parts.len());
        for (group, steps) in parts {
            writer.rows(
                stretch,
                Members::Alike {
                    starts: &group.starts,
                    steps: &steps,
                    sites_vary: self.shapes.list[group.shape as usize].sites_vary,
                },
                false,
            );
        }
        if whole.is_none() {
            self.bound_steps(writer, stretch, cuts);
        }
    }

    /// Consecutive trips whose bound steps have one shape become a group.
    fn bound_steps(&mut self, writer: &mut Writer, stretch: Stretch<'_>, cuts: &[u32]) {
        let part = |group: &Group| {
            let steps = group.steps(true);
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
