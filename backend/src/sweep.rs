//! The code of all kernels of a program for one sweep, and the loop that takes it through a block.

use crate::call::{BackEnd, Call, Failure, Files};
use crate::interpreter::Interpreter;
use crate::transfer::Transfers;
use advm_ir::block::{Block, Instruction, Kernels};
use advm_ir::derive::{Code, Keep, Recipe, Sweep, derive};
use advm_ir::kernel::LANES;
use advm_ir::{Error, Result};
use std::num::NonZeroU16;

/// Which code to compile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Variant {
    pub recipe: Recipe,
    /// Each slot holds a multiple of [`LANES`] points, in place of one.
    pub in_points: bool,
}

impl Variant {
    /// Code that has no chain rule is the same whether or not zero absorbs.
    #[inline]
    pub fn new(recipe: Recipe, in_points: bool) -> Variant {
        let has_derivatives = recipe.dual || matches!(recipe.sweep, Sweep::Reverse(_) | Sweep::Push);
        Variant { recipe: Recipe { absorbs: recipe.absorbs && has_derivatives, ..recipe }, in_points }
    }
}

/// What a sweep works on. The slots and the frame have one plane, or two of the same length.
pub struct Memory<'a> {
    pub slots: &'a mut [f64],
    /// The points in each slot.
    pub lanes: usize,
    /// A map that has more rows stops after so many.
    pub rows: NonZeroU16,
    pub frame: &'a mut [f64],
    pub scratch: &'a mut [f64],
}

/// Why a sweep has stopped. Instructions go by their number in the block.
#[derive(Clone, Copy, Debug)]
pub enum Stop {
    End,
    Node(usize),
    Guard(usize, Failure),
    /// The block is not as it was when the code was compiled.
    Changed,
}

/// One form of one kernel.
struct Entry {
    code: usize,
    transfers: Option<Box<Transfers>>,
}

/// A back end with its loop over the maps, so that there is one indirect call for a block.
trait Maps: Send + Sync {
    fn sweep(&self, compiled: &Compiled, block: &Block, done: usize, memory: Memory<'_>) -> Stop;
}

/// `POINTS` run in each call.
struct AtPoints<B, const POINTS: usize>(B);

impl<B: BackEnd, const POINTS: usize> Maps for AtPoints<B, POINTS> {
    fn sweep(&self, compiled: &Compiled, block: &Block, done: usize, memory: Memory<'_>) -> Stop {
        let (Memory { slots, lanes, rows, frame, scratch }, summary) = (memory, block.summary());
        assert!(block.table() == compiled.table);
        assert!(if POINTS == 1 { lanes == 1 } else { lanes % POINTS == 0 && lanes < 1 << 16 });
        let (recipe, overhang) = (compiled.variant.recipe, if summary.has_lanes { LANES } else { 0 });
        let own_frame = recipe.sweep.keep().map_or(0, |keep| Compiled::frame_words(block, keep));
        let (slot_plane, frame_plane) = (slots.len() >> u8::from(recipe.dual), frame.len() >> u8::from(recipe.dual));
        assert!(slot_plane >= summary.slots as usize * lanes + overhang && frame_plane >= own_frame * lanes);
        let (scratch, buffers) =
            scratch[..compiled.scratch_words(summary.buffers)].split_at_mut(compiled.scratch_words);
        let (constants, mut first) = (&block.pools().constants[..], 0);
        loop {
            let (slots, frame) = (&mut slots[first..], &mut frame[first * own_frame..]);
            let mut files = Files { slots, pitch: lanes, slot_plane, frame, frame_plane, buffers, scratch, constants };
            // SAFETY: the assertions above are what it needs. Each group of points has a part of the frame to itself.
            let stop = unsafe { run_maps(&self.0, compiled, block, (done, rows), &mut files) };
            first += POINTS;
            if first >= lanes || !matches!(stop, Stop::End | Stop::Node(_)) {
                return stop;
            }
        }
    }
}

/// # Safety
/// The block numbers its kernels in the table that was compiled, and the files are large enough for it.
#[inline(always)]
unsafe fn run_maps<B: BackEnd>(
    back_end: &B,
    compiled: &Compiled,
    block: &Block,
    (done, most_rows): (usize, NonZeroU16),
    files: &mut Files<'_>,
) -> Stop {
    let (instructions, sweep) = (block.instructions(), compiled.variant.recipe.sweep);
    let keep = sweep.keep().unwrap_or(Keep::Values);
    let (indices, copies) = (&block.pools().indices[..], block.copies(keep));
    for turn in done..instructions.len() {
        let number = if sweep.is_reverse() { instructions.len() - 1 - turn } else { turn };
        let Instruction::Map(map) = &instructions[number] else { return Stop::Node(number) };
        let Some(Some(entry)) = compiled.entries.get(2 * map.kernel as usize + usize::from(map.in_lanes)) else {
            return Stop::Changed;
        };
        let call = Call {
            rows: map.rows.min(most_rows.get()).into(),
            indices: &indices[map.indices as usize..],
            copies: &copies[map.copies[keep as usize] as usize..],
            constants: map.constants as usize,
            frame: map.frame[keep as usize] as usize,
        };
        // SAFETY: the entry is that of this map's kernel and form.
        unsafe {
            if let Some(transfers) = &entry.transfers {
                transfers.run(false, files, &call);
            }
            if let Some(failure) = back_end.run(entry.code, files, &call) {
                return Stop::Guard(number, failure);
            }
            if let Some(transfers) = &entry.transfers {
                transfers.run(true, files, &call);
            }
        }
    }
    Stop::End
}

pub struct Compiled {
    maps: Box<dyn Maps>,
    /// By kernel, then one by one and in lanes.
    entries: Vec<Option<Entry>>,
    table: u64,
    variant: Variant,
    is_native: bool,
    scratch_words: usize,
    code_bytes: usize,
}

impl Compiled {
    /// Derives and compiles each form that a map uses. Where native code is wanted but the processor, the system or a
    /// limit does not allow it, the interpreter takes its place.
    pub fn new(kernels: &Kernels, variant: Variant, wants_native: bool) -> Result<Compiled> {
        let (mut codes, mut entries) = (Vec::new(), Vec::with_capacity(2 * kernels.len()));
        for kernel in kernels.iter() {
            for in_lanes in [false, true] {
                let Some(form) = kernel.form(in_lanes) else {
                    entries.push(None);
                    continue;
                };
                entries.push(Some(Entry {
                    code: codes.len(),
                    transfers: Transfers::new(kernel.tables(), form, variant.recipe, variant.in_points),
                }));
                codes.push(derive(kernel, kernel.tables(), form, variant.recipe)?);
            }
        }
        let mut compiled = None;
        #[cfg(target_arch = "x86_64")]
        if wants_native && crate::processor::has_native_code() {
            compiled = Self::with::<crate::x86::Native>(&codes, kernels, variant);
        }
        let compiled = compiled.or_else(|| Self::with::<Interpreter>(&codes, kernels, variant));
        compiled
            .map(|compiled| Compiled { entries, ..compiled })
            .ok_or_else(|| Error::corrupt("a kernel is too large to run"))
    }

    fn with<B: BackEnd>(codes: &[Code], kernels: &Kernels, variant: Variant) -> Option<Compiled> {
        let back_end = B::new(codes, variant.in_points)?;
        Some(Compiled {
            entries: Vec::new(),
            table: kernels.identity(),
            variant,
            is_native: B::IS_NATIVE,
            scratch_words: back_end.scratch_words().next_multiple_of(LANES),
            code_bytes: back_end.code_bytes(),
            maps: if variant.in_points {
                Box::new(AtPoints::<B, LANES>(back_end))
            } else {
                Box::new(AtPoints::<B, 1>(back_end))
            },
        })
    }

    #[inline]
    pub fn variant(&self) -> Variant {
        self.variant
    }

    pub fn is_native(&self) -> bool {
        self.is_native
    }

    pub fn code_bytes(&self) -> usize {
        self.code_bytes
    }

    /// For temporaries, and for maps whose buffers hold so many numbers for each point.
    #[inline]
    pub fn scratch_words(&self, buffers: u32) -> usize {
        let planes = 1 + usize::from(self.variant.recipe.dual);
        self.scratch_words + buffers as usize * planes * if self.variant.in_points { LANES } else { 1 }
    }

    /// The numbers in a block's frame, for each point and plane.
    #[inline]
    pub fn frame_words(block: &Block, keep: Keep) -> usize {
        (block.summary().frames[keep as usize] as usize).next_multiple_of(LANES)
    }

    /// Runs the maps that follow the first `done` instructions of the sweep, up to the next node.
    ///
    /// # Panics
    /// If the block is of another program, or the memory is too small for it.
    #[inline]
    pub fn sweep(&self, block: &Block, done: usize, memory: Memory<'_>) -> Stop {
        self.maps.sweep(self, block, done, memory)
    }
}
