//! Gravitating particles: a loop over all pairs.

use crate::number::scaled_noise;
use crate::{Model, Number};

const SOFTENING: f64 = 0.01;

pub(crate) const MODEL: Model = Model {
    name: "particles",
    about: "The potential energy of all pairs of particles",
    size_unit: Some("particles"),
    default_size: 400,
    inputs: |count| vec![("position", scaled_noise(3 * count, 1.0))],
    output: "energy",
    plain: value,
    flat: value,
    structured: None,
};

/// The softened potential energy of unit masses. `x` has three coordinates for each.
pub fn value<T: Number>(x: &[T], count: usize) -> T {
    let mut energy = T::zero();
    for i in 0..count {
        for j in 0..i {
            let dx = x[3 * i] - x[3 * j];
            let dy = x[3 * i + 1] - x[3 * j + 1];
            let dz = x[3 * i + 2] - x[3 * j + 2];
            energy -= T::one() / (dx * dx + dy * dy + dz * dz + SOFTENING).sqrt();
        }
    }
    energy
}
