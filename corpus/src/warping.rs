//! Dynamic time warping: a table in which each cell waits for the one above it and the one beside it.

use crate::number::scaled_noise;
use crate::{Model, Number};

pub(crate) const MODEL: Model = Model {
    name: "warping",
    about: "The distance of two series under dynamic time warping",
    size_unit: Some("samples"),
    default_size: 450,
    inputs: |samples| vec![("series", scaled_noise(2 * samples, 1.0))],
    output: "distance",
    plain: value,
    flat: value,
    structured: None,
};

/// The least sum of squared differences along a path through the table. `x` is one series, then the other.
pub fn value<T: Number>(x: &[T], samples: usize) -> T {
    let (a, b) = x.split_at(samples);
    let mut above = vec![T::infinity(); samples + 1];
    above[0] = T::zero();
    for &a in a {
        let mut row = vec![T::infinity(); samples + 1];
        for j in 0..samples {
            let gap = a - b[j];
            row[j + 1] = gap * gap + above[j].min(above[j + 1]).min(row[j]);
        }
        above = row;
    }
    above[samples]
}
