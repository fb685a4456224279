//! What the models ask of a number type, and their passive noise.

use std::ops::{Add, Div, Mul, Sub};

use num_traits::{Float, NumAssignOps};

/// A float that mixes with `f64`: `f64` itself, [`advm::Var`], or another tool's active type.
pub trait Number:
    Float
    + NumAssignOps
    + From<f64>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
{
}

impl<T> Number for T where
    T: Float
        + NumAssignOps
        + From<f64>
        + Add<f64, Output = T>
        + Sub<f64, Output = T>
        + Mul<f64, Output = T>
        + Div<f64, Output = T>
{
}

pub(crate) fn hash(k: usize) -> u64 {
    let h = (k as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (h ^ (h >> 29)).wrapping_mul(0xBF58_476D_1CE4_E5B9)
}

/// The `k`-th of a fixed sequence of uniform numbers with mean 0 and variance 1. It is a hash of
/// `k`, so that a model in any language can draw the same.
pub fn noise(k: usize) -> f64 {
    ((hash(k) >> 11) as f64 / (1_u64 << 53) as f64 - 0.5) * 3.4641
}

/// The first `count` numbers of the noise, times `scale`.
pub(crate) fn scaled_noise(count: usize, scale: f64) -> Vec<f64> {
    (0..count).map(|k| scale * noise(k)).collect()
}

pub(crate) fn sum<T: Number>(terms: &[T]) -> T {
    terms.iter().fold(T::zero(), |total, &term| total + term)
}

pub(crate) fn sum_of_squares<T: Number>(terms: &[T]) -> T {
    terms.iter().fold(T::zero(), |total, &term| total + term * term)
}
