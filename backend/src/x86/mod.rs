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

/// The most machine code for one sweep of one program.
const MAX_CODE_BYTES: usize = 64 << 20;

pub(crate) struct Native {
    pages: Mmap,
    /// Where each function starts, and what its lanes are.
    functions: Vec<(usize, Lanes)>,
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

    fn new(codes: &[Code], in_points: bool) -> Option<Native> {
        let (mut encoder, mut functions, mut cells) = (Encoder::default(), Vec::new(), 0);
        function::emit_thunk(&mut encoder);
        for code in codes {
            let lanes = Lanes::of(code, in_points);
            functions.push((encoder.align(), lanes));
            cells = function::emit(&mut encoder, code, lanes).max(cells);
            if encoder.position() > MAX_CODE_BYTES {
                return None;
            }
        }
        let bytes = encoder.finish();
        let mut pages = MmapMut::map_anon(bytes.len()).ok()?;
        pages.copy_from_slice(&bytes);
        Some(Native { pages: pages.make_exec().ok()?, functions, cells })
    }

    fn scratch_words(&self) -> usize {
        self.cells * WIDTH
    }

    fn code_bytes(&self) -> usize {
        self.pages.len()
    }

    #[inline(always)]
    unsafe fn run(&self, number: usize, files: &mut Files<'_>, call: &Call<'_>) -> Option<Failure> {
        let (start, lanes) = self.functions[number];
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
        // SAFETY: a function starts there, and the processor has its instructions. The caller vouches for the memory.
        let failed = unsafe {
            let function: extern "sysv64" fn(*mut Arguments) -> u32 =
                std::mem::transmute(self.pages.as_ptr().add(start));
            function(&raw mut arguments)
        };
        (failed != 0).then(|| failure(failed, arguments.rows, lanes, files.scratch))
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
