//! A set of slots that is quick to empty.

use super::Slots;

pub(super) struct Marks {
    stamps: Vec<u8>,
    stamp: u8,
    added: Vec<u32>,
}

impl Default for Marks {
    fn default() -> Marks {
        Marks { stamps: Vec::new(), stamp: 1, added: Vec::new() }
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
    pub fn set(&mut self, slots: Slots<'_>, rows: usize, marked: bool) {
        let (stamps, stamp) = (&mut self.stamps[..], if marked { self.stamp } else { 0 });
        match slots.as_range(rows) {
            Some(range) => stamps[range].fill(stamp),
            None => slots.each(rows, |slot| stamps[slot] = stamp),
        }
    }

    /// How many of the slots are marked.
    #[inline]
    pub fn count(&self, slots: Slots<'_>, rows: usize) -> usize {
        let (is_marked, mut count) = (|stamp: &u8| u8::from(*stamp == self.stamp), 0);
        match slots.as_range(rows) {
            Some(range) => self.stamps[range]
                .chunks(128)
                .for_each(|own| count += usize::from(own.iter().map(is_marked).sum::<u8>())),
            None => slots.each(rows, |slot| count += usize::from(is_marked(&self.stamps[slot]))),
        }
        count
    }

    /// Marks the slots, and returns those that were not marked yet.
    pub fn add(&mut self, slots: Slots<'_>, rows: usize) -> &[u32] {
        let range = slots.as_range(rows);
        if range.as_ref().is_some_and(|range| self.count(slots, rows) == range.len()) {
            return &[];
        }
        let rows = range.map_or(rows, |range| range.len());
        self.added.resize(self.added.len().max(rows), 0);
        let (stamps, stamp, added, mut count) = (&mut self.stamps[..], self.stamp, &mut self.added[..], 0);
        // Without a branch, which scattered slots would take at random.
        slots.each(rows, |slot| {
            added[count] = slot as u32;
            count += usize::from(std::mem::replace(&mut stamps[slot], stamp) != stamp);
        });
        &added[..count]
    }
}
