//! The Lorenz system by Runge-Kutta steps: a few variables, and a helper that is called four times.

use crate::number::sum_of_squares;
use crate::{Model, Number};

const DT: f64 = 1e-4;

pub(crate) const MODEL: Model = Model {
    name: "lorenz",
    about: "The Lorenz system by the classical Runge-Kutta method",
    size_unit: Some("time steps"),
    default_size: 14_000,
    inputs: |_| vec![("start", vec![1.0; 3]), ("sigma", vec![10.0]), ("rho", vec![28.0]), ("beta", vec![8.0 / 3.0])],
    output: "energy",
    plain: value,
    flat: value,
    structured: None,
};

/// The sum of squares of the last state. `x` is the first, then the three parameters.
pub fn value<T: Number>(x: &[T], steps: usize) -> T {
    let moved = |y: [T; 3], by: [T; 3], time: f64| [y[0] + by[0] * time, y[1] + by[1] * time, y[2] + by[2] * time];
    let mut y = [x[0], x[1], x[2]];
    for _ in 0..steps {
        let first = rates(x, y);
        let second = rates(x, moved(y, first, DT / 2.0));
        let third = rates(x, moved(y, second, DT / 2.0));
        let fourth = rates(x, moved(y, third, DT));
        for k in 0..3 {
            y[k] += (first[k] + (second[k] + third[k]) * 2.0 + fourth[k]) * (DT / 6.0);
        }
    }
    sum_of_squares(&y)
}

fn rates<T: Number>(x: &[T], y: [T; 3]) -> [T; 3] {
    [x[3] * (y[1] - y[0]), y[0] * (x[4] - y[2]) - y[1], y[0] * y[1] - x[5] * y[2]]
}
