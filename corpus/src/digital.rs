//! A digital option by Monte Carlo. Its payoff is a step, whose slope is zero on every path;
//! smoothing the step gives the sensitivities back, at the price of a small bias.

use advm::{Ensemble, Var};

use crate::Model;

/// The width of the smoothed step, in units of the spot.
const WIDTH: f64 = 1.0;

pub(crate) const MODEL: Model = Model {
    name: "digital",
    about: "A digital option with a smoothed payoff, by Monte Carlo",
    size_unit: Some("paths"),
    default_size: 100_000,
    inputs: |_| {
        let inputs = [("spot", 100.0), ("strike", 100.0), ("rate", 0.05), ("vol", 0.2)];
        inputs.map(|(name, value)| (name, vec![value])).into()
    },
    output: "price",
    // Operations on constants are evaluated on the spot, with no recording.
    plain: |x, paths| {
        let constants: Vec<Var> = x.iter().copied().map(Var::constant).collect();
        value(&constants, paths).unguarded_value()
    },
    flat: value,
    structured: Some(structured),
};

/// The price of 1 paid after a year if the spot ends above the strike. `x` is the spot, the strike,
/// the rate and the volatility.
fn value(x: &[Var], paths: usize) -> Var {
    let total: Var = (0..paths).map(|p| payoff(x, advm::normal(0.0, p as f64, 0.0))).sum();
    total / paths as f64
}

/// [`value`] as an ensemble that draws its own noise, so the tape does not grow with the paths.
fn structured(x: &[Var], paths: usize) -> Var {
    Ensemble::new(paths).sum(|path| vec![payoff(x, path.normal(0.0))])[0] / paths as f64
}

fn payoff(x: &[Var], z: Var) -> Var {
    let (spot, strike, rate, vol) = (x[0], x[1], x[2], x[3]);
    let terminal = spot * (rate - 0.5 * vol * vol + vol * z).exp();
    (-rate).exp() * (terminal - strike).smooth_step(WIDTH)
}
