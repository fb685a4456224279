//! The code of all kernels of a program for one sweep, and the loop that takes it through a block.

use crate::cache::{Entries, Variant, compile};
use crate::call::{BackEnd, Call, Failure, Files};
use crate::interpreter::Interpreter;
use advm_ir::block::{Block, Instruction, Kernels};
use advm_ir::derive::Keep;
use advm_ir::kernel::LANES;
use advm_ir::{Error, Result};
use std::num::NonZeroU16;
use std::ops::Range;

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

/// A back end with its loop over the maps, so that there is one indirect call for a block.
trait Maps: Send + Sync {
    fn sweep(&self, compiled: &Compiled, block: &Block, turns: Range<usize>, memory: Memory<'_>) -> Stop;
}

/// `POINTS` run in each call.
struct AtPoints<B, const POINTS: usize>(Entries<B>);

impl<B: BackEnd, const POINTS: usize> Maps for AtPoints<B, POINTS> {
    fn sweep(&self, compiled: &Compiled, block: &Block, turns: Range<usize>, memory: Memory<'_>) -> Stop {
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
            let stop = unsafe { run_maps(&self.0, compiled, block, (turns.clone(), rows), &mut files) };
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
    entries: &Entries<B>,
    compiled: &Compiled,
    block: &Block,
    (turns, most_rows): (Range<usize>, NonZeroU16),
    files: &mut Files<'_>,
) -> Stop {
    let (instructions, sweep) = (block.instructions(), compiled.variant.recipe.sweep);
    let keep = sweep.keep().unwrap_or(Keep::Values);
    let (indices, copies) = (&block.pools().indices[..], block.copies(keep));
    for turn in turns {
        let number = if sweep.is_reverse() { instructions.len() - 1 - turn } else { turn };
        let Instruction::Map(map) = &instructions[number] else { return Stop::Node(number) };
        let Some(Some(entry)) = entries.get(2 * map.kernel as usize + usize::from(map.in_lanes)) else {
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
            if let Some(failure) = entry.function.run(files, &call) {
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
    table: u64,
    variant: Variant,
    is_native: bool,
    scratch_words: usize,
    code_bytes: usize,
}

impl Compiled {
    /// Has code for each form that a map uses. Where native code is wanted but the processor, the system or a limit does not
    /// allow it, the interpreter takes its place.
    pub fn new(kernels: &Kernels, variant: Variant, wants_native: bool) -> Result<Compiled> {
        #[cfg(target_arch = "x86_64")]
        if wants_native
            && crate::processor::has_native_code()
            && let Some(compiled) = Self::with::<crate::x86::Native>(kernels, variant)?
        {
            return Ok(compiled);
        }
        Self::with::<Interpreter>(kernels, variant)?.ok_or_else(|| Error::corrupt("a kernel is too large to run"))
    }

    fn with<B: BackEnd>(kernels: &Kernels, variant: Variant) -> Result<Option<Compiled>> {
        let Some(entries) = compile::<B>(kernels, variant)? else { return Ok(None) };
        let functions = || entries.iter().flatten().map(|entry| &entry.function);
        Ok(Some(Compiled {
            table: kernels.identity(),
            variant,
            is_native: B::IS_NATIVE,
            scratch_words: functions().map(B::scratch_words).max().unwrap_or(0).next_multiple_of(LANES),
            code_bytes: functions().map(B::code_bytes).sum(),
            maps: if variant.in_points {
                Box::new(AtPoints::<B, LANES>(entries))
            } else {
                Box::new(AtPoints::<B, 1>(entries))
            },
        }))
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

    /// Runs some instructions, counted in the order of the sweep, up to the next node.
    ///
    /// # Panics
    /// If the block is of another program, or the memory is too small for it.
    #[inline]
    pub fn sweep(&self, block: &Block, turns: Range<usize>, memory: Memory<'_>) -> Stop {
        self.maps.sweep(self, block, turns, memory)
    }
}
