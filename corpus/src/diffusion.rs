//! The heat equation on the unit interval by implicit Euler, with a linear solve in each step.

use std::f64::consts::PI;

use advm::Var;

use crate::tridiagonal::{self, Row};
use crate::{Model, Number};

/// The nodes between the two ends, which are held at zero.
const NODES: usize = 49;

pub(crate) const MODEL: Model = Model {
    name: "diffusion",
    about: "The heat equation by implicit Euler, on tridiagonal solves",
    size_unit: Some("time steps"),
    default_size: 100,
    inputs: |_| {
        let arch = (1..=NODES).map(|i| (PI * i as f64 / (NODES + 1) as f64).sin());
        vec![("y", arch.collect()), ("diffusivity", vec![0.1])]
    },
    output: "middle",
    plain: value,
    flat: with_solver,
    structured: Some(structured),
};

/// The temperature in the middle at time 1, by plain loops. `x` is 49 initial temperatures and the diffusivity.
pub fn value<T: Number>(x: &[T], steps: usize) -> T {
    let (beside, diagonal) = coefficients(x, steps);
    let mut y = x[..NODES].to_vec();
    for _ in 0..steps {
        let row = |&rhs| Row { lower: beside, diagonal, upper: beside, rhs };
        let mut rows: Vec<_> = y.iter().map(row).collect();
        tridiagonal::solve(&mut rows);
        y = rows.iter().map(|row| row.rhs).collect();
    }
    y[NODES / 2]
}

/// [`value`] with one instruction for each solve.
fn with_solver(x: &[Var], steps: usize) -> Var {
    let matrix = coefficients(x, steps);
    (0..steps).fold(x[..NODES].to_vec(), |y, _| step(matrix, &y))[NODES / 2]
}

/// [`with_solver`] with the time steps as a loop of the tape.
fn structured(x: &[Var], steps: usize) -> Var {
    let matrix = coefficients(x, steps);
    advm::repeat(steps, &x[..NODES], |_, y| step(matrix, y))[NODES / 2]
}

/// The entries of the matrix beside and on its diagonal.
fn coefficients<T: Number>(x: &[T], steps: usize) -> (T, T) {
    let fourier = x[NODES] * ((NODES + 1).pow(2) as f64 / steps as f64);
    (-fourier, fourier * 2.0 + 1.0)
}

fn step((beside, diagonal): (Var, Var), y: &[Var]) -> Vec<Var> {
    advm::solve_tridiagonal(&[beside; NODES - 1], &[diagonal; NODES], &[beside; NODES - 1], y)
}
