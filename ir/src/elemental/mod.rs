//! Elementals: the functions that an instruction can apply. `table.rs` defines each one, once.

mod scalar;
mod symbolic;
mod table;

pub use scalar::{Dual, Scalar};
pub use symbolic::Symbols;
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

impl Slope<()> {
    /// Whether it depends on the operands.
    pub(crate) const fn varies(self) -> bool {
        matches!(self, Slope::Cofactor | Slope::Of(()))
    }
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

/// One entry of the table, as a type, so that code can be compiled for it.
pub trait Elemental: 'static {
    const OP: Op;
    const ARITY: usize = Self::OP.arity();
    fn value<R: Real>(operands: [R; MAX_ARITY]) -> R;
    fn slope<S: Scalar, const OPERAND: usize>(operands: [S; MAX_ARITY], result: S) -> Slope<S>;
}

/// Code that is generic over an elemental, to be chosen by an [`Op`] at run time.
pub trait Visitor {
    type Output;
    fn visit<E: Elemental>(self) -> Self::Output;
}

/// Runs a block with the constant `$k` set to each operand number, so that only the slopes that
/// exist are compiled.
macro_rules! for_operands {
    ($k:ident in $elemental:ty => $body:block) => {
        for_operands!(@each $k, $elemental, $body, 0 1 2)
    };
    (@each $k:ident, $elemental:ty, $body:block, $($number:literal)*) => {{$(
        if const { <$elemental>::ARITY > $number } {
            const $k: usize = $number;
            $body
        }
    )*}};
}
pub(crate) use for_operands;

impl Op {
    /// The operands with a slope, as a bit for each.
    #[inline]
    pub const fn differentiable(self) -> u8 {
        const BITS: [u8; Op::ALL.len()] = {
            let (mut bits, mut at) = ([0; Op::ALL.len()], 0);
            while at < MAX_ARITY * bits.len() {
                let (op, k) = (Op::ALL[at / MAX_ARITY], at % MAX_ARITY);
                bits[op as usize] |= (!matches!(op.slope_forms()[k], Slope::Zero) as u8) << k;
                at += 1;
            }
            bits
        };
        BITS[self as usize]
    }

    /// Whether a tangent is to be divided by this operand, and then multiplied by minus the result, in place of taking the
    /// slope. That is the same, but `a / b²` alone can leave the range of floats, as in the curvature of `ln(exp(400))`.
    #[inline]
    pub const fn is_divisor(self, operand: usize) -> bool {
        matches!((self, operand), (Op::Div, 1))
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

    /// Roughly, the machine instructions that its value takes, with a quotient counted by its time.
    pub const fn cost(self) -> u32 {
        use Op::*;
        match self {
            Copy | StopGradient | Surrogate | Neg | Add | Sub | Mul | Square | MulAdd | Abs | Floor | Ceil | Trunc => 1,
            Chain | Sign | Copysign | Min | Max | Minimum | Maximum | Share | Round => 3,
            Less | LessEqual | Equal | Select => 2,
            _ if self.is_guard() => 2,
            Div | Sqrt => 8,
            _ => 24,
        }
    }

    /// Whether its result is quicker to fetch from memory than to compute again.
    pub const fn is_dear(self) -> bool {
        self.cost() >= Op::Div.cost()
    }

    /// The value, with the same bits as on every back end.
    #[inline]
    pub fn evaluate(self, operands: [f64; MAX_ARITY]) -> f64 {
        struct Value([f64; MAX_ARITY]);
        impl Visitor for Value {
            type Output = f64;
            #[inline(always)]
            fn visit<E: Elemental>(self) -> f64 {
                E::value(self.0)
            }
        }
        #[cfg(target_arch = "x86_64")]
        {
            #[target_feature(enable = "fma")]
            fn fused(op: Op, operands: [f64; MAX_ARITY]) -> f64 {
                op.visit(Value(operands))
            }
            if std::arch::is_x86_feature_detected!("fma") {
                // SAFETY: the processor has the feature.
                return unsafe { fused(self, operands) };
            }
        }
        #[inline(never)]
        fn portable(op: Op, operands: [f64; MAX_ARITY]) -> f64 {
            op.visit(Value(operands))
        }
        portable(self, operands)
    }

    /// The slope over any scalar, including one that records.
    pub fn slope<S: Scalar>(self, operand: usize, operands: [S; MAX_ARITY], result: S) -> Slope<S> {
        struct SlopeOf<S>(usize, [S; MAX_ARITY], S);
        impl<S: Scalar> Visitor for SlopeOf<S> {
            type Output = Slope<S>;
            fn visit<E: Elemental>(self) -> Slope<S> {
                let mut slope = Slope::Zero;
                for_operands!(K in E => {
                    if K == self.0 {
                        slope = E::slope::<S, K>(self.1, self.2);
                    }
                });
                slope
            }
        }
        self.visit(SlopeOf(operand, operands, result))
    }
}
