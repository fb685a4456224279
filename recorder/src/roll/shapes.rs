//! The *shape* of a trip is its opcodes and their wiring. Of an operand from outside the trip, it says only whether that is
//! a constant. Shapes are compared exactly, and a hash only finds the candidates.

use super::graph::Graph;
use crate::trace::{Operation, Reference};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// The most operations in a trip, so that three operands and an opcode fit in a word.
pub(super) const LONGEST_TRIP: usize = (1 << POSITION_BITS) - 2;
const POSITION_BITS: u32 = 17;

/// Trips with the same number are alike.
pub(super) type Shape = u32;

#[derive(Default)]
pub(super) struct Shapes {
    numbers: FxHashMap<Box<[u64]>, Shape>,
    words: Vec<u64>,
    /// The shape met last, which the next trip most often has.
    last: (Vec<u64>, Shape),
}

/// `position` tells where in the trip an operation is, if it is.
#[inline(always)]
fn word(operation: &Operation, position: impl Fn(u32) -> Option<u32>) -> u64 {
    let wiring = |operand: Reference| {
        let source = if operand.is_outside() { None } else { position(operand.index() as u32) };
        let source = source.map_or(u32::from(operand.is_constant()), |position| position + 2);
        u64::from(source << 1 | u32::from(operand.is_active()))
    };
    operation
        .operands
        .iter()
        .fold(u64::from(operation.class.0 as u8), |word, &operand| word << (POSITION_BITS + 1) | wiring(operand))
}

impl Shapes {
    pub fn clear(&mut self) {
        *self = Shapes::default();
    }

    #[inline]
    pub fn of_trip(&mut self, graph: &Graph, trip: Range<u32>) -> Shape {
        let operations = &graph.operations[trip.start as usize..trip.end as usize];
        self.words.clear();
        self.words.extend(operations.iter().map(|operation| word(operation, |at| at.checked_sub(trip.start))));
        self.number()
    }

    /// For some operations of a trip, in rising order.
    pub fn of_part(&mut self, graph: &Graph, part: &[u32]) -> Shape {
        let position = |at: u32| part.binary_search(&at).ok().map(|position| position as u32);
        self.words.clear();
        self.words.extend(part.iter().map(|&at| word(&graph.operations[at as usize], position)));
        self.number()
    }

    #[inline]
    fn number(&mut self) -> Shape {
        if self.words.len() != self.last.0.len() || self.words.iter().zip(&self.last.0).any(|(a, b)| a != b) {
            let next = self.numbers.len() as Shape;
            self.last.1 = self.numbers.get(&self.words[..]).copied().unwrap_or_else(|| {
                self.numbers.insert(self.words[..].into(), next);
                next
            });
            std::mem::swap(&mut self.words, &mut self.last.0);
        }
        self.last.1
    }
}
