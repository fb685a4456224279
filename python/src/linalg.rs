//! Products, linear solves and table look-up, on flat row-major arrays.

use advm::{Table, Var};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::error::{InputError, shielded};
use crate::recording::structure;
use crate::site;
use crate::value::{self, NewObjects, Objects};

/// Up to this many multiplications, plain operations are cheaper than an instruction of its own.
const SMALL_PRODUCT: usize = 64;

fn read<const N: usize>(arrays: [&Objects<'_>; N]) -> PyResult<[Vec<Var>; N]> {
    shielded(|| {
        let mut all = [const { Vec::new() }; N];
        for (numbers, array) in all.iter_mut().zip(arrays) {
            *numbers = value::numbers(array)?;
        }
        Ok(all)
    })
}

fn sum_of_products(pairs: impl Iterator<Item = (Var, Var)>) -> Var {
    pairs.map(|(a, b)| a * b).reduce(|sum, product| sum + product).unwrap_or_default()
}

#[pyfunction]
pub fn matmul<'py>(a: Objects<'py>, b: Objects<'py>, sizes: [usize; 3]) -> PyResult<NewObjects<'py>> {
    let py = a.py();
    let [a, b] = read([&a, &b])?;
    let [m, k, n] = sizes;
    if site::is_recording() && k > 1 && m * k * n > SMALL_PRODUCT {
        return structure(py, |_| advm::matmul(&a, &b, sizes));
    }
    shielded(|| {
        site::mark(py)?;
        let entry = |i, j| sum_of_products((0..k).map(|l| (a[i * k + l], b[l * n + j])));
        value::objects(py, (0..m * n).map(|at| entry(at / n, at % n)))
    })
}

/// The product of a constant matrix in CSR form with `vector`.
#[pyfunction]
pub fn sparse_matvec<'py>(
    row_starts: Vec<usize>,
    columns: Vec<usize>,
    entries: PyReadonlyArray1<'py, f64>,
    vector: Objects<'py>,
) -> PyResult<NewObjects<'py>> {
    let py = vector.py();
    let [vector] = read([&vector])?;
    shielded(|| {
        site::mark(py)?;
        let entries = entries.as_array();
        let pair = |at: usize| (Var::constant(entries[at]), vector[columns[at]]);
        let rows = row_starts.windows(2).map(|row| sum_of_products((row[0]..row[1]).map(pair)));
        value::objects(py, rows)
    })
}

#[pyfunction]
pub fn solve<'py>(matrix: Objects<'py>, rhs: Objects<'py>) -> PyResult<NewObjects<'py>> {
    let py = rhs.py();
    let [matrix, rhs] = read([&matrix, &rhs])?;
    structure(py, |_| advm::solve(&matrix, &rhs))
}

#[pyfunction]
pub fn solve_tridiagonal<'py>(
    lower: Objects<'py>,
    diagonal: Objects<'py>,
    upper: Objects<'py>,
    rhs: Objects<'py>,
) -> PyResult<NewObjects<'py>> {
    let py = rhs.py();
    let [lower, diagonal, upper, rhs] = read([&lower, &diagonal, &upper, &rhs])?;
    structure(py, |_| advm::solve_tridiagonal(&lower, &diagonal, &upper, &rhs))
}

#[pyfunction]
pub fn interpolate<'py>(
    x: Objects<'py>,
    knots: Vec<f64>,
    values: Objects<'py>,
    kind: &str,
) -> PyResult<NewObjects<'py>> {
    let py = x.py();
    let [x, values] = read([&x, &values])?;
    let build = match kind {
        "linear" => Table::linear,
        "cubic" => Table::cubic,
        other => {
            let message = format!("the kind of a table is 'linear' or 'cubic', not '{other}'");
            return Err(InputError::new_err(message));
        }
    };
    structure(py, |_| {
        let table = build(&knots, &values);
        x.iter().map(|&x| table.at(x)).collect()
    })
}
