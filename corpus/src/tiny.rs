//! A function of 20 operations, where the cost of a call is all.

use crate::{Model, Number};

pub(crate) const MODEL: Model = Model {
    name: "tiny",
    about: "A function of 20 operations",
    size_unit: None,
    default_size: 1,
    inputs: |_| vec![("x", vec![0.5, 1.5, -0.7, 2.0])],
    output: "y",
    plain: |x, _| value(x),
    flat: |x, _| value(x),
    structured: None,
};

/// Rosenbrock's valley in `x[0]` and `x[1]`, plus a damped wave in all four inputs.
pub fn value<T: Number>(x: &[T]) -> T {
    let (across, along) = (x[1] - x[0] * x[0], x[0] - 1.0);
    let valley = across * across * 100.0 + along * along;
    let wave = (x[2] * x[3] + x[0]).sin() * (x[3] * x[1] * -0.5).exp();
    valley + wave / (x[2] * x[2] + x[1] * x[1] + 1.0)
}
