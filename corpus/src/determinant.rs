//! A determinant by expansion in minors: recursion, with no long loop anywhere.

use crate::number::scaled_noise;
use crate::{Model, Number};

pub(crate) const MODEL: Model = Model {
    name: "determinant",
    about: "A determinant by recursive expansion in minors",
    size_unit: Some("rows"),
    default_size: 9,
    inputs: |order| vec![("a", scaled_noise(order * order, 1.0))],
    output: "determinant",
    plain: value,
    flat: value,
    structured: None,
};

/// The determinant of the row-major matrix `x`. The work grows as the factorial of the order.
pub fn value<T: Number>(x: &[T], order: usize) -> T {
    minor(x, order, &mut (0..order).collect())
}

/// The determinant of some columns in the last rows.
fn minor<T: Number>(x: &[T], order: usize, columns: &mut Vec<usize>) -> T {
    let row = &x[(order - columns.len()) * order..];
    if let [column] = columns[..] {
        return row[column];
    }
    let mut total = T::zero();
    for k in 0..columns.len() {
        let column = columns.remove(k);
        let term = row[column] * minor(x, order, columns);
        columns.insert(k, column);
        total = if k % 2 == 0 { total + term } else { total - term };
    }
    total
}
