//! The forward and the reverse sweep over the instructions of a block.
//!
//! A slot file holds `lanes` numbers for each slot, in one plane, or in two for dual numbers. A
//! block's frame of saved slopes is laid out alike. With one lane the kernels vectorise along a
//! run; with more, `lanes` is a multiple of the vector width and they vectorise across lanes too.

mod forward;
mod list;
mod push;
mod reverse;

pub(crate) use list::{add_to_list, read_list};

use crate::code::{Block, Operand};
use crate::elemental::MAX_ARITY;
use crate::kernel::{Kernels, Stream};
use crate::real::{Target, WIDTH};
use fearless_simd::Simd;
use std::marker::PhantomData;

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
    pub fn scratch_words(self, longest: usize) -> usize {
        if longest == 0 { 0 } else { self.row_words(longest) * MAX_ARITY * self.planes }
    }

    #[inline]
    fn row_words(self, longest: usize) -> usize {
        (longest * self.lanes).next_multiple_of(WIDTH)
    }
}

/// The loops over instructions, compiled for one instruction set.
pub(crate) struct Loops {
    forward: fn(&Sweep<'_>, usize) -> Result<usize, forward::Violation>,
    reverse: fn(&Sweep<'_>, usize) -> Option<usize>,
}

impl Loops {
    /// Each is compiled twice: for values in one lane, where that is known, and for all else.
    pub fn of<T: Target>() -> Loops {
        macro_rules! twice {
            ($method:ident) => {
                |sweep, at| {
                    if sweep.lanes == 1 && !sweep.dual {
                        T::token().vectorize(
                            #[inline(always)]
                            || Sweep { lanes: 1, dual: false, ..*sweep }.$method::<T, true>(at),
                        )
                    } else {
                        T::token().vectorize(
                            #[inline(always)]
                            || sweep.$method::<T, false>(at),
                        )
                    }
                }
            };
        }
        Loops { forward: twice!(forward_loop), reverse: twice!(reverse_loop) }
    }
}

/// One block with the memory that it is swept over. Its methods take instructions of that block.
pub(crate) struct Sweep<'a> {
    block: &'a Block,
    kernels: &'static Kernels,
    lanes: usize,
    dual: bool,
    /// Values, or adjoints.
    slots: *mut f64,
    slot_plane: usize,
    /// Null when no slopes are saved.
    frame: *mut f64,
    frame_plane: usize,
    scratch: *mut f64,
    scratch_row: usize,
    borrows: PhantomData<&'a mut [f64]>,
}

impl<'a> Sweep<'a> {
    /// Checks the sizes that, with the block's validity, make every access of a sweep sound.
    #[inline]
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
        let slot_plane = slots.len() >> u32::from(dual);
        let overhang = if summary.longest > 0 { WIDTH } else { 0 };
        assert!(lanes == 1 || (lanes > 0 && lanes % WIDTH == 0));
        assert!(slot_plane >= summary.slots as usize * lanes + overhang);
        assert!(scratch.len() >= width.scratch_words(summary.longest as usize));
        assert!(frame.as_ref().is_none_or(|frame| frame.len() == width.words(summary.frame as usize)));
        Sweep {
            block,
            kernels,
            lanes,
            dual,
            slots: slots.as_mut_ptr(),
            slot_plane,
            frame: frame.map_or(std::ptr::null_mut(), <[f64]>::as_mut_ptr),
            frame_plane: summary.frame as usize * lanes,
            scratch: scratch.as_mut_ptr(),
            scratch_row: width.row_words(summary.longest as usize),
            borrows: PhantomData,
        }
    }

    #[inline(always)]
    fn slot(&self, slot: usize, plane: usize) -> *mut f64 {
        self.slots.wrapping_add(plane * self.slot_plane + slot * self.lanes)
    }

    #[inline(always)]
    fn saved(&self, at: u32, plane: usize) -> *mut f64 {
        self.frame.wrapping_add(plane * self.frame_plane + at as usize * self.lanes)
    }

    #[inline(always)]
    fn constant(&self, index: u32) -> *const f64 {
        self.block.constants.as_ptr().wrapping_add(index as usize)
    }

    #[inline(always)]
    fn row(&self, number: usize) -> *mut f64 {
        self.scratch.wrapping_add(number * self.scratch_row)
    }

    #[inline(always)]
    fn planes(&self) -> usize {
        1 + usize::from(self.dual)
    }

    /// An operand as a kernel reads it. What is scattered is collected into a row of scratch.
    #[inline(always)]
    fn stream(&self, operand: Operand, len: u32, plane: usize, row: usize) -> Stream {
        let (start, repeats) = match operand {
            Operand::Slots { first, stride: 1 } => (self.slot(first as usize, plane).cast_const(), false),
            Operand::Constant(index) => (self.constant(index), true),
            Operand::Slots { first, stride: 0 } if self.lanes == 1 => {
                (self.slot(first as usize, plane).cast_const(), true)
            }
            Operand::Constants(first) if self.lanes == 1 => (self.constant(first), false),
            _ => (self.collect(operand, len as usize, plane, self.row(row)), false),
        };
        Stream { start, repeats }
    }

    #[inline(never)]
    fn collect(&self, operand: Operand, len: usize, plane: usize, row: *mut f64) -> *const f64 {
        let (lanes, slots) = (self.lanes, self.slot(0, plane));
        // SAFETY: validation keeps the operand in range, and a row holds the longest run.
        unsafe {
            if let Operand::Constants(first) = operand {
                for i in 0..len {
                    std::slice::from_raw_parts_mut(row.add(i * lanes), lanes).fill(*self.constant(first).add(i));
                }
            } else if lanes == 1 {
                self.each_slot(operand, len, |i, slot| *row.add(i) = *slots.add(slot));
            } else {
                self.each_slot(operand, len, |i, slot| {
                    row.add(i * lanes).copy_from_nonoverlapping(slots.add(slot * lanes), lanes)
                });
            }
        }
        row
    }

    /// Visits the number and the slot of each element of an operand that is not constant.
    #[inline(always)]
    fn each_slot(&self, operand: Operand, len: usize, mut visit: impl FnMut(usize, usize)) {
        match operand {
            Operand::Slots { first, stride } => {
                (0..len).for_each(|i| visit(i, (first as usize).wrapping_add_signed(i as isize * stride as isize)));
            }
            Operand::Gather(first) => {
                let slots = &self.block.indices[first as usize..][..len];
                slots.iter().enumerate().for_each(|(i, &slot)| visit(i, slot as usize));
            }
            Operand::Constant(_) | Operand::Constants(_) => unreachable!("a constant has no slot"),
        }
    }
}
