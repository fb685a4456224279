//! The cost of k-means: for each sample, the nearest centre by `min`.

use crate::number::scaled_noise;
use crate::{Model, Number, noise};

const CENTRES: usize = 16;
const DIMENSIONS: usize = 5;

pub(crate) const MODEL: Model = Model {
    name: "nearest",
    about: "The squared distances of samples to the nearest of 16 centres",
    size_unit: Some("samples"),
    default_size: 4000,
    inputs: |_| vec![("centre", scaled_noise(CENTRES * DIMENSIONS, 1.0))],
    output: "cost",
    plain: value,
    flat: value,
    structured: None,
};

/// `x` is the centres, of five coordinates each.
pub fn value<T: Number>(x: &[T], samples: usize) -> T {
    let mut total = T::zero();
    for p in 0..samples {
        let sample: [f64; DIMENSIONS] = std::array::from_fn(|d| noise(1000 + DIMENSIONS * p + d));
        let mut nearest: T = 1e9.into();
        for centre in x.chunks(DIMENSIONS) {
            let mut distance = T::zero();
            for d in 0..DIMENSIONS {
                let difference = centre[d] - sample[d];
                distance += difference * difference;
            }
            nearest = nearest.min(distance);
        }
        total += nearest;
    }
    total
}
