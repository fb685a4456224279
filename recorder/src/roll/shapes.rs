//! The *shape* of a trip is its opcodes and their wiring. Of an operand from outside the trip, it says only whether that is
//! a constant and whether it has a derivative. Shapes are compared exactly, and a hash only finds the candidates.

use super::writer::Stretch;
use crate::operation::{Demand, Key, Operation, Pattern, WORDS, words};
use advm_vm::internal::LONGEST_KERNEL;
use rustc_hash::FxHashMap;
use std::cell::OnceCell;
use std::ops::{BitOrAssign, Range};

/// The table is emptied once its shapes have this many steps.
const MOST_STEPS: usize = 1 << 16;

/// Some steps of a trip.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Steps([u64; LONGEST_KERNEL / 64]);

impl BitOrAssign<&Steps> for Steps {
    #[inline(always)]
    fn bitor_assign(&mut self, other: &Steps) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own |= other);
    }
}

impl Steps {
    #[inline(always)]
    pub fn has(&self, step: usize) -> bool {
        self.0[step / 64] >> (step % 64) & 1 != 0
    }

    /// How many are not among the others.
    #[inline]
    pub fn beyond(&self, others: &Steps) -> usize {
        let extra = self.0.iter().zip(&others.0).map(|(own, other)| own & !other);
        if extra.clone().fold(0, |all, bits| all | bits) == 0 {
            0
        } else {
            extra.map(|bits| bits.count_ones() as usize).sum()
        }
    }
}

pub(super) struct Shape {
    pattern: Pattern,
    /// The number of the pattern's first operation.
    first: u64,
    /// The words that name a value from outside the trip.
    pub outer: Vec<usize>,
    reaches: OnceCell<Vec<Steps>>,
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
        Shape { pattern, first, outer, reaches: OnceCell::new() }
    }

    pub fn operations(&self) -> &[Operation] {
        &self.pattern.operations
    }

    /// For a trip of the same length.
    #[inline(always)]
    fn fits(&self, trip: &[Operation], first: u64) -> bool {
        let ((keys, operands), own) = (self.pattern.difference(trip, first.wrapping_sub(self.first)), words(trip));
        let is_outer = |&word: &usize| (own[word] >> 1).wrapping_sub(first) >= trip.len() as u64;
        keys & Key::FORM | operands == 0 && self.outer.iter().all(is_outer)
    }

    /// For each outer word: the steps that depend on it.
    pub fn reaches(&self) -> &[Steps] {
        self.reaches.get_or_init(|| {
            let mut reaches = vec![Steps::default(); self.operations().len()];
            for (at, operation) in self.operations().iter().enumerate().rev() {
                reaches[at].0[at / 64] |= 1 << (at % 64);
                let own = reaches[at];
                let places = operation.ids().map(|(_, id)| id.number().wrapping_sub(self.first));
                places.filter(|&place| place < at as u64).for_each(|place| reaches[place as usize] |= &own);
            }
            self.outer.iter().map(|word| reaches[word / WORDS]).collect()
        })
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
            if self.list.get(known as usize).is_some_and(|shape| shape.fits(operations, first)) {
                return known;
            }
        }
        self.look_up(stretch, trip)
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
