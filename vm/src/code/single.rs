//! The instruction for one operation alone.

use super::instruction::{Edge, Place, Run, Source, cofactor};
use super::script::{Application, UNSAVED};
use crate::elemental::{MAX_ARITY, Op};

/// For each operand, in four bits: the source of its slope, and whether it is a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Form(u16);

/// The operands that a variant can have, as bits for those that are active and for those that are constant.
const VARIANTS: [(u8, u8); 8] = [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (2, 1), (0, 2), (1, 2)];
/// The operations that have variants.
const ARITHMETIC: [Op; 6] = [Op::Add, Op::Sub, Op::Mul, Op::Div, Op::Square, Op::Neg];
/// These come twice more: with the first or the second operand held.
const PLAIN_VARIANTS: u8 = (ARITHMETIC.len() * VARIANTS.len()) as u8;
const NO_VARIANT: u8 = u8::MAX;

/// The operand that is the result of the single before, which the kernels keep in a register.
pub(crate) const fn held_operand(variant: u8) -> Option<usize> {
    (variant as usize / PLAIN_VARIANTS as usize).checked_sub(1)
}

impl Form {
    /// That of most functions of one active operand.
    pub const UNARY: Form = Form::new(Op::Exp, 1, 0);

    const fn new(op: Op, active: u8, constant: u8) -> Form {
        let (slopes, mut bits, mut k) = (op.slope_forms(), 0, 0);
        while k < MAX_ARITY {
            let source = Source::of(slopes[k], (active & !constant) >> k & 1 != 0, constant >> cofactor(k) & 1 != 0);
            bits |= (source as u16 | (constant as u16 >> k & 1) << 3) << (4 * k);
            k += 1;
        }
        Form(bits)
    }

    pub const fn of_variant(op: Op, variant: u8) -> Form {
        assert!(op as u8 == ARITHMETIC[(variant % PLAIN_VARIANTS) as usize / VARIANTS.len()] as u8);
        let (active, constant) = VARIANTS[variant as usize % VARIANTS.len()];
        Form::new(op, active, constant)
    }

    #[inline(always)]
    pub fn is_constant(self, operand: usize) -> bool {
        self.0 >> (4 * operand) & 8 != 0
    }

    #[inline(always)]
    pub fn source(self, operand: usize) -> Source {
        match self.0 >> (4 * operand) & 7 {
            0 => Source::Passive,
            1 => Source::One,
            2 => Source::MinusOne,
            3 => Source::Saved,
            _ => Source::Constant,
        }
    }

    /// A bit for each operand that is differentiated.
    #[inline(always)]
    pub fn active(self) -> u8 {
        let bit = |k: usize| u8::from(self.source(k) != Source::Passive) << k;
        bit(0) | bit(1) | bit(2)
    }

    /// How many slopes the forward sweep saves.
    #[inline(always)]
    pub fn saved(self) -> u32 {
        let count = |k: usize| u32::from(self.source(k) == Source::Saved);
        count(0) + count(1) + count(2)
    }
}

/// By opcode, then by the bits for active operands below those for constant ones.
static FORMS: [[(Form, u8); 64]; Op::ALL.len()] = {
    let (mut forms, mut at) = ([[(Form(0), NO_VARIANT); 64]; Op::ALL.len()], 0);
    while at < 64 * Op::ALL.len() {
        let (op, active, constant) = (Op::ALL[at / 64], at as u8 & 7, at as u8 >> 3 & 7);
        let (form, mut variant, mut number) = (Form::new(op, active, constant), NO_VARIANT, 0);
        while variant == NO_VARIANT && number < PLAIN_VARIANTS {
            let is_own = ARITHMETIC[number as usize / VARIANTS.len()] as u8 == op as u8;
            if is_own && Form::of_variant(op, number).0 == form.0 {
                variant = number;
            }
            number += if is_own { 1 } else { VARIANTS.len() as u8 };
        }
        forms[op as usize][at % 64] = (form, variant);
        at += 1;
    }
    forms
};

/// One elemental applied once.
#[derive(Clone, Copy, Debug)]
pub struct Single {
    /// Names the opcode and the form together, where the kernels have code for the pair.
    pub(crate) variant: u8,
    pub(crate) op: Op,
    form: Form,
    pub(crate) result: u32,
    /// Of slots or of constants.
    pub(crate) indices: [u32; MAX_ARITY],
}

impl Single {
    /// `active` has a bit for each operand that is differentiated.
    #[inline(always)]
    pub fn new(op: Op, active: u8, result: u32, operands: [Place; MAX_ARITY]) -> Single {
        let (bit, index) =
            (|k: usize| usize::from(operands[k].is_constant()) << (3 + k), |k: usize| operands[k].index() as u32);
        let (form, variant) = FORMS[op as usize][usize::from(active & 7) | bit(0) | bit(1) | bit(2)];
        Single { variant, op, form, result, indices: [index(0), index(1), index(2)] }
    }

    /// Notes the single that runs just before. Of two equal operands the later is held, which keeps the order
    /// in which their adjoints add up.
    #[inline(always)]
    pub(super) fn follow(&mut self, previous: &Single) {
        let reads = |k: usize| self.indices[k] == previous.result && !self.form.is_constant(k);
        let k = usize::from(reads(1) && !matches!(self.op, Op::Square | Op::Neg));
        let is_alike = (self.form.source(k) != Source::Passive) == (previous.form.active() != 0);
        if self.variant < PLAIN_VARIANTS && reads(k) && is_alike && !previous.op.is_guard() {
            self.variant += PLAIN_VARIANTS << k;
        }
    }

    #[inline(always)]
    pub(crate) fn form(&self) -> Form {
        self.form
    }

    #[inline(always)]
    pub(crate) fn place(&self, operand: usize) -> Place {
        let index = self.indices[operand];
        if self.form.is_constant(operand) { Place::constant(index) } else { Place::slot(index) }
    }

    #[inline(always)]
    pub(crate) fn places(&self) -> impl DoubleEndedIterator<Item = Place> {
        (0..self.op.arity()).map(|k| self.place(k))
    }

    /// For saved slopes that start at `offset`.
    #[inline(always)]
    pub(crate) fn edges(&self, mut offset: u32) -> [Edge; MAX_ARITY] {
        std::array::from_fn(|k| {
            let (source, lays) = (self.form.source(k), self.form.source(k) == Source::Saved);
            let at = if lays { offset } else { self.indices[cofactor(k)] };
            offset += u32::from(lays);
            Edge { source, at, lays }
        })
    }

    /// The same as a run of one, whose saved slopes start at `offset`.
    #[inline(always)]
    pub(crate) fn as_application(&self, offset: u32, site: u32) -> Application {
        let operand = |k: usize| self.place(k).address().active_if(self.form.source(k) != Source::Passive);
        Application {
            op: self.op,
            active: self.form.active() != 0,
            len: 1,
            operands: [operand(0), operand(1), operand(2)],
            result: if self.op.is_guard() { site } else { self.result },
            slopes: self.edges(offset).map(|edge| if edge.lays { edge.at } else { UNSAVED }),
        }
    }

    /// The same as a run of one.
    pub(crate) fn as_run(&self, site: u32) -> Run {
        Run::new(self.op, self.form.active(), 1, self.result, [0, 1, 2].map(|k| self.place(k).into()), site)
    }
}
