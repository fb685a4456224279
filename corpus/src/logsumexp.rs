//! A log-sum-exp over one long vector: a running maximum, and then a running sum.

use crate::number::scaled_noise;
use crate::{Model, Number};

pub(crate) const MODEL: Model = Model {
    name: "logsumexp",
    about: "The logarithm of a sum of exponentials",
    size_unit: Some("terms"),
    default_size: 250_000,
    inputs: |terms| vec![("x", scaled_noise(terms, 3.0))],
    output: "total",
    plain: value,
    flat: value,
    structured: None,
};

/// The largest term is taken out first, so that none overflows.
pub fn value<T: Number>(x: &[T], _: usize) -> T {
    let largest = x[1..].iter().fold(x[0], |largest, &term| largest.max(term));
    let mut total = T::zero();
    for &term in x {
        total += (term - largest).exp();
    }
    largest + total.ln()
}
