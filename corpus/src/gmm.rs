//! The likelihood of a Gaussian mixture: short nested reductions.

use crate::logsumexp::value as log_sum_exp;
use crate::number::scaled_noise;
use crate::{Model, Number, noise};

const COMPONENTS: usize = 8;
const DIMENSIONS: usize = 8;
/// For each component: its log weight, its mean, and the logs of its inverse deviations.
const STRIDE: usize = 1 + 2 * DIMENSIONS;

pub(crate) const MODEL: Model = Model {
    name: "gmm",
    about: "The log-likelihood of a Gaussian mixture",
    size_unit: Some("samples"),
    default_size: 3500,
    inputs: |_| vec![("theta", scaled_noise(COMPONENTS * STRIDE, 0.3))],
    output: "log_likelihood",
    plain: value,
    flat: value,
    structured: None,
};

/// The log-likelihood, up to a constant, of 8 Gaussians with diagonal covariances in 8 dimensions.
/// For each, `x` has its log weight, its mean, and the logs of its inverse standard deviations.
pub fn value<T: Number>(x: &[T], samples: usize) -> T {
    let log_weights: Vec<T> = x.iter().copied().step_by(STRIDE).collect();
    let mut offsets = log_weights.clone();
    let mut precisions = Vec::new();
    for (offset, component) in offsets.iter_mut().zip(x.chunks(STRIDE)) {
        for &log_precision in &component[1 + DIMENSIONS..] {
            *offset += log_precision;
            precisions.push(log_precision.exp());
        }
    }

    let mut total = -log_sum_exp(&log_weights, COMPONENTS) * samples as f64;
    let mut exponents = offsets.clone();
    for p in 0..samples {
        let sample: [f64; DIMENSIONS] = std::array::from_fn(|d| noise(1000 + DIMENSIONS * p + d));
        for k in 0..COMPONENTS {
            let mut distance = T::zero();
            for d in 0..DIMENSIONS {
                let scaled = (x[k * STRIDE + 1 + d] - sample[d]) * precisions[k * DIMENSIONS + d];
                distance += scaled * scaled;
            }
            exponents[k] = offsets[k] - distance * 0.5;
        }
        total += log_sum_exp(&exponents, COMPONENTS);
    }
    total
}
