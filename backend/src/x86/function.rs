//! One piece of derived code as a function: its entry, its loop, and the detours that rare cases take.

use super::allocate::{self, SPARE, cell, copy, whole};
use super::encode::{Encoder, Gpr, Integer, Jump, Opcode, Operand, Size};
use super::lower::Lowering;
use super::machine::{self, ARGUMENTS, Address, Index, ROW, WIDTH};
use crate::call::Lanes;
use advm_ir::derive::Code;
use advm_ir::elemental::{MAX_ARITY, Op};
use std::mem::offset_of;

#[repr(C)]
pub(super) struct Arguments {
    pub slots: [*mut f64; 2],
    pub frame: [*mut f64; 2],
    pub scratch: *mut f64,
    pub buffers: *mut f64,
    pub constants: *const f64,
    pub pitch: usize,
    pub call_out: extern "sysv64" fn(&mut [[f64; WIDTH]; MAX_ARITY], u32),
    pub indices: *const u32,
    pub copies: *const u32,
    pub first_constant: usize,
    pub first_word: usize,
    pub rows: usize,
    /// Those of a last trip that is not full.
    pub last_rows: f64,
}

macro_rules! argument {
    ($field:ident $(, $plane:expr)?) => {
        Operand::Memory { base: ARGUMENTS, index: None, bytes: (offset_of!(Arguments, $field) $(+ 8 * $plane)?) as i32 }
    };
}

pub(super) const PITCH: Operand = argument!(pitch);
pub(super) const FIRST_WORD: Operand = argument!(first_word);
pub(super) const LAST_ROWS: Address =
    Address { base: ARGUMENTS, index: Index::None, bytes: offset_of!(Arguments, last_rows) as i32 };

/// The first cells take the operands of a detour, and then the vector registers during a call.
pub(super) const RESERVED_CELLS: usize = MAX_ARITY + SPARE as usize;
const CALLEE_SAVED: [Gpr; 6] = [Gpr::Rbx, Gpr::Rbp, Gpr::R12, Gpr::R13, Gpr::R14, Gpr::R15];
/// With the six above and two return addresses, these leave the stack aligned for a call.
const CALLER_SAVED: [Gpr; 8] = [Gpr::Rax, Gpr::Rcx, Gpr::Rsi, Gpr::Rdi, Gpr::R8, Gpr::R9, Gpr::R10, Gpr::R11];

/// Code that stands after its function, out of the way. `jump` is the end of the jump that leads to it.
pub(super) enum Detour {
    Call { jump: usize, op: Op, operands: Vec<Operand>, result: u8 },
    Exit { jump: usize, step: u16, op: Op, first_row: u8, operands: Vec<Operand> },
}

/// The code at position 0, which calls a scalar function and keeps every register. `RDX` has the opcode, and
/// above it the number of lanes.
pub(super) fn emit_thunk(encoder: &mut Encoder) {
    let registers = |encoder: &mut Encoder, opcode| {
        (0..SPARE).for_each(|register| {
            encoder.vector(opcode, Size::Vector, register, 0, cell(MAX_ARITY + usize::from(register)), &[])
        });
    };
    registers(encoder, Opcode::STORE);
    CALLER_SAVED.into_iter().for_each(|register| encoder.push(register));
    encoder.integer(Integer::Move, Gpr::Rax, argument!(call_out));
    encoder.integer(Integer::Move, Gpr::Rdi, machine::SCRATCH);
    encoder.integer(Integer::Move, Gpr::Rsi, Gpr::Rdx);
    encoder.clear_upper_halves();
    encoder.call(Gpr::Rax);
    CALLER_SAVED.into_iter().rev().for_each(|register| encoder.pop(register));
    registers(encoder, Opcode::LOAD);
    encoder.ret();
}

struct Function<'a> {
    encoder: &'a mut Encoder,
    code: &'a Code,
    lanes: Lanes,
    lowering: Lowering<'a>,
    detours: Vec<Detour>,
    cells: usize,
}

/// Returns the cells of scratch memory that the function needs.
pub(super) fn emit(encoder: &mut Encoder, code: &Code, lanes: Lanes) -> usize {
    let mut function =
        Function { encoder, code, lanes, lowering: Lowering::new(code, lanes), detours: Vec::new(), cells: 0 };
    function.enter();
    function.section(Lowering::prologue);
    if code.is_reverse {
        function.backwards()
    } else {
        function.forwards()
    }
    function.section(Lowering::epilogue);
    function.leave();
    function.cells
}

impl<'a> Function<'a> {
    fn section(&mut self, lower: impl FnOnce(&mut Lowering<'a>)) {
        lower(&mut self.lowering);
        let Lowering { graph, held_registers, cells, .. } = &self.lowering;
        let cells = allocate::emit(self.encoder, &mut self.detours, &graph.nodes, self.lanes, *held_registers, *cells);
        self.cells = self.cells.max(cells);
    }

    /// The registers that move on with the rows, each with its distance for one row.
    fn cursors(&self) -> impl Iterator<Item = (Gpr, i32)> + use<> {
        let (extents, points) = (self.code.extents, self.lanes.points() as i32);
        let listed = if extents.in_lanes { 0 } else { 4 * i32::from(extents.listed) };
        let buffers = 8 * i32::from(extents.buffers) * i32::from(extents.planes) * points;
        let cursors =
            [(machine::SAVED, extents.saved as i32 * points), (machine::BUFFERS, buffers), (machine::LISTED, listed)];
        cursors.into_iter().filter(|&(_, distance)| distance != 0)
    }

    fn enter(&mut self) {
        let (encoder, extents) = (&mut *self.encoder, self.code.extents);
        CALLEE_SAVED.into_iter().for_each(|register| encoder.push(register));
        for plane in 0..usize::from(extents.planes) {
            encoder.integer(Integer::Move, machine::SLOTS[plane], argument!(slots, plane));
            encoder.integer(Integer::Move, machine::FRAME[plane], argument!(frame, plane));
        }
        encoder.integer(Integer::Move, machine::SCRATCH, argument!(scratch));
        encoder.integer(Integer::Move, machine::INDICES, argument!(indices));
        encoder.integer(Integer::Move, machine::BLOCK_CONSTANTS, argument!(constants));
        encoder.integer(Integer::Move, Gpr::Rax, argument!(first_constant));
        let first_constant = Operand::Memory { base: machine::BLOCK_CONSTANTS, index: Some(Gpr::Rax), bytes: 0 };
        encoder.integer(Integer::AddressOf, machine::MAP_CONSTANTS, first_constant);
        match self.lanes.points() {
            1 => encoder.integer(Integer::Move, machine::SAVED, FIRST_WORD),
            points => encoder.product(machine::SAVED, FIRST_WORD, points as i32),
        }
        if extents.in_lanes {
            encoder.integer(Integer::Move, machine::BUFFERS, argument!(buffers));
            encoder.integer(Integer::Move, machine::COPIES, argument!(copies));
        } else {
            encoder.integer(
                Integer::AddressOf,
                machine::LISTED,
                Operand::at(machine::INDICES, 4 * usize::from(extents.bases)),
            );
        }
    }

    fn step(&mut self, direction: Integer) {
        let rows = self.lanes.rows() as i32;
        self.cursors()
            .chain([(ROW, 1)])
            .for_each(|(register, distance)| self.encoder.with_number(direction, register, distance * rows));
    }

    /// Runs the last trip, if it is not full.
    fn short_trip(&mut self) {
        if self.lanes == Lanes::Rows {
            self.encoder.integer(Integer::Compare, ROW, argument!(rows));
            let none = self.encoder.jump(Jump::IfZero);
            self.section(|lowering| lowering.body(true));
            self.encoder.land(none);
        }
    }

    /// Sets a register to the rows in full trips, and the flags to whether there are none.
    fn full_rows(&mut self, register: Gpr) {
        self.encoder.integer(Integer::Move, register, argument!(rows));
        self.encoder.with_number(Integer::And, register, -(self.lanes.rows() as i32));
    }

    fn forwards(&mut self) {
        self.encoder.load_number(ROW, 0);
        self.full_rows(Gpr::Rdx);
        let (none, top) = (self.encoder.jump(Jump::IfZero), self.encoder.position());
        self.section(|lowering| lowering.body(false));
        self.step(Integer::Add);
        self.encoder.integer(Integer::AddressOf, Gpr::Rdx, Operand::at(ROW, self.lanes.rows() - 1));
        self.encoder.integer(Integer::Compare, Gpr::Rdx, argument!(rows));
        self.encoder.jump_to(Jump::IfBelow, top);
        self.encoder.land(none);
        self.short_trip();
    }

    fn backwards(&mut self) {
        self.full_rows(ROW);
        for (register, distance) in self.cursors() {
            self.encoder.product(Gpr::Rax, ROW, distance);
            self.encoder.integer(Integer::Add, register, Gpr::Rax);
        }
        self.short_trip();
        self.encoder.with_number(Integer::Compare, ROW, 0);
        let (none, top) = (self.encoder.jump(Jump::IfZero), self.encoder.position());
        self.step(Integer::Sub);
        self.section(|lowering| lowering.body(false));
        self.encoder.with_number(Integer::Compare, ROW, 0);
        self.encoder.jump_to(Jump::IfNotZero, top);
        self.encoder.land(none);
    }

    fn leave(&mut self) {
        let (encoder, lanes) = (&mut *self.encoder, self.lanes);
        encoder.load_number(Gpr::Rax, 0);
        let exit = encoder.position();
        CALLEE_SAVED.into_iter().rev().for_each(|register| encoder.pop(register));
        encoder.clear_upper_halves();
        encoder.ret();
        for detour in &self.detours {
            let (Detour::Call { jump, operands, .. } | Detour::Exit { jump, operands, .. }) = detour;
            encoder.land(*jump);
            for (number, &operand) in operands.iter().enumerate() {
                copy(encoder, lanes, SPARE, operand);
                encoder.vector(Opcode::STORE, whole(lanes), SPARE, 0, cell(number), &[]);
            }
            match *detour {
                Detour::Call { op, result, .. } => {
                    encoder.load_number(Gpr::Rdx, op as u32 | (lanes.count().min(WIDTH) as u32) << 8);
                    encoder.jump_to(Jump::Call, 0);
                    copy(encoder, lanes, result, cell(0));
                    encoder.jump_to(Jump::Always, *jump);
                }
                Detour::Exit { step, op, first_row, .. } => {
                    encoder.with_number(Integer::Add, ROW, first_row.into());
                    encoder.integer(Integer::Store, ROW, argument!(rows));
                    encoder.load_number(Gpr::Rax, op as u32 | u32::from(step) << 8);
                    encoder.jump_to(Jump::Always, exit);
                }
            }
        }
    }
}
