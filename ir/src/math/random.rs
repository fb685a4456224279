//! Counter-based random numbers. Saved tapes depend on every bit of them, so they never change.

use super::MANTISSA_BITS;
use crate::real::Real;

/// A number strictly between 0 and 1 that is a function of the three arguments alone, or NaN if
/// one of them is.
///
/// It is `(n + ½) / 2⁵²`, where `n` is the top 52 bits of the first word of Threefry-2x64-20 with
/// the key `(seed, 0)` and the counter `(stream, draw)`. An argument enters as its IEEE bits, with
/// `-0.0` taken as `0.0`.
#[inline(always)]
pub fn uniform<R: Real>(seed: R, stream: R, draw: R) -> R {
    let zero = R::splat(0.0);
    let key = [(seed + zero).to_bits(), zero.to_bits()];
    let counter = [(stream + zero).to_bits(), (draw + zero).to_bits()];
    let fraction = threefry::<R>(key, counter)[0] >> (u64::BITS - MANTISSA_BITS);
    let above_one = R::from_bits(fraction | R::splat(1.0).to_bits());
    R::pick(
        seed.nan_mask() | stream.nan_mask() | draw.nan_mask(),
        R::splat(f64::NAN),
        above_one - R::splat(1.0 - f64::EPSILON / 2.0),
    )
}

/// Threefry-2x64-20 of Salmon, Moraes, Dror and Shaw. It needs no product, so it vectorises.
#[inline(always)]
pub(super) fn threefry<R: Real>([a, b]: [R::Bits; 2], counter: [R::Bits; 2]) -> [R::Bits; 2] {
    const EVEN: [u32; 4] = [16, 42, 12, 31];
    const ODD: [u32; 4] = [16, 32, 24, 21];
    let c = a ^ b ^ R::splat_bits(0x1bd1_1bda_a9fc_1a22);
    let state = inject::<R>(counter, [a, b], 0);
    let state = inject::<R>(rounds::<R>(state, EVEN), [b, c], 1);
    let state = inject::<R>(rounds::<R>(state, ODD), [c, a], 2);
    let state = inject::<R>(rounds::<R>(state, EVEN), [a, b], 3);
    let state = inject::<R>(rounds::<R>(state, ODD), [b, c], 4);
    inject::<R>(rounds::<R>(state, EVEN), [c, a], 5)
}

#[inline(always)]
fn inject<R: Real>([x, y]: [R::Bits; 2], [a, b]: [R::Bits; 2], count: u64) -> [R::Bits; 2] {
    let b = R::wrapping_add(b, R::splat_bits(count));
    [R::wrapping_add(x, a), R::wrapping_add(y, b)]
}

#[inline(always)]
fn rounds<R: Real>(state: [R::Bits; 2], [a, b, c, d]: [u32; 4]) -> [R::Bits; 2] {
    mix::<R>(mix::<R>(mix::<R>(mix::<R>(state, a), b), c), d)
}

#[inline(always)]
fn mix<R: Real>([x, y]: [R::Bits; 2], rotation: u32) -> [R::Bits; 2] {
    let sum = R::wrapping_add(x, y);
    [sum, ((y << rotation) | (y >> (u64::BITS - rotation))) ^ sum]
}
