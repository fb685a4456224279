//! Elementals: the functions that an instruction can apply. `table.rs` defines each one, once.

mod scalar;
mod table;

pub use scalar::Scalar;
pub(crate) use scalar::{Dual, Plain};
pub use table::{Op, functions, kinds};

use crate::real::Real;

/// The most operands that an elemental takes. Unused ones are ignored.
pub const MAX_ARITY: usize = 3;

/// The partial derivative with respect to one operand. The special cases cost no arithmetic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slope<S> {
    Zero,
    One,
    MinusOne,
    /// The other one of the first two operands, as in a product.
    Cofactor,
    Of(S),
}

impl<S: Scalar> Slope<S> {
    /// The slope as a number.
    #[inline(always)]
    pub fn number(self, operand: usize, operands: [S; MAX_ARITY]) -> S {
        match self {
            Slope::Zero => S::constant(0.0),
            Slope::One => S::constant(1.0),
            Slope::MinusOne => S::constant(-1.0),
            Slope::Cofactor => operands[usize::from(operand == 0)],
            Slope::Of(slope) => slope,
        }
    }
}

/// One entry of the table, as a type, so that kernels can be compiled for it.
pub trait Elemental: 'static {
    const OP: Op;
    const ARITY: usize = Self::OP.arity();
    fn value<R: Real>(operands: [R; MAX_ARITY]) -> R;
    fn slope<S: Scalar>(operand: usize, operands: [S; MAX_ARITY], result: S) -> Slope<S>;
}

/// Code that is generic over an elemental, to be chosen by an [`Op`] at run time.
pub trait Visitor {
    type Output;
    fn visit<E: Elemental>(self) -> Self::Output;
}

/// Calls a block with `$k` bound to each operand number, unrolled so that slopes fold.
macro_rules! for_operands {
    ($k:ident in $elemental:ty => $body:block) => {{
        {
            let $k = 0;
            $body
        }
        if <$elemental>::ARITY > 1 {
            let $k = 1;
            $body
        }
        if <$elemental>::ARITY > 2 {
            let $k = 2;
            $body
        }
    }};
}
pub(crate) use for_operands;

impl Op {
    /// The operands with a slope, as a bit for each.
    #[inline]
    pub const fn differentiable(self) -> u8 {
        let forms = self.slope_forms();
        !matches!(forms[0], Slope::Zero) as u8
            | (!matches!(forms[1], Slope::Zero) as u8) << 1
            | (!matches!(forms[2], Slope::Zero) as u8) << 2
    }

    /// For a guard, its comparison and the outcome that it insists on.
    #[inline]
    pub const fn guarded(self) -> Option<(&'static str, bool)> {
        Some(match self {
            Op::GuardLess => ("<", true),
            Op::GuardNotLess => ("<", false),
            Op::GuardLessEqual => ("<=", true),
            Op::GuardNotLessEqual => ("<=", false),
            Op::GuardEqual => ("==", true),
            Op::GuardNotEqual => ("==", false),
            Op::GuardSame => ("is", true),
            _ => return None,
        })
    }

    /// A guard has no result. Its value is 1 where it fails.
    #[inline]
    pub const fn is_guard(self) -> bool {
        self.guarded().is_some()
    }

    /// Whether some operands take a slow path, which lanes that nobody reads should not trigger.
    pub(crate) const fn is_costly(self) -> bool {
        !matches!(self, Op::Copy | Op::Neg | Op::Add | Op::Sub | Op::Mul | Op::Square | Op::Div)
    }

    /// The value, with the same bits as in every kernel.
    #[inline]
    pub fn evaluate(self, operands: [f64; MAX_ARITY]) -> f64 {
        (crate::kernel::Kernels::best().value)(self, operands)
    }

    /// The slope over any scalar, including one that records.
    pub fn slope<S: Scalar>(self, operand: usize, operands: [S; MAX_ARITY], result: S) -> Slope<S> {
        struct SlopeOf<S>(usize, [S; MAX_ARITY], S);
        impl<S: Scalar> Visitor for SlopeOf<S> {
            type Output = Slope<S>;
            fn visit<E: Elemental>(self) -> Slope<S> {
                E::slope(self.0, self.1, self.2)
            }
        }
        self.visit(SlopeOf(operand, operands, result))
    }
}
