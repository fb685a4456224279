//! A robust fit of a curve to data with outliers: a branch on a recorded value in each iteration.

use crate::{Model, Number, noise};

pub(crate) const MODEL: Model = Model {
    name: "huber",
    about: "A robust regression, with a branch for each sample",
    size_unit: Some("samples"),
    default_size: 100_000,
    inputs: |_| vec![("c", vec![1.0; 4])],
    output: "loss",
    plain: value,
    flat: value,
    structured: None,
};

/// The Huber loss of the cubic with coefficients `x`. Half the samples, at random, are outliers.
pub fn value<T: Number>(x: &[T], samples: usize) -> T {
    let mut loss = T::zero();
    for p in 0..samples {
        let (t, error) = (0.5 * noise(3 * p), 0.3 * noise(3 * p + 1));
        let outlier = if noise(3 * p + 2) < 0.0 { 0.0 } else { 3.0_f64.copysign(error) };
        let observed = ((t + 1.0) * t + 1.0) * t + 1.0 + error + outlier;
        let residual = ((x[3] * t + x[2]) * t + x[1]) * t + x[0] - observed;
        let distance = residual.abs();
        if distance < T::one() {
            loss += residual * residual * 0.5;
        } else {
            loss += distance - 0.5;
        }
    }
    loss
}
