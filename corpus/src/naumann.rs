//! The worked example of Naumann, *Reduction of the Random Access Memory Size in Adjoint
//! Algorithmic Differentiation by Overloading* (2022).

use crate::{Model, Number};

pub(crate) const MODEL: Model = Model {
    name: "naumann",
    about: "The worked example of Naumann's paper on adjoint memory",
    size_unit: Some("terms"),
    default_size: 3,
    inputs: |_| vec![("x", vec![1.0])],
    output: "y",
    plain: value,
    flat: value,
    structured: None,
};

/// The last of `terms` in the sequence `v[0] = x[0]`, `v[i] = sin(v[i-1])² + v[0]`.
pub fn value<T: Number>(x: &[T], terms: usize) -> T {
    let mut v = x[0];
    for _ in 1..terms {
        let u = v.sin();
        v = u * u + x[0];
    }
    v
}
