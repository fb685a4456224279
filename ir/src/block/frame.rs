//! Gives each map its place in the block's frame. Maps that read the same unchanged slots share one copy of them, so a
//! coefficient that a loop uses again and again takes room once in each block.

use super::{MapView, Slots, span};
use crate::derive::{Form, Kept};
use crate::kernel::LANES;
use hashbrown::HashMap;
use std::ops::Range;

/// In numbers: what the narrowest vector takes.
const ALIGNMENT: u32 = 4;

/// For one choice of what is kept.
#[derive(Default)]
struct Frame {
    end: u32,
    /// What no two maps can share.
    own: u32,
    copies: Vec<u32>,
    /// By first slot, rows and further slots: where the copy is, and when it was made.
    made: HashMap<(u32, u16, u8), (u32, u64)>,
}

#[derive(Default)]
pub(super) struct Frames {
    frames: [Frame; 2],
    /// When each line of slots was last written.
    written: Vec<u64>,
    clock: u64,
}

fn lines(slots: Range<usize>) -> Range<usize> {
    slots.start / LANES..slots.end.div_ceil(LANES)
}

impl Frame {
    fn take(&mut self, words: u32, aligned: bool) -> u32 {
        let start = if aligned && words > 0 { self.end.next_multiple_of(ALIGNMENT) } else { self.end };
        self.end = start + words;
        start
    }

    fn place(&mut self, view: MapView<'_>, kept: &Kept, in_lanes: bool, written: &[u64], now: u64) -> u32 {
        let rows = view.map.rows;
        let padded = if in_lanes { view.rows().next_multiple_of(LANES) } else { view.rows() } as u32;
        self.end += kept.header;
        self.own += kept.header + padded * kept.saved;
        let start = self.take(padded * kept.saved, in_lanes);
        for &(base, further) in &kept.copies {
            let (first, len) = (view.base(base), u32::from(rows) + u32::from(further));
            let is_current =
                |&&(_, time): &&(u32, u64)| written[lines(span(first, len))].iter().all(|&written| written < time);
            let at =
                self.made.get(&(first, rows, further)).filter(is_current).map(|copy| copy.0).unwrap_or_else(|| {
                    let at = self.take(padded + u32::from(further), true);
                    self.made.insert((first, rows, further), (at, now));
                    at
                });
            self.copies.push(at);
        }
        start
    }
}

impl Frames {
    pub fn cover(&mut self, slots: usize) {
        self.written.resize(self.written.len().max(slots.div_ceil(LANES)), 0);
    }

    /// Where the map's rows start in each frame, and where its copies are listed.
    pub fn place(&mut self, view: MapView<'_>, form: &Form) -> [[u32; 2]; 2] {
        self.clock += 1;
        let copies = self.frames.each_ref().map(|frame| frame.copies.len() as u32);
        let starts = [0, 1]
            .map(|keep| self.frames[keep].place(view, &form.kept[keep], form.in_lanes, &self.written, self.clock));
        [starts, copies]
    }

    /// Returns the lowest of the slots.
    pub fn write(&mut self, slots: Slots<'_>, rows: usize) -> u32 {
        let (written, now, mut lowest) = (&mut self.written[..], self.clock, u32::MAX);
        match slots.as_range(rows) {
            Some(range) if range.is_empty() => {}
            Some(range) => {
                lowest = range.start as u32;
                written[lines(range)].fill(now);
            }
            None => slots.each(rows, |slot| (written[slot / LANES], lowest) = (now, lowest.min(slot as u32))),
        }
        lowest
    }

    pub fn words(&self) -> [u32; 2] {
        self.frames.each_ref().map(|frame| frame.end)
    }

    pub fn own_words(&self) -> u32 {
        self.frames[0].own
    }

    /// Starts the next block, and returns the copies of this one.
    pub fn finish(&mut self) -> [Vec<u32>; 2] {
        self.frames.each_mut().map(|frame| {
            (frame.end, frame.own) = (0, 0);
            frame.made.clear();
            std::mem::take(&mut frame.copies)
        })
    }
}
