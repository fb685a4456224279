//! The *shape* of a trip is its opcodes and their wiring. Of an operand from outside the trip, it says only whether that is
//! a constant and whether it has a derivative. Shapes are compared exactly, and a hash only finds the candidates.

use super::writer::Stretch;
use crate::operation::{Demand, Key, Operation, Pattern, WORDS, words};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// The table is emptied once its shapes have this many steps.
const MOST_STEPS: usize = 1 << 16;

pub(super) struct Shape {
    pattern: Pattern,
    /// The number of the pattern's first operation.
    first: u64,
    /// The words that name a value from outside the trip.
    pub outer: Vec<usize>,
    /// Whether some trip with the shape has had other sites.
    pub sites_vary: bool,
}

impl Shape {
    fn new(trip: &[Operation], first: u64) -> Shape {
        let (mut pattern, mut outer) = (Pattern::new(trip), Vec::new());
        for (at, k) in (0..trip.len()).flat_map(|at| (0..WORDS - 1).map(move |k| (at, k))) {
            let (word, place) = (WORDS * at + 1 + k, trip[at].id(k).map(|id| id.number().wrapping_sub(first)));
            let demand = match place {
                None => Demand::Nothing,
                Some(place) if place < trip.len() as u64 => Demand::Moved,
                Some(_) => Demand::Activity,
            };
            pattern.set_demand(word, demand);
            outer.extend((demand == Demand::Activity).then_some(word));
        }
        Shape { pattern, first, outer, sites_vary: false }
    }

    pub fn operations(&self) -> &[Operation] {
        &self.pattern.operations
    }

    /// The step that an operand is, if it is one of the trip.
    pub fn source(&self, step: usize, operand: usize) -> Option<usize> {
        let place = self.operations()[step].id(operand)?.number().wrapping_sub(self.first);
        (place < step as u64).then_some(place as usize)
    }

    /// For a trip of the same length: nothing unless it has the shape, and otherwise whether it has other sites.
    #[inline(always)]
    fn compare(&self, trip: &[Operation], first: u64) -> Option<bool> {
        let ((keys, operands), own) = (self.pattern.difference(trip, first.wrapping_sub(self.first)), words(trip));
        let is_outer = |&word: &usize| (own[word] >> 1).wrapping_sub(first) >= trip.len() as u64;
        (keys & Key::FORM | operands == 0 && self.outer.iter().all(is_outer)).then_some(keys != 0)
    }
}

/// Trips with the same number are alike.
#[derive(Default)]
pub(super) struct Shapes {
    pub list: Vec<Shape>,
    numbers: FxHashMap<Box<[u64]>, u32>,
    parts: FxHashMap<Box<[u64]>, u32>,
    words: Vec<u64>,
    /// By length: the shapes met last, which the next trip most often has.
    recent: Vec<[u32; 2]>,
    steps: usize,
}

/// `step` tells which step of the trip the operation at some place is, if it is one.
#[inline(always)]
fn word(stretch: Stretch<'_>, at: u32, step: impl Fn(u32) -> Option<u32>) -> u64 {
    let operation = &stretch.operations[at as usize];
    (0..WORDS - 1).fold(operation.key.0 & Key::FORM, |word, k| {
        let source = stretch.source(at, k).and_then(&step).map_or(0, |step| step + 1);
        word << 16 | u64::from(source) << 1 | operation.id(k).map_or(0, |id| id.is_active().into())
    })
}

/// The number of some words, and whether it is new.
fn number(numbers: &mut FxHashMap<Box<[u64]>, u32>, words: &[u64]) -> (u32, bool) {
    let next = numbers.len() as u32;
    let number = numbers.get(words).copied().unwrap_or_else(|| *numbers.entry(words.into()).or_insert(next));
    (number, number == next)
}

impl Shapes {
    /// No earlier number holds after this.
    pub fn trim(&mut self) {
        if self.steps > MOST_STEPS {
            *self = Shapes::default();
        }
    }

    #[inline(always)]
    pub fn of_trip(&mut self, stretch: Stretch<'_>, trip: Range<u32>) -> u32 {
        let (operations, first) =
            (&stretch.operations[trip.start as usize..trip.end as usize], stretch.number(trip.start));
        for &known in self.recent.get(trip.len()).into_iter().flatten() {
            if let Some(shape) = self.list.get_mut(known as usize)
                && let Some(has_other_sites) = shape.compare(operations, first)
            {
                shape.sites_vary |= has_other_sites;
                return known;
            }
        }
        self.look_up(stretch, trip)
    }

    /// How many of the first trips between some cuts have a shape, and are `admitted` with their words.
    #[inline(always)]
    pub fn streak(
        &mut self,
        number: u32,
        stretch: Stretch<'_>,
        cuts: &[u32],
        admitted: impl Fn(&Shape, &[u64]) -> bool,
    ) -> usize {
        let (shape, mut count, mut sites_vary) = (&self.list[number as usize], 0, false);
        for trip in cuts.windows(2) {
            let operations = &stretch.operations[trip[0] as usize..trip[1] as usize];
            if operations.len() != shape.operations().len() {
                break;
            }
            match shape.compare(operations, stretch.number(trip[0])) {
                Some(has_other_sites) if admitted(shape, words(operations)) => sites_vary |= has_other_sites,
                _ => break,
            }
            count += 1;
        }
        self.list[number as usize].sites_vary |= sites_vary;
        count
    }

    #[inline(never)]
    fn look_up(&mut self, stretch: Stretch<'_>, trip: Range<u32>) -> u32 {
        self.words.clear();
        self.words.extend(trip.clone().map(|at| word(stretch, at, |source| source.checked_sub(trip.start))));
        let (number, is_new) = number(&mut self.numbers, &self.words);
        if is_new {
            self.list.push(Shape::new(
                &stretch.operations[trip.start as usize..trip.end as usize],
                stretch.number(trip.start),
            ));
            self.steps += trip.len();
        }
        let (shape, operations) = (&mut self.list[number as usize], &stretch.operations[trip.start as usize..]);
        shape.sites_vary |= shape.operations().iter().zip(operations).any(|(known, own)| known.key != own.key);
        self.recent.resize(self.recent.len().max(trip.len() + 1), [u32::MAX; 2]);
        self.recent[trip.len()] = [number, self.recent[trip.len()][0]];
        number
    }

    /// For some operations of a trip, in rising order. The numbers are not those of whole trips.
    pub fn of_part(&mut self, stretch: Stretch<'_>, part: &[u32]) -> u32 {
        let step = |at: u32| part.binary_search(&at).ok().map(|step| step as u32);
        self.words.clear();
        self.words.extend(part.iter().map(|&at| word(stretch, at, step)));
        let (number, is_new) = number(&mut self.parts, &self.words);
        self.steps += if is_new { part.len() } else { 0 };
        number
    }
}
