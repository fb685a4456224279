//! Native code for x86-64 with AVX2 and FMA.
//!
//! ```text
//! derived code -> lower -> machine nodes -> allocate -> encode -> pages that are executable and never again writable
//! ```
//!
//! Each piece of code is a function of one [`Arguments`](function::Arguments). A value of eight lanes is two vectors, whose
//! instructions alternate and so hide each other's latency. Of a tape, only offsets that validation has bounded enter
//! the code. Its constants and slots are read from tables.

mod allocate;
mod encode;
mod expand;
mod function;
mod lower;
mod machine;
#[cfg(test)]
mod manual;

use crate::call::{BackEnd, Call, Failure, Files, Lanes};
use advm_ir::derive::Code;
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::kernel::LANES;
use encode::Encoder;
use function::Arguments;
use machine::WIDTH;
use memmap2::{Mmap, MmapMut};
use std::ops::Range;
use std::sync::Arc;

/// The most machine code that is compiled at once.
const MAX_CODE_BYTES: usize = 64 << 20;

type Function = unsafe extern "sysv64" fn(*mut Arguments) -> u32;

pub(crate) struct Native {
    /// Functions that were compiled together share their pages.
    _pages: Arc<Mmap>,
    function: Function,
    bytes: usize,
    lanes: Lanes,
    cells: usize,
}

/// Evaluates an elemental on the first lanes of its operands, and leaves the result in place of the first.
extern "sysv64" fn call_out(operands: &mut [[f64; WIDTH]; MAX_ARITY], request: u32) {
    let [opcode, lanes, ..] = request.to_le_bytes();
    let (Some(op), [a, b, c]) = (Op::from_code(opcode), operands) else { return };
    (0..WIDTH.min(lanes.into())).for_each(|lane| a[lane] = op.evaluate([a[lane], b[lane], c[lane]]));
}

impl BackEnd for Native {
    const IS_NATIVE: bool = true;

    fn compile(codes: &[Code], in_points: bool) -> Option<Vec<Native>> {
        let (mut encoder, mut functions) = (Encoder::default(), Vec::new());
        function::emit_thunk(&mut encoder);
        for code in codes {
            let (start, lanes) = (encoder.align(), Lanes::of(code, in_points));
            let cells = function::emit(&mut encoder, code, lanes);
            functions.push((start..encoder.position(), lanes, cells));
            if encoder.position() > MAX_CODE_BYTES {
                return None;
            }
        }
        let bytes = encoder.finish();
        let mut pages = MmapMut::map_anon(bytes.len()).ok()?;
        pages.copy_from_slice(&bytes);
        let pages = Arc::new(pages.make_exec().ok()?);
        let native = |(code, lanes, cells): (Range<usize>, Lanes, usize)| Native {
            // SAFETY: a function starts there, and its pages live as long as this does.
            function: unsafe { std::mem::transmute::<*const u8, Function>(pages[code.clone()].as_ptr()) },
            _pages: pages.clone(),
            bytes: code.len(),
            lanes,
            cells,
        };
        Some(functions.into_iter().map(native).collect())
    }

    fn scratch_words(&self) -> usize {
        self.cells * WIDTH
    }

    fn code_bytes(&self) -> usize {
        self.bytes
    }

    #[inline(always)]
    unsafe fn run(&self, files: &mut Files<'_>, call: &Call<'_>) -> Option<Failure> {
        let planes = |start: *mut f64, plane: usize| [start, start.wrapping_add(plane)];
        let mut arguments = Arguments {
            slots: planes(files.slots.as_mut_ptr(), files.slot_plane),
            frame: planes(files.frame.as_mut_ptr(), files.frame_plane),
            scratch: files.scratch.as_mut_ptr(),
            buffers: files.buffers.as_mut_ptr(),
            constants: files.constants.as_ptr(),
            pitch: files.pitch,
            call_out,
            indices: call.indices.as_ptr(),
            copies: call.copies.as_ptr(),
            first_constant: call.constants,
            first_word: call.frame,
            rows: call.rows,
            last_rows: (call.rows % LANES) as i32 as f64,
        };
        // SAFETY: the processor has its instructions, and the caller vouches for the memory.
        let failed = unsafe { (self.function)(&raw mut arguments) };
        (failed != 0).then(|| failure(failed, arguments.rows, self.lanes, files.scratch))
    }
}

/// A function that stops at a guard returns its step and opcode. It leaves the first row of the vector in place of
/// the number of rows, and the operands in the first cells.
#[cold]
fn failure(failed: u32, row: usize, lanes: Lanes, scratch: &[f64]) -> Failure {
    let op = Op::from_code(failed as u8).unwrap_or(Op::GuardSame);
    let operands = |lane: usize| [scratch[lane], scratch[WIDTH + lane]];
    let fails = |&lane: &usize| op.evaluate([scratch[lane], scratch[WIDTH + lane], 0.0]) != 0.0;
    let lane = (0..WIDTH).find(fails).unwrap_or(0);
    Failure {
        step: (failed >> 8) as usize,
        row: row + if lanes == Lanes::Rows { lane } else { 0 },
        operands: operands(lane),
    }
}
