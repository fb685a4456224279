//! The elementary functions, written once for scalars and vectors.
//!
//! A function that is generic over [`Real`] uses exactly rounded operations alone, so it gives the
//! same bits on every back end. Rare arguments take a slower path, which is chosen lane by
//! lane: a result never depends on its neighbours.

mod beta;
mod coefficients;
mod exponential;
mod gamma;
mod normal;
mod random;
#[cfg(test)]
mod tests;
mod trigonometric;

pub use beta::{ln_beta, polygamma_gap};
pub use exponential::{exp, ln, pow, tanh};
pub use gamma::polygamma;
pub use normal::{inverse_mills, ln_norm_cdf, mills_excess, norm_cdf, norm_cdf_inv};
pub use random::uniform;
pub use trigonometric::{cos, sin};

use crate::real::Real;

/// Adding this rounds a small number to an integer, and leaves that in the low bits of the sum.
const ROUNDER: f64 = (3u64 << 51) as f64;
const SIGN_BIT: u64 = 1 << 63;
const MANTISSA_BITS: u32 = 52;

/// Horner's rule on the even and the odd powers apart, which halves the chain of dependencies.
#[inline(always)]
fn polynomial<R: Real, const N: usize>(x: R, coefficients: &[f64; N]) -> R {
    let square = x * x;
    let mut sums = [R::splat(coefficients[N - 1]), R::splat(coefficients[N - 2])];
    let mut power = N - 2;
    while power > 0 {
        power -= 1;
        sums = [sums[1], sums[0].fma(square, R::splat(coefficients[power]))];
    }
    sums[0].fma(x, sums[1])
}

/// Negates `x` where the top bit of `bits` is set.
#[inline(always)]
fn flip_sign<R: Real>(x: R, bits: R::Bits) -> R {
    R::from_bits(x.to_bits() ^ (bits & R::splat_bits(SIGN_BIT)))
}
