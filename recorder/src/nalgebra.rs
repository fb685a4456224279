//! [`Var`] as a scalar of nalgebra, whose traits live in `simba` and `approx`.

use crate::value::Var;
use crate::var::select;
use approx::{AbsDiffEq, RelativeEq, UlpsEq};
use num_traits::{Float, FloatConst};
use simba::scalar::{ComplexField, Field, RealField, SubsetOf};
use simba::simd::{PrimitiveSimdValue, SimdValue};

/// Expands `name(arguments) -> Type = body;` lines into methods that record their caller's site.
macro_rules! methods {
    ($($name:ident($($argument:tt)*) -> $result:ty = $body:expr;)*) => {$(
        #[inline]
        #[track_caller]
        fn $name($($argument)*) -> $result { $body }
    )*};
}

/// Methods that are those of [`Float`] by the same name.
macro_rules! from_float {
    ($($name:ident($($argument:ident),*))*) => {
        methods! { $($name(self $(, $argument: Self)*) -> Self = Float::$name(self $(, $argument)*);)* }
    };
}

macro_rules! constants {
    ($($name:ident $constant:ident),*) => { methods! { $($name() -> Self = Self::$constant();)* } };
}

impl SimdValue for Var {
    const LANES: usize = 1;
    type Element = Self;
    type SimdBool = bool;

    methods! {
        splat(value: Self) -> Self = value;
        extract(&self, _lane: usize) -> Self = *self;
        replace(&mut self, _lane: usize, value: Self) -> () = *self = value;
        select(self, condition: bool, other: Self) -> Self = if condition { self } else { other };
    }

    unsafe fn extract_unchecked(&self, _lane: usize) -> Self {
        *self
    }

    unsafe fn replace_unchecked(&mut self, _lane: usize, value: Self) {
        *self = value;
    }
}

impl PrimitiveSimdValue for Var {}

impl Field for Var {}

impl SubsetOf<Var> for Var {
    methods! {
        to_superset(&self) -> Var = *self;
        from_superset_unchecked(element: &Var) -> Self = *element;
        is_in_subset(_element: &Var) -> bool = true;
    }
}

impl SubsetOf<Var> for f64 {
    methods! {
        to_superset(&self) -> Var = Var::constant(*self);
        from_superset_unchecked(element: &Var) -> f64 = element.guarded_value();
        is_in_subset(_element: &Var) -> bool = true;
    }
}

impl SubsetOf<Var> for f32 {
    methods! {
        to_superset(&self) -> Var = Var::constant(f64::from(*self));
        from_superset_unchecked(element: &Var) -> f32 = element.guarded_value() as f32;
        is_in_subset(_element: &Var) -> bool = true;
    }
}

impl ComplexField for Var {
    type RealField = Self;

    from_float! {
        floor() ceil() round() trunc() fract() abs() signum() recip() sqrt() cbrt() hypot(other)
        mul_add(factor, term) exp() exp2() exp_m1() ln() ln_1p() log2() log10() log(base) powf(power)
        sin() cos() tan() asin() acos() atan() sinh() cosh() tanh() asinh() acosh() atanh()
    }

    methods! {
        from_real(real: Self) -> Self = real;
        real(self) -> Self = self;
        imaginary(self) -> Self = Var::constant(0.0);
        conjugate(self) -> Self = self;
        modulus(self) -> Self = Var::abs(self);
        modulus_squared(self) -> Self = self * self;
        norm1(self) -> Self = Var::abs(self);
        argument(self) -> Self = select(self.greater_equal(0.0), 0.0, Self::PI());
        scale(self, factor: Self) -> Self = self * factor;
        unscale(self, factor: Self) -> Self = self / factor;
        sin_cos(self) -> (Self, Self) = Float::sin_cos(self);
        sinc(self) -> Self = odd_quotient(self, Var::sin(self), -self * self);
        sinhc(self) -> Self = odd_quotient(self, Var::sinh(self), self * self);
        powi(self, power: i32) -> Self = Float::powi(self, power);
        powc(self, power: Self) -> Self = Float::powf(self, power);
        is_finite(&self) -> bool = Float::is_finite(*self);
        try_sqrt(self) -> Option<Self> = (self >= 0.0).then(|| Var::sqrt(self));
    }

    #[track_caller]
    fn to_exp(self) -> (Self, Self) {
        // Not `abs`, whose slope at zero would lose the derivative of the product of the two.
        let sign = select(self.greater_equal(0.0), 1.0, -1.0);
        (self * sign, sign)
    }
}

/// `sin(x) / x` or `sinh(x) / x`. Near zero the quotient's slopes cancel, so a series takes over.
#[track_caller]
fn odd_quotient(x: Var, numerator: Var, signed_square: Var) -> Var {
    let term = |sum: Var, k: i32| 1.0 + sum * signed_square / f64::from(2 * k * (2 * k + 1));
    let series = (1..=7).rev().fold(Var::constant(1.0), term);
    select(x.abs().less(0.25), series, numerator / x)
}

impl RealField for Var {
    from_float! { copysign(sign) max(other) min(other) clamp(low, high) atan2(other) }

    constants! {
        pi PI, two_pi TAU, frac_pi_2 FRAC_PI_2, frac_pi_3 FRAC_PI_3, frac_pi_4 FRAC_PI_4,
        frac_pi_6 FRAC_PI_6, frac_pi_8 FRAC_PI_8, frac_1_pi FRAC_1_PI, frac_2_pi FRAC_2_PI,
        frac_2_sqrt_pi FRAC_2_SQRT_PI, e E, log2_e LOG2_E, log10_e LOG10_E, ln_2 LN_2, ln_10 LN_10
    }

    methods! {
        is_sign_positive(&self) -> bool = Float::is_sign_positive(*self);
        is_sign_negative(&self) -> bool = Float::is_sign_negative(*self);
        min_value() -> Option<Self> = Some(Var::constant(f64::MIN));
        max_value() -> Option<Self> = Some(Var::constant(f64::MAX));
    }
}

impl AbsDiffEq for Var {
    type Epsilon = Self;

    methods! {
        default_epsilon() -> Self = Var::constant(f64::default_epsilon());
        abs_diff_eq(&self, other: &Self, epsilon: Self) -> bool = Var::abs(*self - *other) <= epsilon;
    }
}

impl RelativeEq for Var {
    methods! { default_max_relative() -> Self = Var::constant(f64::default_max_relative()); }

    #[track_caller]
    fn relative_eq(&self, other: &Self, epsilon: Self, max_relative: Self) -> bool {
        let largest = Var::max(Var::abs(*self), Var::abs(*other));
        let near = Var::abs(*self - *other).less_equal(Var::max(epsilon, largest * max_relative));
        (self.equal(*other) | (near & largest.less(f64::INFINITY))).holds()
    }
}

impl UlpsEq for Var {
    methods! { default_max_ulps() -> u32 = f64::default_max_ulps(); }

    #[track_caller]
    fn ulps_eq(&self, other: &Self, epsilon: Self, max_ulps: u32) -> bool {
        // Counting ulps needs the bits, and a guard on those would fail at any other point. So an
        // ulp is taken at its widest.
        self.relative_eq(other, epsilon, Var::constant(f64::from(max_ulps) * f64::EPSILON))
    }
}
