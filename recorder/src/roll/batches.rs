//! Orders the trips of a loop. A *batch* is consecutive trips that depend on each other in a small part at most.
//!
//! A step of a trip is *free* if it does not depend on another trip of the batch. The free steps run first, grouped by
//! shape, and so in lanes whatever branches the trips took. The other steps are *bound*, and follow in the order of the
//! trips. Where they are only running sums, they stay in the kernel of the free ones, as its folds.

use super::emit::{Emitter, LONGEST_KERNEL};
use super::graph::Graph;
use super::shapes::{Shape, Shapes};
use super::stages;
use crate::trace::Class;
use advm_ir::Result;
use advm_ir::elemental::Op;
use std::ops::Range;

/// Fewer trips than this are straight code.
pub(super) const FEWEST_TRIPS: usize = 8;
/// A batch has at most so many trips. If they are short enough for one kernel, it has at most so many operations.
const MOST_TRIPS: usize = 2048;
const MOST_OPERATIONS: usize = 1 << 15;
/// A trip that is too long for one kernel may have so many bound steps.
const MOST_BOUND: usize = 64;
/// Once a batch is under way, a trip that would bind more further steps than this ends it.
const MOST_NEWLY_BOUND: usize = 2;
/// A stretch of rows whose slots are evenly spaced becomes a map of its own from this length on.
const SHORTEST_STRETCH: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Free,
    /// It reads what is free in an earlier trip.
    Bound,
    /// It reads what is bound in an earlier trip, so it is part of a recurrence.
    Recurrent,
}

/// Appends the levels of a trip's steps to those of the batch, which starts at `first`. Returns whether the trip may join it.
#[inline]
fn add_levels(graph: &Graph, first: u32, trip: Range<u32>, levels: &mut Vec<Level>) -> bool {
    let (mut bound, mut recurrent) = (0, 0);
    for at in trip.clone() {
        let mut level = Level::Free;
        for operand in graph.operations[at as usize].operands {
            if let Some(source) = (operand.index() as u32).checked_sub(first).filter(|_| !operand.is_outside()) {
                level = level.max(match levels[source as usize] {
                    own if first + source >= trip.start => own,
                    Level::Free => Level::Bound,
                    _ => Level::Recurrent,
                });
            }
        }
        if level != Level::Free {
            bound += 1;
            recurrent += if level == Level::Recurrent { graph.cost(at) } else { 0 };
        }
        levels.push(level);
    }
    if trip.len() > LONGEST_KERNEL {
        return bound <= MOST_BOUND;
    }
    2 * recurrent as usize <= trip.len() || 2 * recurrent <= trip.map(|at| graph.cost(at)).sum()
}

/// Whether the trips between some cuts could be a batch.
pub(super) fn are_independent(graph: &Graph, cuts: &[u32]) -> bool {
    let mut levels = Vec::new();
    cuts.windows(2).all(|trip| add_levels(graph, cuts[0], trip[0]..trip[1], &mut levels))
}

/// The trips of a batch that have one shape.
struct Group {
    shape: Shape,
    starts: Vec<u32>,
    /// By step: whether it is bound in any of the trips.
    bound: Vec<bool>,
}

impl Group {
    fn steps(&self, bound: bool) -> Vec<u32> {
        (0..).zip(&self.bound).filter(|&(_, &own)| own == bound).map(|(step, _)| step).collect()
    }

    /// Whether each bound step only adds a term to the same step of the trip before.
    fn has_only_folds(&self, graph: &Graph, first: u32) -> bool {
        self.steps(true).into_iter().all(|step| {
            let is_fold = |side: usize| {
                self.starts.windows(2).all(|pair| {
                    let [sum, term] = [side, 1 - side].map(|k| graph.operand(pair[1] + step, k));
                    let (source, previous) = (term.index() as u32, pair[0] + step);
                    let is_free = term.is_outside()
                        || source < first
                        || source.checked_sub(pair[1]).is_some_and(|own| !self.bound[own as usize]);
                    is_free && !sum.is_outside() && sum.index() as u32 == previous && graph.uses[previous as usize] == 1
                })
            };
            let starts_earlier = graph
                .operands(self.starts[0] + step)
                .all(|operand| operand.is_outside() || !(first..self.starts[0]).contains(&(operand.index() as u32)));
            let op = graph.operations[(self.starts[0] + step) as usize].class.op();
            starts_earlier && ((matches!(op, Op::Add | Op::Sub) && is_fold(0)) || (op == Op::Add && is_fold(1)))
        })
    }
}

#[derive(Default)]
pub(super) struct Batcher {
    pub shapes: Shapes,
    groups: Vec<Group>,
    /// By trip of the batch.
    members: Vec<usize>,
    levels: Vec<Level>,
}

impl Batcher {
    /// Emits some trips from the start of `cuts`, and returns how many. If it returns `true` as well, they are too long to
    /// be rows by themselves, and are left for the caller to search.
    pub fn emit(&mut self, emitter: &mut Emitter<'_>, cuts: &[u32], may_reorder: bool) -> Result<(usize, bool)> {
        let is_long = |trip: &[u32]| (trip[1] - trip[0]) as usize > LONGEST_KERNEL;
        let mut count = cuts.len() - 1;
        if may_reorder && emitter.may_reorder() {
            count = self.grow(&emitter.graph, cuts);
            let in_groups = self.groups.iter().map(|group| group.starts.len()).filter(|&len| len >= FEWEST_TRIPS);
            if 2 * in_groups.sum::<usize>() > count {
                return self.reorder(emitter, &cuts[..=count]).map(|()| (count, false));
            }
        }
        let trips = cuts[..=count].windows(2).take_while(|trip| is_long(trip) == is_long(cuts));
        if is_long(cuts) {
            return Ok((trips.count(), true));
        }
        count = 0;
        for trip in trips {
            emitter.serial(self.shapes.of_trip(&emitter.graph, trip[0]..trip[1]), trip[0]..trip[1])?;
            count += 1;
        }
        Ok((count, false))
    }

    /// Groups as many trips as make a batch, and returns how many.
    fn grow(&mut self, graph: &Graph, cuts: &[u32]) -> usize {
        let (first, Batcher { shapes, groups, members, levels }) = (cuts[0], self);
        groups.clear();
        members.clear();
        levels.clear();
        for trip in cuts.windows(2).map(|trip| trip[0]..trip[1]).take(MOST_TRIPS) {
            let has_long_trips = trip.len().max(groups.first().map_or(0, |group| group.bound.len())) > LONGEST_KERNEL;
            let is_full =
                !has_long_trips && levels.len() >= MOST_OPERATIONS && members.len().is_multiple_of(FEWEST_TRIPS);
            if is_full || !add_levels(graph, first, trip.clone(), levels) {
                break;
            }
            let (shape, own) = (shapes.of_trip(graph, trip.clone()), &levels[(trip.start - first) as usize..]);
            let known = groups.iter().position(|group| group.shape == shape);
            let is_new = |&(step, &level): &(usize, &Level)| {
                level != Level::Free && !known.is_some_and(|known| groups[known].bound[step])
            };
            let newly_bound = own.iter().enumerate().filter(is_new).count();
            // A first trip that differs has most often computed what the loop does not change, and is best left alone.
            let ends = match (members.len(), known) {
                (0, _) => false,
                (_, None) if has_long_trips || groups.len() == 8 * FEWEST_TRIPS => true,
                (1, None) => newly_bound > 0,
                (1 | 2, _) => false,
                _ => newly_bound > MOST_NEWLY_BOUND,
            };
            if ends {
                break;
            }
            let number = known.unwrap_or_else(|| {
                groups.push(Group { shape, starts: Vec::new(), bound: vec![false; trip.len()] });
                groups.len() - 1
            });
            if newly_bound > 0 {
                groups[number].bound.iter_mut().zip(own).for_each(|(bound, &level)| *bound |= level != Level::Free);
            }
            groups[number].starts.push(trip.start);
            members.push(number);
        }
        members.len()
    }

    /// Gives what the trips hand on slots in the order of the trips, so that an array stays one whichever shapes computed it.
    fn place_arrays(&self, emitter: &mut Emitter<'_>, cuts: &[u32]) {
        let (graph, mut arrays, mut next) = (&emitter.graph, Vec::<(Class, Vec<u32>)>::new(), 0);
        for (trip, &group) in cuts.windows(2).zip(&self.members) {
            let free = (trip[0]..).zip(&self.groups[group].bound).filter(|&(_, &bound)| !bound).map(|(at, _)| at);
            for at in free.filter(|&at| graph.last_use(at) >= trip[1]) {
                let class = graph.operations[at as usize].class;
                let suits = |&number: &usize| arrays[number].0 == class && arrays[number].1.last() < Some(&trip[0]);
                let number = (next..arrays.len()).chain(0..next).find(suits).unwrap_or_else(|| {
                    arrays.push((class, Vec::new()));
                    arrays.len() - 1
                });
                arrays[number].1.push(at);
                next = number + 1;
            }
        }
        arrays.iter().filter(|(_, values)| values.len() > 1).for_each(|(_, values)| emitter.place_side_by_side(values));
    }

    fn reorder(&mut self, emitter: &mut Emitter<'_>, cuts: &[u32]) -> Result<()> {
        emitter.set_in_order(false)?;
        let is_long = self.groups[0].bound.len() > LONGEST_KERNEL;
        if !is_long {
            self.place_arrays(emitter, cuts);
        }
        let mut with_bound = self.groups.iter().enumerate().filter(|(_, group)| group.bound.contains(&true));
        let folded = match (with_bound.next(), with_bound.next()) {
            (Some((number, group)), None) if !is_long && group.starts.len() >= FEWEST_TRIPS => {
                group.has_only_folds(&emitter.graph, cuts[0]).then_some(number)
            }
            _ => None,
        };
        for (number, group) in self.groups.iter().enumerate() {
            if folded == Some(number) {
                rows(emitter, &group.starts, &(0..group.bound.len() as u32).collect::<Vec<_>>(), true)?;
            } else if is_long {
                stages::emit(emitter, &group.starts, &group.steps(false))?;
            } else {
                rows(emitter, &group.starts, &group.steps(false), false)?;
            }
        }
        if folded.is_none() {
            let part = |group: &Group| {
                let steps = group.steps(true);
                let part: Vec<u32> = steps.iter().map(|step| group.starts[0] + step).collect();
                (!part.is_empty()).then(|| (self.shapes.of_part(&emitter.graph, &part), steps))
            };
            let parts: Vec<Option<(Shape, Vec<u32>)>> = self.groups.iter().map(part).collect();
            for (&start, &group) in cuts.iter().zip(&self.members) {
                if let Some((shape, steps)) = &parts[group] {
                    emitter.serial(*shape, steps.iter().map(|step| start + step))?;
                }
            }
        }
        emitter.set_in_order(true)
    }
}

/// By row: whether the slots of some operand or result stop being evenly spaced there.
fn breaks(graph: &Graph, starts: &[u32], steps: &[u32]) -> Vec<bool> {
    let (mut breaks, mut slots) = (vec![false; starts.len()], Vec::with_capacity(starts.len()));
    let mut follow = |value: &dyn Fn(u32) -> u32| {
        slots.clear();
        slots.extend(starts.iter().map_while(|&start| graph.slot(value(start))));
        for (broken, three) in breaks.iter_mut().skip(2).zip(slots.windows(3)) {
            *broken |= three[0] + three[2] != 2 * three[1];
        }
    };
    for &step in steps {
        follow(&|start| start + step);
        for (k, operand) in graph.operands(starts[0] + step).enumerate() {
            if !operand.is_constant() && (operand.is_import() || (operand.index() as u32) < starts[0]) {
                follow(&|start| graph.operand(start + step, k).index() as u32);
            }
        }
    }
    breaks
}

/// Emits some steps of trips that are alike. Long even stretches become maps of their own, which need no lists of slots.
fn rows(emitter: &mut Emitter<'_>, starts: &[u32], steps: &[u32], keeps_order: bool) -> Result<()> {
    if steps.is_empty() {
        return Ok(());
    }
    let (breaks, mut stretches, mut first) = (breaks(&emitter.graph, starts, steps), Vec::new(), 0);
    while first + SHORTEST_STRETCH <= starts.len() {
        let end = (first + 2..starts.len()).find(|&row| breaks[row]).unwrap_or(starts.len());
        if end - first >= SHORTEST_STRETCH {
            stretches.push(first..end);
        }
        first = if end - first >= SHORTEST_STRETCH { end } else { end - 1 };
    }
    if 2 * stretches.iter().map(Range::len).sum::<usize>() < starts.len() {
        stretches.clear();
    }
    let (mut others, mut done) = (Vec::new(), 0);
    for stretch in stretches {
        others.extend(&starts[done..stretch.start]);
        if keeps_order {
            emitter.rows(&std::mem::take(&mut others), steps)?;
        }
        done = stretch.end;
        emitter.rows(&starts[stretch], steps)?;
    }
    others.extend(&starts[done..]);
    emitter.rows(&others, steps)
}
