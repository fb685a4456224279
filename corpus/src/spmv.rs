//! A sparse matrix applied again and again: gathers, in rows of unequal length.

use crate::number::{hash, scaled_noise, sum_of_squares};
use crate::{Model, Number, noise};

const ORDER: usize = 1000;
const LONGEST_ROW: usize = 19;

pub(crate) const MODEL: Model = Model {
    name: "spmv",
    about: "Powers of a sparse matrix times a vector",
    size_unit: Some("products"),
    default_size: 50,
    inputs: |_| vec![("v", scaled_noise(ORDER, 1.0))],
    output: "norm",
    plain: value,
    flat: value,
    structured: None,
};

/// The sum of squares of the last product. Each row has 1 to 19 entries, in random columns.
pub fn value<T: Number>(x: &[T], products: usize) -> T {
    let entry = |k: usize| ((hash(k) >> 32) as usize % ORDER, 0.3 * noise(k));
    let row = |i: usize| (0..=(hash(i) >> 40) as usize % LONGEST_ROW).map(|j| entry(LONGEST_ROW * i + j)).collect();
    let (rows, mut v): (Vec<Vec<(usize, f64)>>, _) = ((0..ORDER).map(row).collect(), x.to_vec());
    for _ in 0..products {
        v = rows.iter().map(|row| row.iter().fold(T::zero(), |total, &(j, entry)| total + v[j] * entry)).collect();
    }
    sum_of_squares(&v)
}
