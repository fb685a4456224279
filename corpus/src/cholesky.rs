//! A dense Cholesky factorisation: three nested loops with triangular bounds.

use crate::{Model, Number, noise};

pub(crate) const MODEL: Model = Model {
    name: "cholesky",
    about: "The log-determinant of a dense matrix, by its Cholesky factor",
    size_unit: Some("rows"),
    default_size: 144,
    inputs: |order| {
        let entry = |i: usize, j: usize| if i == j { 2.0 * order as f64 } else { noise(i * order + j) };
        vec![("lower", (0..order).flat_map(|i| (0..=i).map(move |j| entry(i, j))).collect())]
    },
    output: "log_determinant",
    plain: value,
    flat: value,
    structured: None,
};

/// `x` is the lower triangle of a positive definite matrix, row by row.
pub fn value<T: Number>(x: &[T], order: usize) -> T {
    let (mut factor, at) = (x.to_vec(), |i: usize, j: usize| i * (i + 1) / 2 + j);
    let mut total = T::zero();
    for i in 0..order {
        for j in 0..=i {
            let mut entry = factor[at(i, j)];
            for k in 0..j {
                entry -= factor[at(i, k)] * factor[at(j, k)];
            }
            factor[at(i, j)] = if i == j { entry.sqrt() } else { entry / factor[at(j, j)] };
        }
        total += factor[at(i, i)].ln() * 2.0;
    }
    total
}
