//! The Allen-Cahn equation by explicit differences: a five-point stencil in two dimensions.

use crate::number::{scaled_noise, sum_of_squares};
use crate::{Model, Number};

const SIDE: usize = 64;

pub(crate) const MODEL: Model = Model {
    name: "stencil",
    about: "Reaction and diffusion on a 64 x 64 grid",
    size_unit: Some("time steps"),
    default_size: 25,
    inputs: |_| vec![("u", scaled_noise(SIDE * SIDE, 0.5))],
    output: "energy",
    plain: value,
    flat: value,
    structured: None,
};

/// The sum of squares of the field after `steps`. `x` is the row-major grid, whose rim stays fixed.
pub fn value<T: Number>(x: &[T], steps: usize) -> T {
    let (mut u, mut next) = (x.to_vec(), x.to_vec());
    for _ in 0..steps {
        for row in 1..SIDE - 1 {
            for k in row * SIDE + 1..(row + 1) * SIDE - 1 {
                let laplacian = u[k - 1] + u[k + 1] + u[k - SIDE] + u[k + SIDE] - u[k] * 4.0;
                next[k] = u[k] + (laplacian + u[k] - u[k] * u[k] * u[k]) * 0.1;
            }
        }
        std::mem::swap(&mut u, &mut next);
    }
    sum_of_squares(&u)
}
