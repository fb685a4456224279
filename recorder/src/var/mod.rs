//! The number that records what is done to it.

mod condition;
mod float;
mod functions;
mod guards;
mod operators;

pub use condition::{Condition, select};
pub use functions::{normal, uniform};

use crate::trace::{self, Id};
use advm_vm::internal::{Elemental, MAX_ARITY, Op, Scalar};
use std::fmt;

/// A number in a recording. It stands in for `f64`, and implements [`num_traits::Float`] for generic code.
///
/// Whatever lets a `Var` steer the program, such as a comparison or a conversion to a plain number,
/// leaves a *guard* on the tape: a replay that would have gone another way fails with
/// [`Error::Guard`](crate::Error::Guard). [`select`], [`min`](Var::min), [`abs`](Var::abs) and their kin
/// are instructions instead, and hold at every point.
///
/// ```
/// let tape = advm::record(&[2.0], |x| vec![if x[0] > 0.0 { x[0].sqrt() } else { x[0] }])?;
/// assert_eq!(tape.vm().primal(&[9.0])?.outputs, [3.0]);
/// assert!(matches!(tape.vm().primal(&[-1.0]), Err(advm::Error::Guard(_))));
/// # Ok::<(), advm::Error>(())
/// ```
///
/// A `Var` that is not a constant belongs to its recording, and to that recording's thread. Using it
/// in another makes the recording return an error.
#[derive(Clone, Copy, Default)]
pub struct Var {
    pub(crate) value: f64,
    pub(crate) id: Id,
}

impl Var {
    /// A number that is the same at every replay, and valid in every recording.
    #[inline]
    pub const fn constant(value: f64) -> Var {
        Var { value, id: Id::CONSTANT }
    }

    /// The value, if it depends on no input and no parameter.
    #[inline]
    pub fn as_constant(self) -> Option<f64> {
        (self.id == Id::CONSTANT).then_some(self.value)
    }

    /// The value at the recording point, for logging. The tape does not learn that it was read, so
    /// whatever is computed from it is frozen, and wrong at other points without any warning.
    #[inline]
    pub fn unguarded_value(self) -> f64 {
        self.value
    }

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
