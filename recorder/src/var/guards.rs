//! Every way for a `Var` to steer the program. Each leaves a guard.

use super::Var;
use crate::trace::apply;
use advm_ir::elemental::Op;
use num_traits::ToPrimitive;
use std::cmp::Ordering;
use std::num::FpCategory;

/// Records the guard for an outcome, which it returns.
#[inline(always)]
#[track_caller]
fn guard(outcome: bool, [if_true, if_false]: [Op; 2], operands: [Var; 2]) -> bool {
    apply(if outcome { if_true } else { if_false }, operands, 0.0);
    outcome
}

#[inline]
#[track_caller]
fn less(a: Var, b: Var) -> bool {
    guard(a.value < b.value, [Op::GuardLess, Op::GuardNotLess], [a, b])
}

#[inline]
#[track_caller]
fn less_equal(a: Var, b: Var) -> bool {
    guard(a.value <= b.value, [Op::GuardLessEqual, Op::GuardNotLessEqual], [a, b])
}

#[inline]
#[track_caller]
fn equal(a: Var, b: Var) -> bool {
    guard(a.value == b.value, [Op::GuardEqual, Op::GuardNotEqual], [a, b])
}

#[track_caller]
fn order(a: Var, b: Var) -> Option<Ordering> {
    let ordering = a.value.partial_cmp(&b.value);
    match ordering {
        Some(Ordering::Less) => less(a, b),
        Some(Ordering::Greater) => less(b, a),
        Some(Ordering::Equal) => equal(a, b),
        None => less_equal(a, b) | less_equal(b, a),
    };
    ordering
}

macro_rules! comparisons {
    ($(($left:ty, $right:ty))*) => {$(
        // The provided `ne` would be guarded at a site inside the standard library.
        #[allow(clippy::partialeq_ne_impl)]
        impl PartialEq<$right> for $left {
            comparisons!(@methods $right: eq -> bool |a, b| equal(a, b); ne -> bool |a, b| !equal(a, b););
        }

        impl PartialOrd<$right> for $left {
            comparisons!(@methods $right:
                partial_cmp -> Option<Ordering> |a, b| order(a, b);
                lt -> bool |a, b| less(a, b);
                le -> bool |a, b| less_equal(a, b);
                gt -> bool |a, b| less(b, a);
                ge -> bool |a, b| less_equal(b, a);
            );
        }
    )*};
    (@methods $right:ty: $($name:ident -> $result:ty |$a:ident, $b:ident| $body:expr;)*) => {$(
        #[inline]
        #[track_caller]
        fn $name(&self, other: &$right) -> $result {
            let ($a, $b): (Var, Var) = ((*self).into(), (*other).into());
            $body
        }
    )*};
}
comparisons!((Var, Var)(Var, f64)(f64, Var));

macro_rules! predicates {
    ($($name:ident |$x:ident| $body:expr;)*) => {
        impl Var {$(
            #[doc = concat!("As [`f64::", stringify!($name), "`], with a guard on the answer.")]
            #[track_caller]
            pub fn $name(self) -> bool {
                let $x = self;
                $body
            }
        )*}
    };
}

predicates! {
    is_nan |x| !equal(x, x);
    is_infinite |x| x.abs() == f64::INFINITY;
    is_finite |x| x.abs() < f64::INFINITY;
    is_normal |x| (x.abs().greater_equal(f64::MIN_POSITIVE) & x.abs().less(f64::INFINITY)).holds();
    is_subnormal |x| (x.abs().less(f64::MIN_POSITIVE) & x.not_equal(0.0)).holds();
    is_sign_positive |x| Var::constant(1.0).copysign(x) > 0.0;
    is_sign_negative |x| !x.is_sign_positive();
}

impl Var {
    /// The value at the recording point, with a guard that it is exactly the same at every replay.
    #[track_caller]
    pub fn guarded_value(self) -> f64 {
        apply(Op::GuardSame, [self, Var::constant(self.value)], 0.0);
        self.value
    }

    /// As [`f64::classify`], with a guard on the answer.
    #[track_caller]
    pub fn classify(self) -> FpCategory {
        let category = self.value.classify();
        match category {
            FpCategory::Nan => self.is_nan(),
            FpCategory::Infinite => self.is_infinite(),
            FpCategory::Zero => self == 0.0,
            FpCategory::Subnormal => self.is_subnormal(),
            FpCategory::Normal => self.is_normal(),
        };
        category
    }
}

macro_rules! conversions {
    ($($name:ident $integer:ty),*) => {
        /// A conversion to an integer guards the integer, and one to a float guards the exact value.
        impl ToPrimitive for Var {
            $(#[track_caller]
            fn $name(&self) -> Option<$integer> {
                // Adding zero makes the two zeros one.
                (self.trunc() + 0.0).guarded_value().$name()
            })*

            #[track_caller]
            fn to_f32(&self) -> Option<f32> {
                self.guarded_value().to_f32()
            }

            #[track_caller]
            fn to_f64(&self) -> Option<f64> {
                Some(self.guarded_value())
            }
        }
    };
}
conversions!(to_i8 i8, to_i16 i16, to_i32 i32, to_i64 i64, to_i128 i128, to_isize isize,
    to_u8 u8, to_u16 u16, to_u32 u32, to_u64 u64, to_u128 u128, to_usize usize);
