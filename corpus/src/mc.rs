//! A European call by Monte Carlo: short, independent paths.

use advm::{Ensemble, Var};

use crate::number::scaled_noise;
use crate::{Model, Number, noise};

pub(crate) const MODEL: Model = Model {
    name: "mc",
    about: "Black-Scholes by Monte Carlo",
    size_unit: Some("paths"),
    default_size: 400_000,
    inputs: |_| ["spot", "strike", "rate", "vol"].map(|name| (name, vec![2.0])).into(),
    output: "price",
    plain: value,
    flat: value,
    structured: Some(structured),
};

/// The mean discounted payoff. `x` is the spot, the strike, the rate and the volatility.
pub fn value<T: Number>(x: &[T], paths: usize) -> T {
    let mut total = T::zero();
    for p in 0..paths {
        total += payoff(x, noise(p).into());
    }
    total / paths as f64
}

/// [`value`] with the paths as an ensemble.
fn structured(x: &[Var], paths: usize) -> Var {
    let ensemble = Ensemble::new(paths).data(scaled_noise(paths, 1.0));
    ensemble.sum(|path| vec![payoff(x, path.data()[0])])[0] / paths as f64
}

fn payoff<T: Number>(x: &[T], z: T) -> T {
    let (spot, strike, rate, vol) = (x[0], x[1], x[2], x[3]);
    let terminal = spot * (rate - vol * 0.5 * vol + vol * z).exp();
    (-rate).exp() * (terminal - strike).max(T::zero())
}
