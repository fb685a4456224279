//! An American put on a binomial lattice: one array, updated in place over a range that shrinks.

use crate::{Model, Number};

pub(crate) const MODEL: Model = Model {
    name: "lattice",
    about: "An American put on a binomial lattice",
    size_unit: Some("time steps"),
    default_size: 600,
    inputs: |_| vec![("spot", vec![1.0]), ("strike", vec![1.1]), ("rate", vec![0.05]), ("vol", vec![0.2])],
    output: "price",
    plain: value,
    flat: value,
    structured: None,
};

/// The price for one year, by Cox, Ross and Rubinstein's lattice. `x` is the spot, the strike, the rate and the volatility.
pub fn value<T: Number>(x: &[T], steps: usize) -> T {
    let (spot, strike, rate, vol, dt) = (x[0], x[1], x[2], x[3], 1.0 / steps as f64);
    let (up, growth) = ((vol * dt.sqrt()).exp(), (rate * dt).exp());
    let chance = (growth - up.recip()) / (up - up.recip());
    let (high, low) = (chance / growth, (T::one() - chance) / growth);
    let mut prices: Vec<T> =
        (0..=steps).map(|j| spot * (vol * dt.sqrt() * (2.0 * j as f64 - steps as f64)).exp()).collect();
    let mut values: Vec<T> = prices.iter().map(|&price| (strike - price).max(T::zero())).collect();
    for step in (0..steps).rev() {
        for j in 0..=step {
            prices[j] *= up;
            values[j] = (low * values[j] + high * values[j + 1]).max(strike - prices[j]);
        }
    }
    values[0]
}
