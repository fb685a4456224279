//! The standard normal distribution.

use super::coefficients::{QUANTILE_CENTRE, QUANTILE_TAIL};
use super::{exp, ln, polynomial};
use crate::real::Real;
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

/// The probability below `x`, with a small relative error in the lower tail too.
pub fn norm_cdf(x: f64) -> f64 {
    const FRAC_1_SQRT_2_LOW: f64 = -4.833646656726457e-17;
    let t = -x * FRAC_1_SQRT_2;
    if !(0.5..30.0).contains(&t) {
        return 0.5 * libm::erfc(t);
    }
    // The tail would magnify the rounding of `t` by 2t², so that is taken back to first order.
    let t_low = (-x).mul_add(FRAC_1_SQRT_2, -t) - x * FRAC_1_SQRT_2_LOW;
    0.5 * (libm::erfc(t) - t_low * FRAC_2_SQRT_PI * exp(-t * t))
}

/// Left of this, the continued fraction of Laplace takes over.
const LEFT_TAIL: f64 = -1.5;
const FRAC_1_SQRT_TAU: f64 = 0.5 * FRAC_1_SQRT_2 * FRAC_2_SQRT_PI;

/// The logarithm of [`norm_cdf`], also where that underflows or rounds to 1.
pub fn ln_norm_cdf(x: f64) -> f64 {
    if x < -20.0 {
        -0.5 * x * x - ln(inverse_mills(x)) + ln(FRAC_1_SQRT_TAU)
    } else if x < 0.0 {
        ln(norm_cdf(x))
    } else {
        libm::log1p(-norm_cdf(-x))
    }
}

/// The density over the probability below `x`.
pub fn inverse_mills(x: f64) -> f64 {
    if x < LEFT_TAIL { mills_excess(x) - x } else { FRAC_1_SQRT_TAU * exp(-0.5 * x * x) / norm_cdf(x) }
}

/// `x + inverse_mills(x)`, which tends to zero on the left.
pub fn mills_excess(x: f64) -> f64 {
    if x < LEFT_TAIL {
        let depth = 12 + (500.0 / (x * x)) as u32;
        (1..=depth).rev().fold(0.0, |rest, k| f64::from(k) / (rest - x))
    } else {
        x + inverse_mills(x)
    }
}

/// The inverse of [`norm_cdf`]: infinite at 0 and 1, and NaN beyond.
///
/// It is a polynomial in `w = -ln(4p(1 - p))`, the variable of M. Giles, for all but a thousandth
/// of the probability.
#[inline(always)]
pub fn norm_cdf_inv<R: Real>(p: R) -> R {
    const CENTRE_END: f64 = 6.25;
    let four_p = p * R::splat(4.0);
    let w = -ln((-four_p).fma(p, four_p));
    let offset = p - R::splat(0.5);
    let centre = offset * polynomial(w - R::splat(CENTRE_END / 2.0), &QUANTILE_CENTRE);
    let rare = !w.less(R::splat(CENTRE_END));
    if R::any(rare) {
        let tail = R::each([w, offset], |[w, offset]| tail_quantile(w).copysign(offset));
        return R::pick(rare, tail, centre);
    }
    centre
}

#[inline(always)]
fn tail_quantile(w: f64) -> f64 {
    if w == f64::INFINITY {
        return w;
    }
    let root = w.sqrt();
    root * polynomial(root.sqrt().recip() - 0.40625, &QUANTILE_TAIL)
}
