//! The Black-Scholes equation by explicit differences: a wide stencil.

use advm::Var;

use crate::number::sum;
use crate::{Model, Number};

const NODES: usize = 297;
const DT: f64 = 1.0 / (298.0 * 298.0);

pub(crate) const MODEL: Model = Model {
    name: "pde",
    about: "Black-Scholes by explicit differences",
    size_unit: Some("time steps"),
    default_size: 1000,
    inputs: |_| vec![("u", vec![0.2; NODES]), ("strike", vec![0.2]), ("rate", vec![0.2]), ("vol", vec![0.2])],
    output: "total",
    plain: value,
    flat: value,
    structured: Some(structured),
};

/// The sum of the solution after `steps`. `x` is 297 initial values, the strike, the rate and the volatility.
pub fn value<T: Number>(x: &[T], steps: usize) -> T {
    let mut u = x[..NODES].to_vec();
    for j in 0..steps {
        u = step(x, (j as f64).into(), &u);
    }
    sum(&u)
}

/// [`value`] with the time steps as a loop of the tape.
fn structured(x: &[Var], steps: usize) -> Var {
    sum(&advm::repeat(steps, &x[..NODES], |j, u| step(x, j, u)))
}

fn step<T: Number>(x: &[T], j: T, u: &[T]) -> Vec<T> {
    let (strike, rate, vol) = (x[NODES], x[NODES + 1], x[NODES + 2]);
    let boundary = T::one() - strike * (-rate * j * DT).exp();
    let mut next = Vec::with_capacity(NODES);
    for i in 0..NODES {
        let k = (i + 1) as f64;
        let lo = if i == 0 { T::zero() } else { u[i - 1] };
        let hi = if i == NODES - 1 { boundary } else { u[i + 1] };
        let spread = vol * k;
        let diffusion = spread * spread * 0.5 * (hi - u[i] * 2.0 + lo);
        let drift = rate * 0.5 * k * (hi - lo);
        next.push(u[i] + (diffusion + drift - rate * u[i]) * DT);
    }
    next
}
