//! Recognises an operation that has been recorded before, with the same opcode and the same operands.
//! Using the earlier result changes no bit, and takes what a loop does not change out of the loop.

use crate::value::{Id, Var};
use advm_ir::elemental::{MAX_ARITY, Op};

/// The most operations that are remembered, which keeps the table in the cache and the registers few.
const MOST_ENTRIES: usize = 1 << 14;
/// A class that has been looked up in vain this often is left alone, until it is woken.
const PATIENCE: i32 = 1 << 12;
/// How many failures one success makes up for.
const REWARD: i32 = 8;

/// An opcode with a bit for each constant operand, and the operands' bits or identifiers.
#[derive(Clone, Copy)]
pub(super) struct Key(u16, [u64; MAX_ARITY]);

impl Key {
    #[inline(always)]
    pub fn new<const N: usize>(op: Op, operands: &[Var; N]) -> Key {
        let mut key = Key(op as u16, [0; MAX_ARITY]);
        for (k, operand) in operands.iter().enumerate() {
            let is_constant = operand.id == Id::CONSTANT;
            key.0 |= u16::from(is_constant) << (8 + k);
            key.1[k] = if is_constant { operand.value.to_bits() } else { operand.id.0 };
        }
        key
    }

    /// Word by word, since a vector load would wait for the words just stored.
    #[inline(always)]
    fn is(&self, other: &Key) -> bool {
        let ([a, b, c], [x, y, z]) = (self.1, other.1);
        u64::from(self.0 ^ other.0) | (a ^ x) | (b ^ y) | (c ^ z) == 0
    }

    #[inline(always)]
    fn hash(&self) -> usize {
        let mix = |hash: u64, word: &u64| (hash.rotate_left(26) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (self.1.iter().fold(u64::from(self.0) << 32, mix) >> 40) as usize
    }
}

#[derive(Clone, Copy)]
struct Entry {
    key: Key,
    result: Id,
    class: u32,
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
    /// By class: how many more look-ups may fail. Most classes never repeat, and so soon cost nothing.
    credits: Vec<i32>,
    last_repeated: usize,
    expected: usize,
}

impl Repeats {
    #[inline(always)]
    pub fn has_given_up(&self, class: usize) -> bool {
        self.credits.get(class).is_some_and(|&credit| credit <= 0)
    }

    /// A later part of the program may repeat itself where an earlier one did not.
    pub fn wake(&mut self) {
        self.credits.fill(PATIENCE);
    }

    /// The earlier result, if this is the repeat that was expected.
    #[inline(always)]
    pub fn foresee(&mut self, key: &Key, class: usize) -> Option<Id> {
        let entry = self.entries.get_mut(self.expected).filter(|entry| entry.key.is(key))?;
        (entry.repeated, self.last_repeated, self.expected) = (true, self.expected, entry.successor.into());
        for class in [class, entry.class as usize] {
            self.credits.get_mut(class).into_iter().for_each(|credit| *credit = (*credit + REWARD).min(PATIENCE));
        }
        Some(entry.result)
    }

    /// The earlier result. If there is none, the next [`Repeats::insert`] may use the place that this returns.
    #[inline(always)]
    pub fn find(&mut self, key: &Key, class: usize) -> Result<Id, usize> {
        if 4 * self.entries.len() >= self.table.len() || class >= self.credits.len() {
            self.make_room(class);
        }
        let mask = self.table.len() - 1;
        let mut place = key.hash() & mask;
        while let Some(number) = self.table[place].checked_sub(1) {
            if self.entries[usize::from(number)].key.is(key) {
                self.entries[self.last_repeated].successor = number;
                self.expected = number.into();
                return Ok(self.foresee(key, class).expect("it is the one expected"));
            }
            place = (place + 1) & mask;
        }
        self.credits[class] -= 1;
        Err(place)
    }

    #[inline(always)]
    pub fn insert(&mut self, place: usize, key: Key, class: usize, result: Id) {
        self.entries.push(Entry { key, result, class: class as u32, repeated: false, successor: 0 });
        self.table[place] = self.entries.len() as u16;
    }

    #[cold]
    fn make_room(&mut self, class: usize) {
        self.credits.resize(self.credits.len().max(class + 1), PATIENCE);
        if 4 * self.entries.len() < self.table.len() {
            return;
        }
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
        for (entry, number) in self.entries.iter().zip(1..) {
            let mut places = (entry.key.hash()..).map(|place| place & (size - 1));
            let place = places.find(|&place| self.table[place] == 0).expect("the table is mostly empty");
            self.table[place] = number;
        }
    }
}
