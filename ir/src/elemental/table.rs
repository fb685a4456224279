//! The table of elementals. An entry is: opcode in files, type, name and operands, the value over
//! a [`Real`], and one slope for each operand over a [`Scalar`], in which `y` is the result.
//!
//! An entry with a line of documentation is offered to users: as a method of `Var`, under the name
//! after `as` if Rust has another, and by its name in the model language and in Python.

use super::{Elemental, MAX_ARITY, Scalar, Slope, Visitor};
use crate::math;
use crate::real::Real;
use std::f64::consts::{FRAC_2_SQRT_PI, LN_2, LOG2_E, LOG10_E};

const SQRT_TAU: f64 = 2.506_628_274_631_000_7;

macro_rules! elementals {
    ($y:ident; $($(#[doc = $doc:literal])? $code:literal $kind:ident $name:ident($($operand:ident),+)
        $(as $method:ident)? = $value:expr => [$($form:ident $(($slope:expr))?),*];)*) => {
        /// Calls a macro for each entry, with its documentation, type, operands and names, the Rust one first.
        #[doc(hidden)]
        #[macro_export]
        macro_rules! for_each_elemental {
            ($then:ident) => { $($then!([$($doc)?] $kind($($operand),+) $($method)? $name);)* };
        }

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

            /// Whether users call it by its name. Operators, conditions and what only slopes use have none.
            pub const fn is_offered(self) -> bool {
                match self { $(Op::$kind => elementals!(@any $($doc)?)),* }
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
    (@any) => { false };
    (@any $doc:literal) => { true };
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
    /// `self * b + c`, rounded once.
    8 MulAdd mul_add(a, b, c) = a.fma(b, c) => [Cofactor, Cofactor, One];
    9 Chain chain(a, b) = a.chain(b) + R::splat(0.0) => [Cofactor, Cofactor];

    /// The square root.
    10 Sqrt sqrt(x) = x.sqrt() => [Of(k::<S>(0.5) / (y + k(0.0)))];
    /// The cube root.
    11 Cbrt cbrt(x) = rare(x, libm::cbrt) => [Of(k::<S>(1.0 / 3.0) / square(y))];
    /// e to this power.
    12 Exp exp(x) = math::exp(x) => [Of(y)];
    /// 2 to this power.
    13 Exp2 exp2(x) = rare(x, libm::exp2) => [Of(y * k(LN_2))];
    /// `exp(self) - 1`, accurate near zero.
    14 Expm1 expm1(x) as exp_m1 = rare(x, libm::expm1) => [Of(exp(x))];
    /// The natural logarithm.
    15 Ln ln(x) = math::ln(x) => [Of(k::<S>(1.0) / (x + k(0.0)))];
    /// The logarithm to base 2.
    16 Log2 log2(x) = rare(x, libm::log2) => [Of(k::<S>(LOG2_E) / (x + k(0.0)))];
    /// The logarithm to base 10.
    17 Log10 log10(x) = rare(x, libm::log10) => [Of(k::<S>(LOG10_E) / (x + k(0.0)))];
    /// `ln(1 + self)`, accurate near zero.
    18 Log1p log1p(x) as ln_1p = rare(x, libm::log1p) => [Of(k::<S>(1.0) / (x + k(1.0)))];
    19 Pow pow(a, b) = math::pow(a, b) => [Of(chain(b, pow(a, b - k(1.0)))), Of(chain(y, ln(a)))];
    /// `sqrt(self² + b²)` without overflow. Its slopes at the origin are 0.
    20 Hypot hypot(a, b) = R::each([a, b], |[a, b]| libm::hypot(a, b))
        => [Of(over_norm(a, b)), Of(over_norm(b, a))];

    /// The sine.
    21 Sin sin(x) = math::sin(x) => [Of(cos(x))];
    /// The cosine.
    22 Cos cos(x) = math::cos(x) => [Of(-sin(x))];
    /// The tangent.
    23 Tan tan(x) = rare(x, libm::tan) => [Of(square(y) + k(1.0))];
    /// The inverse sine.
    24 Asin asin(x) = rare(x, libm::asin) => [Of(k::<S>(1.0) / sqrt(mul_add(-x, x, k(1.0))))];
    /// The inverse cosine.
    25 Acos acos(x) = rare(x, libm::acos) => [Of(k::<S>(-1.0) / sqrt(mul_add(-x, x, k(1.0))))];
    /// The inverse tangent.
    26 Atan atan(x) = rare(x, libm::atan)
        => [Of(select(less(k(1e8), abs(x)), k::<S>(1.0) / x / x, k::<S>(1.0) / (square(x) + k(1.0))))];
    /// The angle of the point `(b, self)`.
    27 Atan2 atan2(a, b) = R::each([a, b], |[a, b]| libm::atan2(a, b))
        => [Of(over_squared_norm(b, a)), Of(-over_squared_norm(a, b))];
    /// The hyperbolic sine.
    28 Sinh sinh(x) = rare(x, libm::sinh) => [Of(cosh(x))];
    /// The hyperbolic cosine.
    29 Cosh cosh(x) = rare(x, libm::cosh) => [Of(sinh(x))];
    /// The hyperbolic tangent.
    30 Tanh tanh(x) = math::tanh(x) => [Of(sech_squared(x))];
    31 SechSquared sech_squared(x) = sech_squared_value(x) => [Of(k::<S>(-2.0) * tanh(x) * y)];
    /// The inverse hyperbolic sine.
    32 Asinh asinh(x) = rare(x, libm::asinh) => [Of(k::<S>(1.0) / hypot(x, k(1.0)))];
    /// The inverse hyperbolic cosine.
    33 Acosh acosh(x) = rare(x, libm::acosh) => [Of(k::<S>(1.0) / (sqrt(x - k(1.0)) * sqrt(x + k(1.0))))];
    /// The inverse hyperbolic tangent.
    34 Atanh atanh(x) = rare(x, libm::atanh) => [Of(k::<S>(1.0) / mul_add(-x, x, k(1.0)))];

    /// The error function.
    35 Erf erf(x) = rare(x, libm::erf) => [Of(exp(-square(x)) * k(FRAC_2_SQRT_PI))];
    /// `1 - erf(self)`, accurate in the tail.
    36 Erfc erfc(x) = rare(x, libm::erfc) => [Of(exp(-square(x)) * k(-FRAC_2_SQRT_PI))];
    /// The logarithm of the magnitude of the gamma function.
    37 Lgamma lgamma(x) = rare(x, libm::lgamma) => [Of(polygamma(k(0.0), x))];
    38 Polygamma polygamma(n, x) = R::each([n, x], |[n, x]| math::polygamma(n, x))
        => [Zero, Of(polygamma(n + k(1.0), x))];
    /// The standard normal distribution function.
    39 NormCdf norm_cdf(x) = rare(x, math::norm_cdf) => [Of(exp(square(x) * k(-0.5)) * k(1.0 / SQRT_TAU))];
    /// The inverse of [`norm_cdf`](Self::norm_cdf).
    40 NormCdfInv norm_cdf_inv(x) = math::norm_cdf_inv(x) => [Of(exp(square(y) * k(0.5)) * k(SQRT_TAU))];
    41 Uniform uniform(seed, stream, draw) = math::uniform(seed, stream, draw) => [];

    /// The magnitude. Its slope at 0 is 0.
    42 Abs abs(x) = x.abs() => [Of(sign(x))];
    /// -1, 0 or 1, and NaN for NaN. Unlike [`signum`](Self::signum), it is 0 at zero.
    43 Sign sign(x) = R::pick(x.zero_mask() | x.nan_mask(), x.abs(), with_sign(R::splat(1.0), x)) => [];
    /// The magnitude of this with the sign of `b`. A NaN counts as positive.
    44 Copysign copysign(a, b) = with_sign(a, b) => [Of(sign(a) * copysign(k(1.0), b)), Zero];
    /// The smaller one, ignoring a NaN. A tie splits the slope evenly.
    45 Min min(a, b) = R::pick(a.less(b) | b.nan_mask(), a, b) => [Of(share(a, b)), Of(share(b, a))];
    /// The larger one, ignoring a NaN. A tie splits the slope evenly.
    46 Max max(a, b) = R::pick(b.less(a) | b.nan_mask(), a, b) => [Of(share(-a, -b)), Of(share(-b, -a))];
    47 Share share(a, b) = R::pick(a.equal(b), R::splat(0.5), flag::<R>(a.less(b) | b.nan_mask())) => [];
    /// Rounded down.
    48 Floor floor(x) = x.floor() => [];
    /// Rounded up.
    49 Ceil ceil(x) = x.ceil() => [];
    /// Rounded towards zero.
    50 Trunc trunc(x) = x.trunc() => [];
    /// Rounded to the nearest integer, and away from zero from halfway.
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

    /// As [`min`](Self::min), but NaN if either is.
    63 Minimum minimum(a, b) = R::pick(a.less(b) | a.nan_mask(), a, b) => [Of(share(-b, -a)), Of(share(-a, -b))];
    /// As [`max`](Self::max), but NaN if either is.
    64 Maximum maximum(a, b) = R::pick(b.less(a) | a.nan_mask(), a, b) => [Of(share(b, a)), Of(share(a, b))];
    /// Rounded to the nearest integer, and to the even one from halfway.
    65 RoundEven round_ties_even(x) = rare(x, libm::rint) => [];
    /// The same value, with no derivative. A replay computes it afresh, and it leaves no guard.
    66 StopGradient stop_gradient(x) = x => [];
    67 Surrogate surrogate(a, b) = a => [Zero, One];
    68 OverNorm over_norm(a, b) = R::each([a, b], |[a, b]| over_norm_value(a, b))
        => [Of(per_norm(square(over_norm(b, a)), a, b)), Of(per_norm(-y * over_norm(b, a), a, b))];

    /// `1 / (1 + exp(-self))`, accurate in both tails.
    69 Logistic logistic(x) = logistic_value(x) => [Of(sech_squared(x * k(0.5)) * k(0.25))];
    /// The logarithm of [`norm_cdf`](Self::norm_cdf), accurate in both tails.
    70 LnNormCdf ln_norm_cdf(x) = rare(x, math::ln_norm_cdf) => [Of(inverse_mills(x))];
    71 InverseMills inverse_mills(x) = rare(x, math::inverse_mills) => [Of(-chain(y, mills_excess(x)))];
    72 MillsExcess mills_excess(x) = rare(x, math::mills_excess) => [Of(k::<S>(1.0) - chain(inverse_mills(x), y))];
    /// The logarithm of the magnitude of the beta function, accurate for arguments of unlike size too.
    73 LnBeta ln_beta(a, b) = R::each([a, b], |[a, b]| math::ln_beta(a, b))
        => [Of(-polygamma_gap(k(0.0), a, b)), Of(-polygamma_gap(k(0.0), b, a))];
    74 PolygammaGap polygamma_gap(n, x, d) = R::each([n, x, d], |[n, x, d]| math::polygamma_gap(n, x, d))
        => [Zero, Of(polygamma_gap(n + k(1.0), x, d)), Of(polygamma(n + k(1.0), x + d))];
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

#[inline(always)]
fn logistic_value<R: Real>(x: R) -> R {
    let (decay, one) = (math::exp(-x.abs()), R::splat(1.0));
    R::pick(R::splat(0.0).less(x), one, decay) / (one + decay)
}

/// `a / hypot(a, b)`, which is 0 at the origin, and right also where the norm would overflow or lose digits to underflow.
fn over_norm_value(a: f64, b: f64) -> f64 {
    let scale = match libm::hypot(a, b) {
        0.0 => return 0.0,
        f64::INFINITY => 0.5,
        ..f64::MIN_POSITIVE => 1.0 / f64::EPSILON,
        norm => return a / norm,
    };
    a * scale / libm::hypot(a * scale, b * scale)
}

/// `value / hypot(a, b)`, which is 0 at the origin.
#[inline(always)]
fn per_norm<S: Scalar>(value: S, a: S, b: S) -> S {
    let norm = functions::hypot(a, b);
    functions::select(norm, value / norm, k(0.0))
}

/// `a / (a² + b²)` without overflow.
#[inline(always)]
fn over_squared_norm<S: Scalar>(a: S, b: S) -> S {
    let norm = functions::hypot(a, b);
    a / norm / norm
}
