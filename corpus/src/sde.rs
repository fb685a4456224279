//! A stochastic differential equation by Euler-Maruyama: long serial paths of `sin` and `cos`.

use advm::{Ensemble, Var};

use crate::number::scaled_noise;
use crate::{Model, Number, noise};

const STEPS: usize = 1000;
const DT: f64 = 1e-3;

pub(crate) const MODEL: Model = Model {
    name: "sde",
    about: "A stochastic differential equation by Euler-Maruyama",
    size_unit: Some("paths"),
    default_size: 400,
    inputs: |_| vec![("start", vec![1.0]), ("p", vec![1.0; STEPS])],
    output: "mean",
    plain: value,
    flat: value,
    structured: Some(structured),
};

/// The mean end of the paths. `x` is their start, then a coefficient for each of 1,000 steps.
pub fn value<T: Number>(x: &[T], paths: usize) -> T {
    let mut total = T::zero();
    for p in 0..paths {
        total += end_of_path(x, |i| noise(STEPS * p + i).into());
    }
    total / paths as f64
}

/// [`value`] with the paths as an ensemble.
fn structured(x: &[Var], paths: usize) -> Var {
    let ensemble = Ensemble::new(paths).data(scaled_noise(STEPS * paths, 1.0));
    ensemble.sum(|path| vec![end_of_path(x, |i| path.data()[i])])[0] / paths as f64
}

fn end_of_path<T: Number>(x: &[T], z: impl Fn(usize) -> T) -> T {
    let mut s = x[0];
    for (i, &p) in x[1..].iter().enumerate() {
        let phase = s * (i as f64 * DT);
        s += p * DT * phase.sin() + p * phase.cos() * (z(i) * DT.sqrt());
    }
    s
}
