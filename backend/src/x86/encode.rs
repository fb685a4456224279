//! The bytes of the few x86-64 instructions that the code uses.

use hashbrown::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[rustfmt::skip]
pub(super) enum Gpr { Rax, Rcx, Rdx, Rbx, Rbp = 5, Rsi, Rdi, R8, R9, R10, R11, R12, R13, R14, R15 }

/// The operand of an instruction that may be in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operand {
    Register(u8),
    /// `base + 8 * index + bytes`.
    Memory {
        base: Gpr,
        index: Option<Gpr>,
        bytes: i32,
    },
    /// A vector that follows the code.
    Literal([u64; 4]),
}

impl Operand {
    pub fn at(base: Gpr, bytes: usize) -> Operand {
        Operand::Memory { base, index: None, bytes: bytes as i32 }
    }
}

impl From<Gpr> for Operand {
    fn from(register: Gpr) -> Operand {
        Operand::Register(register as u8)
    }
}

/// How much of its registers a vector instruction takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Size {
    Scalar,
    Pair,
    Vector,
}

/// An instruction on 64-bit integers, `register = register op operand`, by its opcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Integer {
    Add = 0x03,
    And = 0x23,
    Sub = 0x2B,
    Compare = 0x3B,
    /// This one writes the operand.
    Store = 0x89,
    Move = 0x8B,
    AddressOf = 0x8D,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Jump {
    Always,
    IfBelow,
    IfZero,
    IfNotZero,
    Call,
}

/// An AVX opcode: the map that it is in, its byte, and whether it sets the W bit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Opcode(pub u8, pub u8, pub bool);

impl Opcode {
    pub const LOAD: Opcode = Opcode(1, 0x10, false);
    pub const STORE: Opcode = Opcode(1, 0x11, false);
    pub const COPY: Opcode = Opcode(1, 0x28, false);
    pub const SIGNS: Opcode = Opcode(1, 0x50, false);
    pub const SQRT: Opcode = Opcode(1, 0x51, false);
    pub const SHIFT: Opcode = Opcode(1, 0x73, false);
    pub const COMPARE: Opcode = Opcode(1, 0xC2, false);
    pub const BROADCAST: Opcode = Opcode(2, 0x19, false);
    pub const PERMUTE_LANES: Opcode = Opcode(3, 0x05, false);
    pub const PERMUTE_PAIRS: Opcode = Opcode(3, 0x06, false);
    pub const ROUND: Opcode = Opcode(3, 0x09, false);
    pub const BLEND: Opcode = Opcode(3, 0x4B, false);
}

#[derive(Default)]
pub(super) struct Encoder {
    bytes: Vec<u8>,
    literals: HashMap<[u64; 4], usize>,
    /// Where an instruction has the distance to a literal, where it ends, and the literal's number.
    references: Vec<(usize, usize, usize)>,
}

impl Encoder {
    pub fn position(&self) -> usize {
        self.bytes.len()
    }

    /// Pads with breakpoints, and returns the position.
    pub fn align(&mut self) -> usize {
        self.bytes.resize(self.bytes.len().next_multiple_of(32), 0xCC);
        self.position()
    }

    /// The code, and after it the literals.
    pub fn finish(mut self) -> Vec<u8> {
        let first = self.align();
        self.bytes.resize(first + 32 * self.literals.len(), 0);
        for (lanes, number) in &self.literals {
            self.bytes[first + 32 * number..][..32].copy_from_slice(lanes.map(u64::to_le_bytes).as_flattened());
        }
        for (at, end, number) in self.references {
            self.bytes[at..at + 4].copy_from_slice(&((first + 32 * number - end) as u32).to_le_bytes());
        }
        self.bytes
    }

    /// The bits that extend the index and the base, or the register, of an operand.
    fn extensions(operand: Operand) -> u8 {
        match operand {
            Operand::Register(register) => register >> 3,
            Operand::Memory { base, index, .. } => index.map_or(0, |index| index as u8 >> 3) << 1 | base as u8 >> 3,
            Operand::Literal(_) => 0,
        }
    }

    /// All that follows an opcode.
    fn operands(&mut self, register: u8, operand: Operand, immediate: &[u8]) {
        let register = (register & 7) << 3;
        match operand {
            Operand::Register(other) => self.bytes.push(0xC0 | register | other & 7),
            Operand::Memory { base, index, bytes } => {
                let (base, short) = (base as u8 & 7, i8::try_from(bytes).ok());
                let mode = register | if short.is_some() { 0x40 } else { 0x80 };
                match index {
                    Some(index) => self.bytes.extend([mode | 4, 0xC0 | (index as u8 & 7) << 3 | base]),
                    None if base == 4 => self.bytes.extend([mode | 4, 0x24]),
                    None => self.bytes.push(mode | base),
                }
                self.bytes.extend(&bytes.to_le_bytes()[..if short.is_some() { 1 } else { 4 }]);
            }
            Operand::Literal(lanes) => {
                let (next, at) = (self.literals.len(), self.bytes.len() + 1);
                self.references.push((at, at + 4 + immediate.len(), *self.literals.entry(lanes).or_insert(next)));
                self.bytes.extend([register | 5, 0, 0, 0, 0]);
            }
        }
        self.bytes.extend(immediate);
    }

    /// An instruction on numbers: `register = second op operand`. An unused `second` is 0.
    pub fn vector(&mut self, opcode: Opcode, size: Size, register: u8, second: u8, operand: Operand, immediate: &[u8]) {
        let Opcode(map, mut byte, wide) = opcode;
        // A fused multiply-add says by its opcode that it is scalar, and the others by their prefix.
        let prefix = if size == Size::Scalar && map == 1 { 3 } else { 1 };
        byte += u8::from(size == Size::Scalar && map == 2);
        let (high, extensions) = (u8::from(register < 8) << 7, Self::extensions(operand));
        let tail = (!second & 15) << 3 | u8::from(size == Size::Vector) << 2 | prefix;
        if map == 1 && !wide && extensions == 0 {
            self.bytes.extend([0xC5, high | tail, byte]);
        } else {
            self.bytes.extend([0xC4, high | (!extensions & 3) << 5 | map, u8::from(wide) << 7 | tail, byte]);
        }
        self.operands(register, operand, immediate);
    }

    fn general(&mut self, opcode: &[u8], is_wide: bool, register: u8, operand: Operand, immediate: &[u8]) {
        let prefix = u8::from(is_wide) << 3 | (register >> 3) << 2 | Self::extensions(operand);
        self.bytes.extend((prefix != 0).then_some(0x40 | prefix));
        self.bytes.extend(opcode);
        self.operands(register, operand, immediate);
    }

    pub fn integer(&mut self, operation: Integer, register: Gpr, operand: impl Into<Operand>) {
        self.general(&[operation as u8], true, register as u8, operand.into(), &[]);
    }

    /// For `Add`, `And`, `Sub` and `Compare`.
    pub fn with_number(&mut self, operation: Integer, register: Gpr, number: i32) {
        match i8::try_from(number) {
            Ok(short) => self.general(&[0x83], true, operation as u8 >> 3, register.into(), &short.to_le_bytes()),
            Err(_) => self.general(&[0x81], true, operation as u8 >> 3, register.into(), &number.to_le_bytes()),
        }
    }

    /// Loads 32 bits, and clears the rest.
    pub fn load_entry(&mut self, register: Gpr, operand: Operand) {
        self.general(&[Integer::Move as u8], false, register as u8, operand, &[]);
    }

    pub fn load_number(&mut self, register: Gpr, number: u32) {
        self.general(&[0xC7], false, 0, register.into(), &number.to_le_bytes());
    }

    pub fn multiply(&mut self, register: Gpr, operand: Operand) {
        self.general(&[0x0F, 0xAF], true, register as u8, operand, &[]);
    }

    /// `register = operand * number`.
    pub fn product(&mut self, register: Gpr, operand: impl Into<Operand>, number: i32) {
        self.general(&[0x69], true, register as u8, operand.into(), &number.to_le_bytes());
    }

    pub fn test(&mut self, register: Gpr, bits: u32) {
        self.general(&[0xF7], false, 0, register.into(), &bits.to_le_bytes());
    }

    pub fn push(&mut self, register: Gpr) {
        self.stack(0x50, register);
    }

    pub fn pop(&mut self, register: Gpr) {
        self.stack(0x58, register);
    }

    fn stack(&mut self, opcode: u8, register: Gpr) {
        self.bytes.extend((register as u8 >= 8).then_some(0x41));
        self.bytes.push(opcode | register as u8 & 7);
    }

    pub fn call(&mut self, pointer: impl Into<Operand>) {
        self.general(&[0xFF], false, 2, pointer.into(), &[]);
    }

    pub fn clear_upper_halves(&mut self) {
        self.bytes.extend([0xC5, 0xF8, 0x77]);
    }

    pub fn ret(&mut self) {
        self.bytes.push(0xC3);
    }

    /// Returns the end of a jump whose target [`land`](Self::land) gives.
    pub fn jump(&mut self, jump: Jump) -> usize {
        self.bytes.extend(match jump {
            Jump::Always => &[0xE9][..],
            Jump::Call => &[0xE8],
            Jump::IfBelow => &[0x0F, 0x82],
            Jump::IfZero => &[0x0F, 0x84],
            Jump::IfNotZero => &[0x0F, 0x85],
        });
        self.bytes.extend([0; 4]);
        self.position()
    }

    pub fn land(&mut self, jump: usize) {
        self.aim(jump, self.position());
    }

    pub fn jump_to(&mut self, jump: Jump, target: usize) {
        let jump = self.jump(jump);
        self.aim(jump, target);
    }

    fn aim(&mut self, jump: usize, target: usize) {
        self.bytes[jump - 4..jump].copy_from_slice(&(target.wrapping_sub(jump) as u32).to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use iced_x86::{Decoder, Formatter, IntelFormatter};

    fn listing(bytes: &[u8], end: usize) -> Vec<String> {
        let text = |instruction| {
            let mut text = String::new();
            IntelFormatter::new().format(&instruction, &mut text);
            text
        };
        Decoder::new(64, &bytes[..end], 0).into_iter().map(text).collect()
    }

    #[test]
    fn another_decoder_reads_what_was_meant() {
        let (mut e, register) = (Encoder::default(), Operand::Register);
        let indexed = |base, index, bytes| Operand::Memory { base, index: Some(index), bytes };
        e.vector(Opcode(1, 0x58, false), Size::Vector, 1, 2, register(3), &[]);
        e.vector(Opcode(1, 0x5E, false), Size::Scalar, 9, 15, register(12), &[]);
        e.vector(Opcode::LOAD, Size::Vector, 8, 0, indexed(Gpr::R10, Gpr::R12, -8), &[]);
        e.vector(Opcode::STORE, Size::Scalar, 0, 0, indexed(Gpr::Rbp, Gpr::Rax, 4096), &[]);
        e.vector(Opcode::BROADCAST, Size::Vector, 4, 0, Operand::at(Gpr::R12, 0), &[]);
        e.vector(Opcode(2, 0xBC, true), Size::Scalar, 3, 10, Operand::at(Gpr::R13, 128), &[]);
        e.vector(Opcode::BLEND, Size::Pair, 1, 2, register(3), &[14 << 4]);
        e.vector(Opcode::SHIFT, Size::Vector, 6, 11, register(9), &[52]);
        e.vector(Opcode::SIGNS, Size::Vector, Gpr::Rdx as u8, 0, register(13), &[]);
        e.integer(Integer::Sub, Gpr::Rax, Gpr::Rcx);
        e.integer(Integer::Store, Gpr::R9, Operand::at(Gpr::Rdi, 16));
        e.with_number(Integer::And, Gpr::R14, -8);
        e.with_number(Integer::Add, Gpr::Rbx, 1000);
        e.load_entry(Gpr::Rax, Operand::at(Gpr::R14, 12));
        e.multiply(Gpr::Rax, Operand::at(Gpr::Rdi, 8));
        e.product(Gpr::R12, Gpr::Rcx, 3);
        e.test(Gpr::Rdx, 1);
        e.push(Gpr::R15);
        e.call(Gpr::Rax);
        let expected = [
            "vaddpd ymm1,ymm2,ymm3",
            "vdivsd xmm9,xmm15,xmm12",
            "vmovupd ymm8,[r10+r12*8-8]",
            "vmovsd [rbp+rax*8+1000h],xmm0",
            "vbroadcastsd ymm4,[r12]",
            "vfnmadd231sd xmm3,xmm10,[r13+80h]",
            "vblendvpd xmm1,xmm2,xmm3,xmm14",
            "vpsllq ymm11,ymm9,34h",
            "vmovmskpd edx,ymm13",
            "sub rax,rcx",
            "mov [rdi+10h],r9",
            "and r14,0FFFFFFFFFFFFFFF8h",
            "add rbx,3E8h",
            "mov eax,[r14+0Ch]",
            "imul rax,[rdi+8]",
            "imul r12,rcx,3",
            "test edx,1",
            "push r15",
            "call rax",
        ];
        assert_eq!(listing(&e.bytes, e.position()), expected);
    }

    #[test]
    fn a_literal_is_found_past_an_immediate() {
        let mut encoder = Encoder::default();
        encoder.vector(Opcode::LOAD, Size::Vector, 0, 0, Operand::Literal([7; 4]), &[]);
        encoder.vector(Opcode::COMPARE, Size::Vector, 0, 1, Operand::Literal([1, 2, 3, 4]), &[0x11]);
        let bytes = encoder.finish();
        let at = Decoder::new(64, &bytes, 0).into_iter().nth(1).unwrap().ip_rel_memory_address() as usize;
        assert_eq!(bytes[at..at + 32], *[1, 2, 3, 4].map(u64::to_le_bytes).as_flattened());
    }
}
