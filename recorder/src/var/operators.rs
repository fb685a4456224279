//! Arithmetic, with `Var` or `f64` on either side, by value or by reference.

use super::Var;
use crate::trace::apply;
use advm_ir::elemental::Op;
use std::iter::{Product, Sum};
use std::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Rem, RemAssign, Sub, SubAssign};

/// What can stand beside an operator.
trait Side {
    fn var(self) -> Var;
}

macro_rules! sides {
    ($($side:ty: |$this:ident| $var:expr;)*) => {$(
        impl Side for $side {
            #[inline(always)]
            fn var(self) -> Var {
                let $this = self;
                $var
            }
        }
    )*};
}

sides! {
    Var: |var| var;
    &Var: |var| *var;
    f64: |value| Var::constant(value);
    &f64: |value| Var::constant(*value);
}

macro_rules! operators {
    ($($operator:ident $method:ident $assign:ident $assign_method:ident |$a:ident, $b:ident| $body:expr;)*) => {$(
        operators!(@pairs $operator $method |$a, $b| $body;
            (Var, Var) (Var, &Var) (&Var, Var) (&Var, &Var) (Var, f64) (Var, &f64) (&Var, f64) (&Var, &f64)
            (f64, Var) (f64, &Var) (&f64, Var) (&f64, &Var));
        operators!(@assign $operator $method $assign $assign_method; Var, &Var, f64, &f64);
    )*};
    (@pairs $operator:ident $method:ident |$a:ident, $b:ident| $body:expr; $(($left:ty, $right:ty))*) => {$(
        impl $operator<$right> for $left {
            type Output = Var;

            #[inline]
            #[track_caller]
            fn $method(self, other: $right) -> Var {
                let ($a, $b) = (self.var(), other.var());
                $body
            }
        }
    )*};
    (@assign $operator:ident $method:ident $assign:ident $assign_method:ident; $($right:ty),*) => {$(
        impl $assign<$right> for Var {
            #[inline]
            #[track_caller]
            fn $assign_method(&mut self, other: $right) {
                *self = $operator::$method(*self, other);
            }
        }
    )*};
}

operators! {
    Add add AddAssign add_assign |a, b| apply(Op::Add, [a, b], a.value + b.value);
    Sub sub SubAssign sub_assign |a, b| apply(Op::Sub, [a, b], a.value - b.value);
    Mul mul MulAssign mul_assign |a, b| a.times(b);
    Div div DivAssign div_assign |a, b| apply(Op::Div, [a, b], a.value / b.value);
    Rem rem RemAssign rem_assign |a, b| Var::elemental(Op::Rem, [a, b]);
}

impl Var {
    #[inline(always)]
    #[track_caller]
    fn times(self, other: Var) -> Var {
        let value = self.value * other.value;
        if self.id == other.id { apply(Op::Square, [self], value) } else { apply(Op::Mul, [self, other], value) }
    }
}

macro_rules! unary {
    ($($side:ty),*) => {$(
        impl Neg for $side {
            type Output = Var;

            #[inline]
            #[track_caller]
            fn neg(self) -> Var {
                apply(Op::Neg, [self.var()], -self.value)
            }
        }
    )*};
}
unary!(Var, &Var);

macro_rules! folds {
    ($($fold:ident $method:ident $empty:literal $assign:tt;)*) => {$(
        impl $fold for Var {
            #[track_caller]
            fn $method<I: Iterator<Item = Var>>(mut items: I) -> Var {
                let mut total = items.next().unwrap_or(Var::constant($empty));
                for item in items {
                    total $assign item;
                }
                total
            }
        }

        impl<'a> $fold<&'a Var> for Var {
            #[track_caller]
            fn $method<I: Iterator<Item = &'a Var>>(items: I) -> Var {
                <Var as $fold>::$method(items.copied())
            }
        }
    )*};
}

folds! {
    Sum sum 0.0 +=;
    Product product 1.0 *=;
}
