//! The table of elementals. An entry is: opcode in files, type, name and operands, the value over
//! a [`Real`], and one slope for each operand over a [`Scalar`], in which `y` is the result.

use super::{Elemental, MAX_ARITY, Scalar, Slope, Visitor};
use crate::math;
use crate::real::Real;
use std::f64::consts::{FRAC_2_SQRT_PI, LN_2, LOG2_E, LOG10_E};

const SQRT_TAU: f64 = 2.506_628_274_631_000_7;

macro_rules! elementals {
    ($y:ident; $($code:literal $kind:ident $name:ident($($operand:ident),+) = $value:expr
        => [$($form:ident $(($slope:expr))?),*];)*) => {
        /// The opcode of an elemental.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        pub enum Op { $($kind = $code),* }

        impl Op {
            pub const ALL: &[Op] = &[$(Op::$kind),*];

            #[inline]
            pub const fn from_code(code: u8) -> Option<Op> {
                match code { $($code => Some(Op::$kind),)* _ => None }
            }

            pub const fn name(self) -> &'static str {
                match self { $(Op::$kind => stringify!($name)),* }
            }

            #[inline]
            pub const fn arity(self) -> usize {
                match self { $(Op::$kind => const { [$(stringify!($operand)),+].len() }),* }
            }

            /// Which kind of slope each operand has.
            #[inline]
            pub const fn slope_forms(self) -> [Slope<()>; MAX_ARITY] {
                match self {
                    $(Op::$kind => const { padded(&[$(Slope::$form $((elementals!(@unit $slope)))?),*]) }),*
                }
            }

            #[inline(always)]
            pub fn visit<V: Visitor>(self, visitor: V) -> V::Output {
                match self { $(Op::$kind => visitor.visit::<kinds::$kind>()),* }
            }
        }

        /// Each elemental as a type.
        pub mod kinds { $(pub struct $kind;)* }

        /// Each elemental as a function of scalars.
        pub mod functions {
            use super::{Scalar, kinds};
            $(#[inline(always)]
            pub fn $name<S: Scalar>($($operand: S),+) -> S {
                S::apply::<kinds::$kind>(elementals!(@pad $($operand)+))
            })*
        }

        $(#[allow(unused_variables, unused_imports)]
        impl Elemental for kinds::$kind {
            const OP: Op = Op::$kind;

            #[inline(always)]
            fn value<R: Real>([$($operand,)+ ..]: [R; MAX_ARITY]) -> R { $value }

            #[inline(always)]
            fn slope<S: Scalar, const OPERAND: usize>([$($operand,)+ ..]: [S; MAX_ARITY], $y: S) -> Slope<S> {
                use functions::*;
                elementals!(@choose OPERAND, 0, $(Slope::$form $(($slope))?,)*)
            }
        })*
    };
    (@pad $a:ident) => { [$a, $a, $a] };
    (@pad $a:ident $b:ident) => { [$a, $b, $b] };
    (@pad $a:ident $b:ident $c:ident) => { [$a, $b, $c] };
    (@unit $slope:expr) => { () };
    (@choose $wanted:ident, $number:expr,) => { Slope::Zero };
    (@choose $wanted:ident, $number:expr, $first:expr, $($rest:expr,)*) => {
        if const { $wanted == $number } { $first } else { elementals!(@choose $wanted, $number + 1, $($rest,)*) }
    };
}

elementals! { y;
    0 Copy copy(x) = x => [One];
    1 Neg neg(x) = -x => [MinusOne];
    2 Add add(a, b) = a + b => [One, One];
    3 Sub sub(a, b) = a - b => [One, MinusOne];
    4 Mul mul(a, b) = a * b => [Cofactor, Cofactor];
    5 Div div(a, b) = a / b => [Of(k::<S>(1.0) / b), Of(-y / b)];
    6 Rem rem(a, b) = R::each([a, b], |[a, b]| libm::fmod(a, b)) => [One, Of(round((y - a) / b))];
    7 Square square(x) = x * x => [Of(x + x)];
    8 MulAdd mul_add(a, b, c) = a.fma(b, c) => [Cofactor, Cofactor, One];
    9 Chain chain(a, b) = a.chain(b) + R::splat(0.0) => [Cofactor, Cofactor];

    10 Sqrt sqrt(x) = x.sqrt() => [Of(k::<S>(0.5) / (y + k(0.0)))];
    11 Cbrt cbrt(x) = rare(x, libm::cbrt) => [Of(k::<S>(1.0 / 3.0) / square(y))];
    12 Exp exp(x) = math::exp(x) => [Of(y)];
    13 Exp2 exp2(x) = rare(x, libm::exp2) => [Of(y * k(LN_2))];
    14 Expm1 expm1(x) = rare(x, libm::expm1) => [Of(exp(x))];
    15 Ln ln(x) = math::ln(x) => [Of(k::<S>(1.0) / (x + k(0.0)))];
    16 Log2 log2(x) = rare(x, libm::log2) => [Of(k::<S>(LOG2_E) / (x + k(0.0)))];
    17 Log10 log10(x) = rare(x, libm::log10) => [Of(k::<S>(LOG10_E) / (x + k(0.0)))];
    18 Log1p log1p(x) = rare(x, libm::log1p) => [Of(k::<S>(1.0) / (x + k(1.0)))];
    19 Pow pow(a, b) = math::pow(a, b) => [Of(chain(b, pow(a, b - k(1.0)))), Of(chain(y, ln(a)))];
    20 Hypot hypot(a, b) = R::each([a, b], |[a, b]| libm::hypot(a, b))
        => [Of(over_norm(a, b, y)), Of(over_norm(b, a, y))];

    21 Sin sin(x) = math::sin(x) => [Of(cos(x))];
    22 Cos cos(x) = math::cos(x) => [Of(-sin(x))];
    23 Tan tan(x) = rare(x, libm::tan) => [Of(square(y) + k(1.0))];
    24 Asin asin(x) = rare(x, libm::asin) => [Of(k::<S>(1.0) / sqrt(mul_add(-x, x, k(1.0))))];
    25 Acos acos(x) = rare(x, libm::acos) => [Of(k::<S>(-1.0) / sqrt(mul_add(-x, x, k(1.0))))];
    26 Atan atan(x) = rare(x, libm::atan)
        => [Of(select(less(k(1e8), abs(x)), k::<S>(1.0) / x / x, k::<S>(1.0) / (square(x) + k(1.0))))];
    27 Atan2 atan2(a, b) = R::each([a, b], |[a, b]| libm::atan2(a, b))
        => [Of(over_squared_norm(b, a)), Of(-over_squared_norm(a, b))];
    28 Sinh sinh(x) = rare(x, libm::sinh) => [Of(cosh(x))];
    29 Cosh cosh(x) = rare(x, libm::cosh) => [Of(sinh(x))];
    30 Tanh tanh(x) = math::tanh(x) => [Of(sech_squared(x))];
    31 SechSquared sech_squared(x) = sech_squared_value(x) => [Of(k::<S>(-2.0) * tanh(x) * y)];
    32 Asinh asinh(x) = rare(x, libm::asinh) => [Of(k::<S>(1.0) / hypot(x, k(1.0)))];
    33 Acosh acosh(x) = rare(x, libm::acosh) => [Of(k::<S>(1.0) / (sqrt(x - k(1.0)) * sqrt(x + k(1.0))))];
    34 Atanh atanh(x) = rare(x, libm::atanh) => [Of(k::<S>(1.0) / mul_add(-x, x, k(1.0)))];

    35 Erf erf(x) = rare(x, libm::erf) => [Of(exp(-square(x)) * k(FRAC_2_SQRT_PI))];
    36 Erfc erfc(x) = rare(x, libm::erfc) => [Of(exp(-square(x)) * k(-FRAC_2_SQRT_PI))];
    37 Lgamma lgamma(x) = rare(x, libm::lgamma) => [Of(polygamma(k(0.0), x))];
    38 Polygamma polygamma(n, x) = R::each([n, x], |[n, x]| math::polygamma(n, x))
        => [Zero, Of(polygamma(n + k(1.0), x))];
    39 NormCdf norm_cdf(x) = rare(x, math::norm_cdf) => [Of(exp(square(x) * k(-0.5)) * k(1.0 / SQRT_TAU))];
    40 NormCdfInv norm_cdf_inv(x) = math::norm_cdf_inv(x) => [Of(exp(square(y) * k(0.5)) * k(SQRT_TAU))];
    41 Uniform uniform(seed, stream, draw) = math::uniform(seed, stream, draw) => [];

    42 Abs abs(x) = x.abs() => [Of(sign(x))];
    43 Sign sign(x) = R::pick(x.zero_mask() | x.nan_mask(), x.abs(), with_sign(R::splat(1.0), x)) => [];
    44 Copysign copysign(a, b) = with_sign(a, b) => [Of(sign(a) * copysign(k(1.0), b)), Zero];
    45 Min min(a, b) = R::pick(a.less(b) | b.nan_mask(), a, b) => [Of(share(a, b)), Of(share(b, a))];
    46 Max max(a, b) = R::pick(b.less(a) | b.nan_mask(), a, b) => [Of(share(-a, -b)), Of(share(-b, -a))];
    47 Share share(a, b) = R::pick(a.equal(b), R::splat(0.5), flag::<R>(a.less(b) | b.nan_mask())) => [];
    48 Floor floor(x) = x.floor() => [];
    49 Ceil ceil(x) = x.ceil() => [];
    50 Trunc trunc(x) = x.trunc() => [];
    51 Round round(x) = (x + with_sign(R::splat(0.5f64.next_down()), x)).trunc() => [];

    52 Less less(a, b) = flag::<R>(a.less(b)) => [];
    53 LessEqual less_equal(a, b) = flag::<R>(a.less_equal(b)) => [];
    54 Equal equal(a, b) = flag::<R>(a.equal(b)) => [];
    55 Select select(c, a, b) = R::pick(c.zero_mask(), b, a)
        => [Zero, Of(k::<S>(1.0) - equal(c, k(0.0))), Of(equal(c, k(0.0)))];

    56 GuardLess guard_less(a, b) = flag::<R>(!a.less(b)) => [];
    57 GuardNotLess guard_not_less(a, b) = flag::<R>(a.less(b)) => [];
    58 GuardLessEqual guard_less_equal(a, b) = flag::<R>(!a.less_equal(b)) => [];
    59 GuardNotLessEqual guard_not_less_equal(a, b) = flag::<R>(a.less_equal(b)) => [];
    60 GuardEqual guard_equal(a, b) = flag::<R>(!a.equal(b)) => [];
    61 GuardNotEqual guard_not_equal(a, b) = flag::<R>(a.equal(b)) => [];
    62 GuardSame guard_same(a, b) = flag::<R>(!same(a, b)) => [];

    63 Minimum minimum(a, b) = R::pick(a.less(b) | a.nan_mask(), a, b) => [Of(share(-b, -a)), Of(share(-a, -b))];
    64 Maximum maximum(a, b) = R::pick(b.less(a) | a.nan_mask(), a, b) => [Of(share(b, a)), Of(share(a, b))];
    65 RoundEven round_ties_even(x) = rare(x, libm::rint) => [];
}

const fn padded(given: &[Slope<()>]) -> [Slope<()>; MAX_ARITY] {
    let mut forms = [Slope::Zero; MAX_ARITY];
    forms.split_at_mut(given.len()).0.copy_from_slice(given);
    forms
}

#[inline(always)]
fn k<S: Scalar>(value: f64) -> S {
    S::constant(value)
}

#[inline(always)]
fn rare<R: Real>(x: R, function: fn(f64) -> f64) -> R {
    R::each([x], move |[x]| function(x))
}

#[inline(always)]
fn flag<R: Real>(mask: R::Mask) -> R {
    R::pick(mask, R::splat(1.0), R::splat(0.0))
}

/// The sign of a NaN differs between processors, so it counts as positive.
#[inline(always)]
fn with_sign<R: Real>(magnitude: R, sign: R) -> R {
    let sign = R::pick(sign.nan_mask(), R::splat(0.0), sign);
    R::from_bits(magnitude.abs().to_bits() | (sign.to_bits() & R::splat_bits(1 << 63)))
}

#[inline(always)]
fn same<R: Real>(a: R, b: R) -> R::Mask {
    let one = R::splat(1.0);
    (a.equal(b) & with_sign(one, a).equal(with_sign(one, b))) | (a.nan_mask() & b.nan_mask())
}

/// `1 - tanh²` would cancel to zero long before the slope underflows.
#[inline(always)]
fn sech_squared_value<R: Real>(x: R) -> R {
    let decay = math::exp(x.abs() * R::splat(-2.0));
    let denominator = decay + R::splat(1.0);
    decay * R::splat(4.0) / (denominator * denominator)
}

/// `a / norm`, which is 0 at the origin, and right also where the norm has overflowed.
#[inline(always)]
fn over_norm<S: Scalar>(a: S, b: S, norm: S) -> S {
    use functions::{hypot, less, select};
    let scale = select(less(norm, k(f64::INFINITY)), k(1.0), k(0.5));
    select(norm, a * scale / hypot(a * scale, b * scale), k(0.0))
}

/// `a / (a² + b²)` without overflow.
#[inline(always)]
fn over_squared_norm<S: Scalar>(a: S, b: S) -> S {
    let norm = functions::hypot(a, b);
    a / norm / norm
}
