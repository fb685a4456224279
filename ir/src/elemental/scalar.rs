//! The number types that slopes are computed in.

use super::{Elemental, MAX_ARITY, Slope, for_operands, kinds};
use crate::real::Real;
use std::ops::{Add, Div, Mul, Neg, Sub};

/// A number to which elementals apply.
pub trait Scalar:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self> + Neg<Output = Self>
{
    fn constant(value: f64) -> Self;
    fn apply<E: Elemental>(operands: [Self; MAX_ARITY]) -> Self;
}

/// A value alone.
#[derive(Clone, Copy)]
pub struct Plain<R>(pub R);

/// A value and its tangent.
#[derive(Clone, Copy)]
pub struct Dual<R> {
    pub value: R,
    pub tangent: R,
}

impl<R: Real> Scalar for Plain<R> {
    #[inline(always)]
    fn constant(value: f64) -> Self {
        Plain(R::splat(value))
    }

    #[inline(always)]
    fn apply<E: Elemental>([a, b, c]: [Self; MAX_ARITY]) -> Self {
        Plain(E::value([a.0, b.0, c.0]))
    }
}

impl<R: Real> Scalar for Dual<R> {
    #[inline(always)]
    fn constant(value: f64) -> Self {
        Dual { value: R::splat(value), tangent: R::splat(0.0) }
    }

    #[inline(always)]
    fn apply<E: Elemental>(operands: [Self; MAX_ARITY]) -> Self {
        let values = [Plain(operands[0].value), Plain(operands[1].value), Plain(operands[2].value)];
        let result = Plain::apply::<E>(values);
        // Adding to -0 changes nothing, so the compiler drops the first addition.
        let mut tangent = R::splat(-0.0);
        for_operands!(K in E => {
            let along = operands[K].tangent;
            if const { E::OP.is_divisor(K) } {
                tangent = tangent - result.0.chain((R::splat(1.0) / values[K].0).chain(along));
            } else if const { E::OP.slope_forms()[K].varies() } {
                tangent = tangent + E::slope::<_, K>(values, result).number(K, values).0.chain(along);
            } else if const { matches!(E::OP.slope_forms()[K], Slope::One) } {
                tangent = tangent + along;
            } else if const { matches!(E::OP.slope_forms()[K], Slope::MinusOne) } {
                tangent = tangent - along;
            }
        });
        Dual { value: result.0, tangent }
    }
}

macro_rules! operators {
    ($scalar:ident: $($operator:ident $method:ident),*) => {
        $(impl<R: Real> $operator for $scalar<R> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self::apply::<kinds::$operator>([self, other, other])
            }
        })*
        impl<R: Real> Neg for $scalar<R> {
            type Output = Self;
            #[inline(always)]
            fn neg(self) -> Self {
                Self::apply::<kinds::Neg>([self; MAX_ARITY])
            }
        }
    };
}
operators!(Plain: Add add, Sub sub, Mul mul, Div div);
operators!(Dual: Add add, Sub sub, Mul mul, Div div);
