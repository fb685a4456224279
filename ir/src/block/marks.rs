//! A set of slots that is quick to empty.

use std::ops::Range;

pub(super) struct Marks {
    stamps: Vec<u8>,
    stamp: u8,
}

impl Default for Marks {
    fn default() -> Marks {
        Marks { stamps: Vec::new(), stamp: 1 }
    }
}

impl Marks {
    #[inline]
    pub fn cover(&mut self, slots: usize) {
        if self.stamps.len() < slots {
            self.stamps.resize(slots, 0);
        }
    }

    pub fn empty(&mut self) {
        if self.stamp == u8::MAX {
            self.stamps.fill(0);
            self.stamp = 0;
        }
        self.stamp += 1;
    }

    #[inline]
    pub fn set(&mut self, slots: Range<usize>, marked: bool) {
        let stamp = if marked { self.stamp } else { 0 };
        match &mut self.stamps[slots] {
            [one] => *one = stamp,
            many => many.fill(stamp),
        }
    }

    /// How many of the slots are marked.
    #[inline]
    pub fn count(&self, slots: Range<usize>) -> usize {
        match &self.stamps[slots] {
            [one] => usize::from(*one == self.stamp),
            many => many
                .chunks(128)
                .map(|chunk| usize::from(chunk.iter().map(|&stamp| u8::from(stamp == self.stamp)).sum::<u8>()))
                .sum(),
        }
    }
}
