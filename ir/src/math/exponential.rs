//! The exponential, the logarithm and the functions that are built from their parts.

use super::coefficients::{EXP, LN, WIDE_EXP, WIDE_LN};
use super::{MANTISSA_BITS, ROUNDER, flip_sign, polynomial};
use crate::real::Real;
use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

/// The leading 42 bits of ln 2, whose product with any exponent is exact.
const LN_2_HIGH: f64 = 0.6931471805598903;
const LN_2_LOW: f64 = 5.497923018708371e-14;
/// The exponential of anything smaller in magnitude is a normal number.
const NORMAL_EXP_LIMIT: f64 = 708.0;
/// The exponential of anything larger in magnitude is zero or infinity.
const EXP_LIMIT: f64 = 746.0;
/// The hyperbolic tangent of anything larger rounds to one.
const TANH_LIMIT: f64 = 20.0;

/// The integer nearest to `x / ln 2`, as a number and shifted to the place of an exponent.
#[inline(always)]
fn doublings<R: Real>(x: R) -> (R, R::Bits) {
    let rounded = x.fma(R::splat(LOG2_E), R::splat(ROUNDER));
    (rounded - R::splat(ROUNDER), rounded.to_bits() << MANTISSA_BITS)
}

/// Multiplies by a power of two. Both `x` and the result must be normal.
#[inline(always)]
fn scale<R: Real>(x: R, exponent: R::Bits) -> R {
    R::from_bits(R::wrapping_add(x.to_bits(), exponent))
}

/// The exponential, within 2 ulp.
#[inline(always)]
pub fn exp<R: Real>(x: R) -> R {
    let (k, exponent) = doublings(x);
    let r = k.fma(R::splat(-LN_2_LOW), k.fma(R::splat(-LN_2_HIGH), x));
    let mantissa = (r * r).fma(polynomial(r, &EXP), r) + R::splat(1.0);
    if !R::any(!x.abs().less(R::splat(NORMAL_EXP_LIMIT))) {
        return scale(mantissa, exponent);
    }
    scale_anywhere(mantissa, x)
}

/// Scales the mantissa of `exp(x)` in two steps, which rounds once to a subnormal or to infinity
/// and is exact otherwise.
#[inline(always)]
fn scale_anywhere<R: Real>(mantissa: R, x: R) -> R {
    let (k, exponent) = doublings(x);
    let half = k.fma(R::splat(0.5), R::splat(ROUNDER)).to_bits() << MANTISSA_BITS;
    let scaled = scale(mantissa, half) * scale(R::splat(1.0), R::wrapping_sub(exponent, half));
    let beyond = R::pick(x.less(R::splat(0.0)), R::splat(0.0), x + R::splat(f64::INFINITY));
    R::pick(x.abs().less(R::splat(EXP_LIMIT)), scaled, beyond)
}

/// The hyperbolic tangent, within 2 ulp.
#[inline(always)]
pub fn tanh<R: Real>(x: R) -> R {
    let (one, two, limit) = (R::splat(1.0), R::splat(2.0), R::splat(TANH_LIMIT));
    let magnitude = R::pick(limit.less(x.abs()), limit, x.abs());
    let twice = magnitude + magnitude;
    let (k, exponent) = doublings(twice);
    // One word of ln 2 is enough: the slope of tanh falls faster than `k` grows.
    let r = k.fma(R::splat(-LN_2), twice);
    let power = scale(one, exponent);
    let expm1 = (r * r * power).fma(polynomial(r, &WIDE_EXP), power.fma(r, power - one));
    // The quotient `expm1 / (expm1 + 2)`, corrected for the rounding of its denominator.
    let reciprocal = one / (expm1 + two);
    let quotient = expm1 * reciprocal;
    let residual = (-quotient).fma(expm1, quotient.fma(-two, expm1));
    flip_sign(residual.fma(reciprocal, quotient), x.to_bits())
}

#[inline(always)]
fn is_positive_normal<R: Real>(x: R) -> R::Mask {
    R::splat(f64::MIN_POSITIVE).less_equal(x) & x.less(R::splat(f64::INFINITY))
}

/// Splits a positive normal number into `2^k (1 + f)`, with `1 + f` between `√½` and `√2`.
#[inline(always)]
fn split<R: Real>(x: R) -> (R, R) {
    let least = FRAC_1_SQRT_2.to_bits();
    let shifted = R::wrapping_add(x.to_bits(), R::splat_bits(1f64.to_bits() - least));
    let biased = R::from_bits((shifted >> MANTISSA_BITS) | R::splat(ROUNDER).to_bits());
    let fraction = shifted & R::splat_bits((1 << MANTISSA_BITS) - 1);
    let mantissa = R::from_bits(R::wrapping_add(fraction, R::splat_bits(least)));
    (biased - R::splat(ROUNDER + 1023.0), mantissa - R::splat(1.0))
}

/// The natural logarithm, within 2 ulp.
#[inline(always)]
pub fn ln<R: Real>(x: R) -> R {
    // ln(1 + f) = 2 atanh(s), and 2s = f - sf keeps the rounding of `s` out of the first term.
    let (k, f) = split(x);
    let s = f / (f + R::splat(2.0));
    let z = s * s;
    let small = s.fma(z.fma(polynomial(z, &LN), -f), k * R::splat(LN_2_LOW));
    let result = k.fma(R::splat(LN_2_HIGH), small + f);
    let rare = !is_positive_normal(x);
    if R::any(rare) {
        return R::pick(rare, R::each([x], |[x]| libm::log(x)), result);
    }
    result
}

/// The logarithm of a positive normal number to about 64 bits, as a sum of two numbers.
#[inline(always)]
fn wide_ln<R: Real>(x: R) -> (R, R) {
    const TWELFTH_LOW: f64 = 4.625929269271485e-18;
    let (one, twelfth) = (R::splat(1.0), R::splat(1.0 / 12.0));
    // ln(1 + f) = 2 atanh(u / 2) = u + u³ w, with u = f / (1 + f / 2) and w = 1/12 + u² P(u²).
    let (k, f) = split(x);
    let half = f * R::splat(0.5);
    let reciprocal = one / (one + half);
    let u = f * reciprocal;
    let u_low = (-u).fma(half, f - u) * reciprocal;
    let square = u * u;
    let cube = square * u;
    let cube_low = u.fma(u, -square).fma(u, square.fma(u, -cube));
    let rest = polynomial(square, &WIDE_LN);
    let w = square.fma(rest, twelfth);
    let w_low = square.fma(rest, twelfth - w) + R::splat(TWELFTH_LOW);
    let slope = square.fma(square.fma(R::splat(0.0625), R::splat(0.25)), one);
    let high = cube.fma(w, u);
    let low = u_low.fma(slope, cube.fma(w_low, cube_low.fma(w, cube.fma(w, u - high))));
    let sum = k.fma(R::splat(LN_2_HIGH), high);
    let sum_low = k.fma(R::splat(LN_2_HIGH), -sum) + high;
    (sum, k.fma(R::splat(LN_2_LOW), sum_low + low))
}

/// `x` to the power `y`, within 2 ulp and with the special cases of C99. Powers such as `3²` or
/// `10¹⁵` are exact.
#[inline(always)]
pub fn pow<R: Real>(x: R, y: R) -> R {
    let (zero, one) = (R::splat(0.0), R::splat(1.0));
    let (log, log_low) = wide_ln(x.abs());
    let product = y * log;
    let (k, exponent) = doublings(product);
    let large = k.fma(R::splat(-LN_2_HIGH), product);
    let small = k.fma(R::splat(-LN_2_LOW), y.fma(log_low, y.fma(log, -product)));
    let r = large + small;
    let r_low = (large - r) + small;
    let head = one + r;
    let tail = (r * r).fma(polynomial(r, &WIDE_EXP), r_low.fma(head, (one - head) + r));
    let in_range = product.abs().less(R::splat(NORMAL_EXP_LIMIT));
    if R::BRANCHES && !R::any(!(in_range & is_positive_normal(x))) {
        return scale(head + tail, exponent);
    }
    let magnitude = scale_anywhere(head + tail, product);
    // Whole powers of negative numbers and of zero are common enough to stay in the lanes.
    let half = y * R::splat(0.5);
    let vanishes = x.zero_mask() & zero.less(y);
    let whole = y.floor().equal(y);
    let sign = R::pick(whole & !half.floor().equal(half), x, one);
    let result = flip_sign(R::pick(vanishes, zero, magnitude), sign.to_bits());
    let ordinary = is_positive_normal(x.abs()) & y.abs().less(R::splat(f64::INFINITY));
    let rare = !(vanishes | (ordinary & (whole | zero.less(x))));
    if R::any(rare) {
        return R::pick(rare, R::each([x, y], |[x, y]| libm::pow(x, y)), result);
    }
    result
}
