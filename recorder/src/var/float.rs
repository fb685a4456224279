//! The traits of `num_traits`, so that generic code runs on `Var`.

use super::Var;
use num_traits::{
    ConstOne, ConstZero, Float, FloatConst, FromPrimitive, Inv, MulAdd, Num, NumCast, One, Pow, Signed, ToPrimitive,
    Zero,
};
use std::num::FpCategory;

macro_rules! constants {
    ($source:ident: $($name:ident)*) => {$(
        #[inline]
        fn $name() -> Var {
            Var::constant(<f64 as $source>::$name())
        }
    )*};
}

/// Trait methods that are the inherent methods of the same name.
macro_rules! inherent {
    ($result:ty: $($name:ident($($other:ident: $kind:ty),*))*) => {$(
        #[inline]
        #[track_caller]
        fn $name(self $(, $other: $kind)*) -> $result {
            Var::$name(self $(, $other)*)
        }
    )*};
}

macro_rules! methods {
    ($($name:ident($($argument:tt)*) -> $result:ty = $body:expr;)*) => {$(
        #[inline]
        #[track_caller]
        fn $name($($argument)*) -> $result {
            $body
        }
    )*};
}

impl Float for Var {
    constants!(Float: nan infinity neg_infinity neg_zero min_value min_positive_value max_value epsilon);
    inherent!(bool: is_nan() is_infinite() is_finite() is_normal() is_subnormal() is_sign_positive() is_sign_negative());
    inherent!(FpCategory: classify());
    inherent!((Var, Var): sin_cos());
    inherent!(Var:
        floor() ceil() round() trunc() fract() abs() signum() recip() sqrt() cbrt() exp() exp2() exp_m1() ln() ln_1p() log2()
        log10() sin() cos() tan() asin() acos() atan() sinh() cosh() tanh() asinh() acosh() atanh() to_degrees() to_radians()
        powi(exponent: i32) powf(exponent: Var) log(base: Var) min(other: Var) max(other: Var) hypot(other: Var) atan2(x: Var)
        copysign(sign: Var) mul_add(factor: Var, term: Var) clamp(low: Var, high: Var)
    );
    methods! {
        abs_sub(self, other: Var) -> Var = super::select(self.less_equal(other), 0.0, self - other);
        integer_decode(self) -> (u64, i16, i8) = self.guarded_value().integer_decode();
    }
}

#[allow(non_snake_case)]
impl FloatConst for Var {
    constants!(FloatConst:
        E FRAC_1_PI FRAC_1_SQRT_2 FRAC_2_PI FRAC_2_SQRT_PI FRAC_PI_2 FRAC_PI_3 FRAC_PI_4 FRAC_PI_6 FRAC_PI_8
        LN_10 LN_2 LOG10_E LOG2_E PI SQRT_2 TAU LOG10_2 LOG2_10
    );
}

impl Zero for Var {
    constants!(Zero: zero);
    methods! { is_zero(&self) -> bool = *self == 0.0; }
}

impl One for Var {
    constants!(One: one);
    methods! { is_one(&self) -> bool = *self == 1.0; }
}

impl ConstZero for Var {
    const ZERO: Var = Var::constant(0.0);
}

impl ConstOne for Var {
    const ONE: Var = Var::constant(1.0);
}

impl Num for Var {
    type FromStrRadixErr = <f64 as Num>::FromStrRadixErr;

    fn from_str_radix(text: &str, radix: u32) -> Result<Var, Self::FromStrRadixErr> {
        f64::from_str_radix(text, radix).map(Var::constant)
    }
}

/// A cast from a `Var` is that `Var`, with its derivative. Any other goes through `f64`.
impl NumCast for Var {
    #[track_caller]
    fn from<T: ToPrimitive>(number: T) -> Option<Var> {
        if typeid::of::<T>() == typeid::of::<Var>() {
            // SAFETY: `T` is `Var`, which has no lifetimes and is `Copy`.
            return Some(unsafe { std::mem::transmute_copy(&number) });
        }
        number.to_f64().map(Var::constant)
    }
}

impl FromPrimitive for Var {
    methods! {
        from_i64(number: i64) -> Option<Var> = Some(Var::constant(number as f64));
        from_u64(number: u64) -> Option<Var> = Some(Var::constant(number as f64));
        from_i128(number: i128) -> Option<Var> = Some(Var::constant(number as f64));
        from_u128(number: u128) -> Option<Var> = Some(Var::constant(number as f64));
        from_f64(number: f64) -> Option<Var> = Some(Var::constant(number));
    }
}

impl Signed for Var {
    methods! {
        abs(&self) -> Var = Var::abs(*self);
        abs_sub(&self, other: &Var) -> Var = Float::abs_sub(*self, *other);
        signum(&self) -> Var = Var::signum(*self);
        is_positive(&self) -> bool = Var::is_sign_positive(*self);
        is_negative(&self) -> bool = Var::is_sign_negative(*self);
    }
}

impl MulAdd for Var {
    type Output = Var;
    inherent!(Var: mul_add(factor: Var, term: Var));
}

impl Inv for Var {
    type Output = Var;
    methods! { inv(self) -> Var = self.recip(); }
}

impl Pow<Var> for Var {
    type Output = Var;
    methods! { pow(self, exponent: Var) -> Var = self.powf(exponent); }
}

impl Pow<f64> for Var {
    type Output = Var;
    methods! { pow(self, exponent: f64) -> Var = self.powf(exponent); }
}

impl Pow<i32> for Var {
    type Output = Var;
    methods! { pow(self, exponent: i32) -> Var = self.powi(exponent); }
}
