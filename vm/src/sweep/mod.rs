//! The forward and the reverse sweep over a block, which follow its scripts.
//!
//! A slot file holds `lanes` numbers for each slot, in one plane, or in two for dual numbers. A
//! block's frame of saved slopes is laid out alike. With one lane the kernels vectorise along a
//! run; with more, `lanes` is a multiple of the vector width and they vectorise across lanes too.

mod forward;
mod lanes;
mod list;
mod push;
mod reverse;
mod sums;

pub(crate) use list::{add_to_list, read_list};

use crate::code::script::{Address, Closing, Script, Space, Step, UNSAVED, part, scratch_row};
use crate::code::{Block, Operand};
use crate::elemental::MAX_ARITY;
use crate::kernel::{CODE_AHEAD, Files, Kernels, Memory, Scattered, Tiles, prefetch, prefetch_head};
use crate::real::WIDTH;
use std::marker::PhantomData;
use std::ops::Range;

/// How many numbers stand for one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Width {
    pub lanes: usize,
    /// 1, or 2 for dual numbers.
    pub planes: usize,
}

impl Width {
    pub const SCALAR: Width = Width { lanes: 1, planes: 1 };

    #[inline]
    pub fn words(self, values: usize) -> usize {
        values * self.lanes * self.planes
    }

    /// The scratch memory for sweeping runs up to a length.
    #[inline]
    pub fn scratch_words(self, longest: usize) -> usize {
        if longest == 0 { 0 } else { self.words(scratch_row(MAX_ARITY, longest)) }
    }
}

/// A node that a sweep has reached: the number of its task, and of its instruction.
type Reached = Option<(usize, u32)>;

/// One block with the memory that it is swept over. Its methods take parts of that block's scripts.
pub(crate) struct Sweep<'a> {
    block: &'a Block,
    kernels: &'static Kernels,
    tiles: &'static Tiles,
    memory: Memory,
    planes: usize,
    slot_plane: usize,
    frame_plane: usize,
    borrows: PhantomData<&'a mut [f64]>,
}

impl<'a> Sweep<'a> {
    /// Checks the sizes that, with the block's validity, make every access of a sweep sound.
    #[inline(always)]
    pub fn new(
        block: &'a Block,
        kernels: &'static Kernels,
        width: Width,
        slots: &'a mut [f64],
        frame: Option<&'a mut [f64]>,
        scratch: &'a mut [f64],
    ) -> Sweep<'a> {
        let Width { lanes, planes } = width;
        let (summary, dual) = (&block.summary, planes == 2);
        let (slot_plane, frame_plane) = (slots.len() >> u32::from(dual), summary.frame as usize * lanes);
        let overhang = if summary.longest > 0 { WIDTH } else { 0 };
        let scratch_words = width.scratch_words(summary.longest as usize);
        assert!(lanes == 1 || (lanes > 0 && lanes % WIDTH == 0));
        assert!(slot_plane >= summary.slots as usize * lanes + overhang && scratch.len() >= scratch_words);
        assert!(frame.as_ref().is_none_or(|frame| frame.len() == frame_plane * planes));
        let saved_below = if frame.is_some() { UNSAVED } else { 0 };
        let (slots, scratch, constants) =
            (slots.as_mut_ptr(), scratch.as_mut_ptr(), block.constants.as_ptr().cast_mut());
        let frame = frame.map_or(std::ptr::null_mut(), <[f64]>::as_mut_ptr);
        let second = |start: *mut f64, plane: usize| start.wrapping_add(plane);
        let bases = [
            [slots, frame, scratch, constants],
            [second(slots, slot_plane), second(frame, frame_plane), second(scratch, scratch_words / 2), constants],
        ];
        let (tiles, memory) =
            (&kernels.tiles[usize::from(lanes > 1)][usize::from(dual)], Memory { bases, lanes, saved_below });
        Sweep { block, kernels, tiles, memory, planes, slot_plane, frame_plane, borrows: PhantomData }
    }

    #[inline(always)]
    fn lanes(&self) -> usize {
        self.memory.lanes
    }

    #[inline(always)]
    fn saves(&self) -> bool {
        self.memory.saved_below != 0
    }

    #[inline(always)]
    fn at(&self, space: Space, at: u32, plane: usize) -> *mut f64 {
        self.memory.pointer(Address::new(space, at), plane)
    }

    #[inline(always)]
    fn slot(&self, slot: u32, plane: usize) -> *mut f64 {
        self.at(Space::Slots, slot, plane)
    }

    /// A block with few tasks is small, or has long streams that the processor follows by itself.
    #[inline(always)]
    fn prefetch(&self, script: &Script, forwards: bool) {
        if script.tasks.len() > 16 {
            prefetch_head(&script.tasks, true);
            prefetch_head(&script.steps, true);
            prefetch_head(&script.closings, true);
            prefetch_head(&script.sums, true);
            prefetch_head(&self.block.singles, forwards);
            prefetch_head(&self.block.constants, forwards);
            prefetch_head(&self.block.indices, forwards);
        }
    }

    fn row(&self, number: usize) -> u32 {
        scratch_row(number, self.block.summary.longest as usize) as u32
    }

    #[inline(always)]
    fn files(&self, saved: u32) -> Files {
        Files {
            slots: self.slot(0, 0),
            constants: self.at(Space::Constants, 0, 0),
            slopes: self.at(Space::Frame, saved, 0),
            slot_plane: self.slot_plane,
            slope_plane: self.frame_plane,
        }
    }

    /// # Safety
    /// The addresses are valid for the block, for `len` elements.
    #[inline(always)]
    unsafe fn run_steps(&self, steps: &[Step], len: u32) {
        // SAFETY: `Sweep::new` checked the files against the block, with room for whole vectors.
        unsafe { self.tiles.run(&self.memory, steps, len as usize * self.lanes()) }
    }

    #[inline(always)]
    fn chain(&self, script: &Script, len: u32, steps: &Range<u32>, closings: &Range<u32>) {
        if steps.start < steps.end {
            let first = script.steps.as_ptr().wrapping_add(steps.start as usize);
            (0..3).for_each(|line| prefetch(first, CODE_AHEAD + 64 * line));
            // SAFETY: a script holds only addresses of its block.
            unsafe { self.run_steps(part(&script.steps, steps), len) };
        }
        for closing in part(&script.closings, closings) {
            prefetch(closing, CODE_AHEAD);
            let closing = *closing;
            match (self.lanes(), self.planes) {
                (1, 1) => self.close(closing, len, 0, 0, 1),
                _ => self.close_all(closing, len),
            }
        }
    }

    #[inline(never)]
    fn close_all(&self, closing: Closing, len: u32) {
        for plane in 0..self.planes {
            (0..self.lanes()).for_each(|lane| self.close(closing, len, plane, lane, self.lanes()));
        }
    }

    #[inline(always)]
    fn close(&self, closing: Closing, len: u32, plane: usize, lane: usize, lanes: usize) {
        // SAFETY: a script holds only addresses of its block, and the chain has filled the partial sums that it uses.
        unsafe {
            match closing {
                Closing::Save { .. } if !self.saves() => {}
                Closing::Save { value, at } => {
                    let is_zero = plane == 1 && !value.is_active();
                    *self.at(Space::Frame, at, plane).add(lane) =
                        if is_zero { 0.0 } else { *self.slot(value.at(), plane).add(lane) };
                }
                Closing::Total { partials, slot } => {
                    let partials = self.at(Space::Scratch, partials, plane).add(lane);
                    let p = |i: usize| if lanes == 1 || i < len as usize { *partials.add(i * lanes) } else { 0.0 };
                    *self.slot(slot, plane).add(lane) +=
                        ((p(0) + p(4)) + (p(2) + p(6))) + ((p(1) + p(5)) + (p(3) + p(7)));
                }
                Closing::Move { from, to } => {
                    let weight = self.slot(from, plane).add(lane).replace(0.0);
                    to.into_iter().for_each(|to| *self.slot(to, plane).add(lane) += weight);
                }
            }
        }
    }

    #[inline(always)]
    fn scattered(&self, operand: Operand, len: u32) -> Scattered<'a> {
        match operand {
            Operand::Slots { first, stride } => Scattered::Strided { first, stride, len: len as usize },
            Operand::Gather(first) => Scattered::Listed(part(&self.block.indices, &(first..first + len))),
            Operand::Constant(_) | Operand::Constants(_) => unreachable!("a constant has no slot"),
        }
    }

    /// Copies one plane of an operand's slots into a row of scratch memory.
    #[inline]
    fn gather(&self, from: Operand, len: u32, plane: usize, row: u32) -> *mut f64 {
        let (lanes, file, row) = (self.lanes(), self.slot(0, plane), self.at(Space::Scratch, row, plane));
        // SAFETY: validation keeps the operand in range, and a row holds the longest run.
        unsafe {
            if lanes == 1 {
                (self.kernels.gather)(row, file, self.scattered(from, len));
            } else {
                let copy =
                    |i: usize, slot: usize| row.add(i * lanes).copy_from_nonoverlapping(file.add(slot * lanes), lanes);
                self.scattered(from, len).for_each(copy);
            }
        }
        row
    }
}
