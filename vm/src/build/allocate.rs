//! Slots for values: the inputs, then the ring, then registers that are reused after their last use.
//!
//! Registers come in lines of one vector. A *run*, which is the result of a map in all its rows, takes whole
//! lines, lowest first, which keeps it aligned and the slot file small. Single values share lines that are set aside for them.

use advm_ir::kernel::LANES;

const LINE: u32 = LANES as u32;
/// In place of a count, for a line of single values.
const SHARED: u8 = u8::MAX;
/// How many free lines a search looks at before it takes new ones.
const SEARCH: usize = 4096;

pub struct Allocator {
    ring: std::ops::Range<u32>,
    next_in_ring: u32,
    /// How many values of runs are alive in each line.
    lines: Vec<u8>,
    /// A bit for each line that is free.
    free_lines: Vec<u64>,
    /// No word of `free_lines` below this one has a bit set.
    lowest_word: usize,
    /// In shared lines, the one freed last on top.
    free_slots: Vec<u32>,
    /// One more than the highest slot given out.
    pub slots: u32,
    /// The first so many slots are never free.
    pub pinned: u32,
}

impl Allocator {
    /// All inputs start alive.
    pub fn new(inputs: u32, ring: u32, has_runs: bool) -> Allocator {
        let slots = inputs + ring;
        let mut lines = vec![LINE as u8; if has_runs { inputs / LINE } else { 0 } as usize];
        lines.resize(slots.div_ceil(LINE) as usize, SHARED);
        let (free_lines, free_slots) =
            (vec![0; lines.len().div_ceil(64)], (slots..slots.next_multiple_of(LINE)).rev().collect());
        Allocator {
            ring: inputs..slots,
            next_in_ring: inputs,
            lines,
            free_lines,
            lowest_word: 0,
            free_slots,
            slots,
            pinned: 0,
        }
    }

    /// A value is brief if its last use is at most as many operations away as the ring has slots.
    #[inline(always)]
    pub fn single(&mut self, is_brief: bool) -> u32 {
        if !is_brief || self.ring.is_empty() {
            return self.register();
        }
        let slot = self.next_in_ring;
        self.next_in_ring = if slot + 1 == self.ring.end { self.ring.start } else { slot + 1 };
        slot
    }

    #[inline]
    pub fn register(&mut self) -> u32 {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            let line = self.take_lines(1);
            self.lines[line] = SHARED;
            let first = line as u32 * LINE;
            self.free_slots.extend((first + 1..first + LINE).rev());
            first
        });
        self.slots = self.slots.max(slot + 1);
        slot
    }

    /// The first of `len` slots side by side.
    pub fn run(&mut self, len: u32) -> u32 {
        let count = len.div_ceil(LINE) as usize;
        let first = self.take_lines(count);
        self.lines[first..][..count].fill(LINE as u8);
        self.lines[first + count - 1] = ((len - 1) % LINE + 1) as u8;
        self.slots = self.slots.max(first as u32 * LINE + len);
        first as u32 * LINE
    }

    #[inline(always)]
    pub fn release(&mut self, slot: u32) {
        let line = (slot / LINE) as usize;
        match self.lines[line] {
            _ if slot < self.pinned => {}
            SHARED if self.ring.contains(&slot) => {}
            SHARED => self.free_slots.push(slot),
            1 => {
                self.lines[line] = 0;
                self.free_lines[line / 64] |= 1 << (line % 64);
                self.lowest_word = self.lowest_word.min(line / 64);
            }
            _ => self.lines[line] -= 1,
        }
    }

    pub fn release_run(&mut self, first: u32, len: u32) {
        let lines = (first / LINE) as usize..(first + len).div_ceil(LINE) as usize;
        self.lowest_word = self.lowest_word.min(lines.start / 64);
        self.lines[lines.clone()].fill(0);
        lines.for_each(|line| self.free_lines[line / 64] |= 1 << (line % 64));
    }

    fn take_lines(&mut self, count: usize) -> usize {
        let first = self.find_lines(count);
        self.lines.resize(self.lines.len().max(first + count), 0);
        self.free_lines.resize(self.lines.len().div_ceil(64), 0);
        (first..first + count).for_each(|line| self.free_lines[line / 64] &= !(1 << (line % 64)));
        first
    }

    /// The lowest stretch of free lines that is long enough, or that reaches the end.
    fn find_lines(&mut self, count: usize) -> usize {
        while self.free_lines.get(self.lowest_word) == Some(&0) {
            self.lowest_word += 1;
        }
        let mut stretch = 0..0;
        let mut effort = 0;
        for (number, &word) in self.free_lines.iter().enumerate().skip(self.lowest_word) {
            let mut bits = word;
            while bits != 0 {
                let skipped = bits.trailing_zeros();
                let (start, len) = (number * 64 + skipped as usize, (bits >> skipped).trailing_ones());
                stretch = if stretch.end == start { stretch.start } else { start }..start + len as usize;
                if stretch.len() >= count {
                    return stretch.start;
                }
                bits &= u64::MAX.checked_shl(skipped + len).unwrap_or(0);
                effort += 1;
            }
            effort += 1;
            if effort > SEARCH {
                // Gives up on the scraps down here, until something else among them is freed.
                self.lowest_word = number;
                break;
            }
        }
        if stretch.end == self.lines.len() { stretch.start } else { self.lines.len() }
    }
}
