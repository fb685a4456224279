//! A portfolio of swaptions in the LIBOR market model: triangular loops with a running sum.

use advm::{Ensemble, Var};

use crate::number::scaled_noise;
use crate::{Model, Number, noise};

const RATES: usize = 80;
const STEPS: usize = 40;
/// The length of a period, in years.
const DELTA: f64 = 0.25;
const MATURITIES: [usize; 5] = [4, 8, 20, 28, 40];
const STRIKES: [f64; 3] = [0.045, 0.05, 0.055];

pub(crate) const MODEL: Model = Model {
    name: "libor",
    about: "Swaptions in the LIBOR market model",
    size_unit: Some("paths"),
    default_size: 150,
    inputs: |_| vec![("rate", vec![0.05; RATES]), ("vol", vec![0.2; RATES])],
    output: "price",
    plain: value,
    flat: value,
    structured: Some(structured),
};

/// The mean value of the portfolio. `x` is 80 forward rates, then 80 volatilities.
pub fn value<T: Number>(x: &[T], paths: usize) -> T {
    let mut total = T::zero();
    for p in 0..paths {
        total += portfolio(&evolve(x, |n| noise(STEPS * p + n).into()));
    }
    total / paths as f64
}

/// [`value`] with the paths as an ensemble.
fn structured(x: &[Var], paths: usize) -> Var {
    let ensemble = Ensemble::new(paths).data(scaled_noise(STEPS * paths, 1.0));
    ensemble.sum(|path| vec![portfolio(&evolve(x, |n| path.data()[n]))])[0] / paths as f64
}

/// The forward rates at the end of one path.
fn evolve<T: Number>(x: &[T], z: impl Fn(usize) -> T) -> Vec<T> {
    let (mut rates, vols) = (x[..RATES].to_vec(), &x[RATES..]);
    for n in 0..STEPS {
        let shock = (z(n) + 0.3) * 0.5;
        let mut drift = T::zero();
        for (rate, &vol) in rates[n + 1..].iter_mut().zip(vols) {
            let scaled = vol * DELTA;
            drift += scaled * *rate / (*rate * DELTA + 1.0);
            *rate *= (scaled * drift + vol * (shock - scaled * 0.5)).exp();
        }
    }
    rates
}

fn portfolio<T: Number>(rates: &[T]) -> T {
    let (mut bond, mut annuity, mut total) = (T::one(), T::zero(), T::zero());
    for m in 1..=RATES - STEPS {
        bond /= rates[STEPS + m - 1] * DELTA + 1.0;
        annuity += bond * DELTA;
        if MATURITIES.contains(&m) {
            for strike in STRIKES {
                total += (T::one() - bond - annuity * strike).max(T::zero()) * 100.0;
            }
        }
    }
    for &rate in &rates[..STEPS] {
        total /= rate * DELTA + 1.0;
    }
    total
}
