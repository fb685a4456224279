//! Recognises an operation that has been recorded before, with the same opcode and the same operands.
//! Using the earlier result changes no bit.

use crate::operation::{Key, Operation};
use crate::value::Id;

/// The most operations that are remembered, which keeps the table in the cache and the registers few.
const MOST_ENTRIES: usize = 1 << 14;

#[derive(Clone, Copy)]
struct Entry {
    operation: Operation,
    result: Id,
    repeated: bool,
    /// The entry that was repeated next. In a loop it will be again, which saves the search.
    successor: u16,
}

#[derive(Default)]
pub(super) struct Repeats {
    /// Oldest first.
    entries: Vec<Entry>,
    /// Open addressing: one more than the number of an entry, or 0.
    table: Vec<u16>,
    last_repeated: usize,
    expected: usize,
}

/// Word by word, since a vector load would wait for the words just stored.
#[inline(always)]
fn is_same(known: &Operation, other: &Operation) -> bool {
    let ([a, b, c], [x, y, z]) = (known.operands, other.operands);
    (known.key.0 ^ other.key.0) & Key::FORM | (a ^ x) | (b ^ y) | (c ^ z) == 0
}

#[inline(always)]
fn hash(operation: &Operation) -> usize {
    let mix = |hash: u64, word: &u64| (hash.rotate_left(26) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (operation.operands.iter().fold((operation.key.0 & Key::FORM) << 32, mix) >> 40) as usize
}

impl Repeats {
    /// The earlier result. If there is none, the operation is remembered with this one.
    #[inline(always)]
    pub fn find_or_insert(&mut self, operation: Operation, result: Id) -> Option<Id> {
        if !self.entries.get(self.expected).is_some_and(|entry| is_same(&entry.operation, &operation)) {
            if 4 * self.entries.len() >= self.table.len() {
                self.make_room();
            }
            let mask = self.table.len() - 1;
            let mut place = hash(&operation) & mask;
            let number = loop {
                let Some(number) = self.table[place].checked_sub(1) else {
                    self.entries.push(Entry { operation, result, repeated: false, successor: 0 });
                    self.table[place] = self.entries.len() as u16;
                    return None;
                };
                if is_same(&self.entries[usize::from(number)].operation, &operation) {
                    break number;
                }
                place = (place + 1) & mask;
            };
            (self.entries[self.last_repeated].successor, self.expected) = (number, number.into());
        }
        let entry = &mut self.entries[self.expected];
        (entry.repeated, self.last_repeated, self.expected) = (true, self.expected, entry.successor.into());
        Some(entry.result)
    }

    #[cold]
    fn make_room(&mut self) {
        if self.entries.len() >= MOST_ENTRIES {
            // The newest have not had their chance yet.
            let newest = self.entries[MOST_ENTRIES / 4 * 3].result;
            self.entries.retain_mut(|entry| std::mem::take(&mut entry.repeated) || entry.result >= newest);
            self.last_repeated = 0;
            self.entries.drain(..self.entries.len().saturating_sub(MOST_ENTRIES / 4 * 3));
        }
        let size = (4 * self.table.len()).clamp(256, 4 * MOST_ENTRIES);
        self.table.clear();
        self.table.resize(size, 0);
        self.entries.reserve_exact(size / 4 - self.entries.len());
        for (entry, number) in self.entries.iter().zip(1..) {
            let mut places = (hash(&entry.operation)..).map(|place| place & (size - 1));
            let place = places.find(|&place| self.table[place] == 0).expect("the table is mostly empty");
            self.table[place] = number;
        }
    }
}
