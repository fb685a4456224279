//! The sine and the cosine.

use super::coefficients::{COS, SIN};
use super::{ROUNDER, flip_sign, polynomial};
use crate::real::Real;
use std::f64::consts::{FRAC_2_PI, FRAC_PI_2};

/// π/2 as a sum.
const QUARTER_TURN: [f64; 3] = [FRAC_PI_2, 6.123233995736766e-17, -1.4973849048591698e-33];
/// Larger angles need more bits of π.
const REDUCTION_LIMIT: f64 = 1e9;

/// The sine and the cosine, each within 2 ulp.
#[inline(always)]
pub fn sin_cos<R: Real>(x: R) -> (R, R) {
    let one = R::splat(1.0);
    let angle = x.abs();
    let rounded = angle.fma(R::splat(FRAC_2_PI), R::splat(ROUNDER));
    let quarters = rounded - R::splat(ROUNDER);
    let r = quarters.fma(R::splat(-QUARTER_TURN[0]), angle);
    let r = quarters.fma(R::splat(-QUARTER_TURN[1]), r);
    let r = quarters.fma(R::splat(-QUARTER_TURN[2]), r);
    let z = r * r;
    let sin_r = (r * z).fma(polynomial(z, &SIN), r);
    let cos_r = z.fma(z.fma(polynomial(z, &COS), R::splat(-0.5)), one);

    let (odd_bit, half_turn_bit) = (rounded.to_bits() << 63, rounded.to_bits() << 62);
    let even = R::from_bits(odd_bit | one.to_bits()).equal(one);
    let sin = flip_sign(R::pick(even, sin_r, cos_r), half_turn_bit ^ x.to_bits());
    let cos = flip_sign(R::pick(even, cos_r, sin_r), half_turn_bit ^ odd_bit);
    let rare = !angle.less(R::splat(REDUCTION_LIMIT));
    if R::any(rare) {
        return (
            R::pick(rare, R::each([x], |[x]| libm::sin(x)), sin),
            R::pick(rare, R::each([x], |[x]| libm::cos(x)), cos),
        );
    }
    (sin, cos)
}

/// The sine, within 2 ulp.
#[inline(always)]
pub fn sin<R: Real>(x: R) -> R {
    sin_cos(x).0
}

/// The cosine, within 2 ulp.
#[inline(always)]
pub fn cos<R: Real>(x: R) -> R {
    sin_cos(x).1
}
