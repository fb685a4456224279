//! Burgers' equation by implicit Euler with upwinding: branches and serial recurrences.

use std::f64::consts::TAU;

use advm::{Var, select};

use crate::number::sum_of_squares;
use crate::tridiagonal::{self, Row};
use crate::{Model, Number};

const NODES: usize = 100;
const DT: f64 = 1e-4;
/// Cells per unit of length.
const H: f64 = 99.0;
const NU: f64 = 1e-3 * H * H;
const NEWTON_ITERATIONS: usize = 2;

pub(crate) const MODEL: Model = Model {
    name: "burgers",
    about: "Burgers' equation by implicit Euler with upwinding",
    size_unit: Some("time steps"),
    default_size: 800,
    inputs: |_| vec![("y", (0..NODES).map(|i| (TAU * i as f64 / H).sin()).collect())],
    output: "energy",
    plain: value,
    flat: value,
    structured: Some(structured),
};

/// The sum of squares of the velocity after `steps`, from the 100 velocities in `x`.
///
/// The upwind side is chosen by a plain `if`, so a tape holds only while no velocity changes sign.
pub fn value<T: Number>(x: &[T], steps: usize) -> T {
    let mut y = x.to_vec();
    for _ in 0..steps {
        y = step(&y, |a, near| if a < T::zero() { backward(a, near) } else { forward(a, near) });
    }
    sum_of_squares(&y)
}

/// [`value`] as a loop of the tape, with `select` for the upwind side. It holds at every point.
fn structured(x: &[Var], steps: usize) -> Var {
    let upwind = |a: Var, near: &[Var]| {
        let (rightwards, yes, no) = (a.less(0.0), backward(a, near), forward(a, near));
        std::array::from_fn(|k| select(rightwards, yes[k], no[k]))
    };
    sum_of_squares(&advm::repeat(steps, x, |_, y| step(y, upwind)))
}

/// The one-sided difference at `near[1]`, then the lower, diagonal and upper entry of the Jacobian.
type Upwind<T> = [T; 4];

fn backward<T: Number>(a: T, near: &[T]) -> Upwind<T> {
    let slope = near[1] - near[0];
    let diagonal = T::one() - (a - 2.0 * NU - slope * H) * DT;
    [slope, (a - NU) * DT, diagonal, (-DT * NU).into()]
}

fn forward<T: Number>(a: T, near: &[T]) -> Upwind<T> {
    let slope = near[2] - near[1];
    let diagonal = (a + 2.0 * NU + slope * H) * DT + 1.0;
    [slope, (-DT * NU).into(), diagonal, (a + NU) * -DT]
}

fn step<T: Number>(old: &[T], upwind: impl Fn(T, &[T]) -> Upwind<T>) -> Vec<T> {
    let mut y = old.to_vec();
    let mut rows = Vec::with_capacity(NODES - 2);
    for _ in 0..NEWTON_ITERATIONS {
        rows.clear();
        for i in 1..NODES - 1 {
            let a = y[i] * -H;
            let [slope, lower, diagonal, upper] = upwind(a, &y[i - 1..=i + 1]);
            let rhs = y[i] - old[i] - ((y[i - 1] - y[i] * 2.0 + y[i + 1]) * NU + a * slope) * DT;
            rows.push(Row { lower, diagonal, upper, rhs });
        }
        tridiagonal::solve(&mut rows);
        for (y, row) in y[1..].iter_mut().zip(&rows) {
            *y -= row.rhs;
        }
    }
    y
}
