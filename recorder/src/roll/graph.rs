//! The live operations of one window, with the uses and the slots of their values. Values are numbered with the operations
//! first, and then the imports.

use super::liveness::{Boundary, LIVE, USEFUL};
use crate::trace::{Operation, Reference, Window};
use advm_vm::internal::prefer_huge_pages;

/// Marks a value that has no slot yet. The rest of its entry is then its last use.
const UNPLACED: u32 = 1 << 31;
/// A last use that is beyond the window.
const LATER: u32 = UNPLACED - 1;

#[derive(Default)]
pub(super) struct Graph {
    /// An operand is marked as active just if it is differentiated.
    pub operations: Vec<Operation>,
    pub constants: Vec<f64>,
    /// By value: how often it is still to be read. What later windows need has one use more.
    pub uses: Vec<u32>,
    places: Vec<u32>,
    /// The values of the boundary's exports.
    pub exports: Vec<u32>,
}

impl Graph {
    /// Takes the operations of a window that has its flags.
    pub fn load(&mut self, window: &mut Window, boundary: &Boundary) {
        (self.operations, self.constants) =
            (std::mem::take(&mut window.operations), std::mem::take(&mut window.constants));
        let flags = &window.flags[..self.operations.len()];
        let live = flags.iter().filter(|&&flags| flags & LIVE != 0).count();
        let (mut numbers, count) = (Vec::new(), live + window.imports.len());
        if live < flags.len() {
            numbers.extend(
                flags.iter().scan(0, |next, &flags| Some(std::mem::replace(next, *next + u32::from(flags & LIVE)))),
            );
        }
        let number = |index: usize| numbers.get(index).map_or(index as u32, |&number| number);
        for list in [&mut self.uses, &mut self.places].into_iter().filter(|list| list.capacity() < count) {
            *list = Vec::with_capacity(count + count / 8);
            prefer_huge_pages(list.as_ptr(), list.capacity());
        }
        self.uses.clear();
        self.uses.resize(count, 0);
        self.places.clear();
        self.places.resize(count, UNPLACED);
        let (operations, uses, places) = (&mut self.operations[..], &mut self.uses[..], &mut self.places[..count]);
        for (next, (at, &flags)) in flags.iter().enumerate().filter(|(_, flags)| *flags & LIVE != 0).enumerate() {
            let Operation { class, operands: [a, b, c] } = operations[at];
            let differentiated = if flags & USEFUL == 0 { 0 } else { class.traits().0 };
            let mut renumber = |operand: Reference, k: u8| {
                if operand.is_constant() {
                    return operand;
                }
                let value = if operand.is_import() { (live + operand.index()) as u32 } else { number(operand.index()) };
                uses[value as usize] += 1;
                places[value as usize] = UNPLACED | next as u32;
                operand.with_index(value).active_if(differentiated >> k & 1 != 0)
            };
            operations[next] = Operation { class, operands: [renumber(a, 0), renumber(b, 1), renumber(c, 2)] };
        }
        self.operations.truncate(live);
        self.exports.clear();
        self.exports.extend(boundary.exports.iter().map(|export| number(export.index as usize)));
        for &value in &self.exports {
            self.uses[value as usize] += 1;
            self.places[value as usize] = UNPLACED | LATER;
        }
        self.uses[live..].iter_mut().for_each(|uses| *uses += 1);
        boundary.last_uses.iter().for_each(|&import| self.uses[live + import as usize] -= 1);
    }

    #[inline]
    pub fn slot(&self, value: u32) -> Option<u32> {
        Some(self.places[value as usize]).filter(|place| place & UNPLACED == 0)
    }

    #[inline]
    pub fn place(&mut self, value: u32, slot: u32) {
        self.places[value as usize] = slot;
    }

    /// For a value that has no slot yet. It is 0 if nothing uses the value.
    #[inline]
    pub fn last_use(&self, value: u32) -> u32 {
        self.places[value as usize] & !UNPLACED
    }

    /// The operands that an operation has.
    #[inline]
    pub fn operands(&self, at: u32) -> impl Iterator<Item = Reference> + use<> {
        self.operations[at as usize].operands.into_iter().take_while(|&operand| operand != Reference::UNUSED)
    }

    #[inline]
    pub fn operand(&self, at: u32, k: usize) -> Reference {
        self.operations[at as usize].operands[k]
    }

    #[inline]
    pub fn cost(&self, at: u32) -> u32 {
        self.operations[at as usize].class.op().cost()
    }
}
