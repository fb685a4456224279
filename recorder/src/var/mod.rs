//! The number that records what is done to it.

mod condition;
mod float;
mod functions;
mod guards;
mod operators;

pub use condition::{Condition, select};
pub use functions::{normal, uniform};

use crate::trace;
use crate::value::Var;
use advm_ir::elemental::{Elemental, MAX_ARITY, Op, Scalar};
use std::fmt;

impl Var {
    /// Applies an elemental to as many operands as it takes.
    #[inline]
    #[track_caller]
    pub(crate) fn elemental<const N: usize>(op: Op, operands: [Var; N]) -> Var {
        debug_assert_eq!(op.arity(), N);
        trace::apply(op, operands, op.evaluate([operands[0].value, operands[N / 2].value, operands[N - 1].value]))
    }

    /// The same when the elemental is not known in advance. Spare operands are ignored.
    #[track_caller]
    pub(crate) fn any_elemental(op: Op, [a, b, c]: [Var; MAX_ARITY]) -> Var {
        match op.arity() {
            1 => Var::elemental(op, [a]),
            2 => Var::elemental(op, [a, b]),
            _ => Var::elemental(op, [a, b, c]),
        }
    }
}

impl Scalar for Var {
    fn constant(value: f64) -> Var {
        Var::constant(value)
    }

    fn apply<E: Elemental>(operands: [Var; MAX_ARITY]) -> Var {
        Var::any_elemental(E::OP, operands)
    }
}

impl From<f64> for Var {
    #[inline]
    fn from(value: f64) -> Var {
        Var::constant(value)
    }
}

impl From<&Var> for Var {
    #[inline]
    fn from(var: &Var) -> Var {
        *var
    }
}

macro_rules! formats {
    ($($format:ident),*) => {$(
        /// Shows the value at the recording point, and leaves no guard.
        impl fmt::$format for Var {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::$format::fmt(&self.value, f)
            }
        }
    )*};
}
formats!(Debug, Display, LowerExp, UpperExp);
