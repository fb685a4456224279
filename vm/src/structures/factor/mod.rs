//! LU factors with partial pivoting, and the test that tells a singular matrix.

mod dense;
mod tridiagonal;

pub use dense::Dense;
pub use tridiagonal::Tridiagonal;

use advm_ir::real::Real;
use advm_ir::{Error, Result};

/// The way that a square matrix is stored.
pub trait Storage: Send {
    fn order(&self) -> usize;
    fn entries(&self) -> usize;
    fn factor_words(&self) -> usize;
    /// Visits the place, the row and the column of each entry.
    fn each_entry(&self, visit: impl FnMut(usize, usize, usize));
    fn factor(&mut self, matrix: &[f64], factors: &mut [f64]) -> Result<()>;
    fn solve(&self, factors: &[f64], transposed: bool, vector: &mut [f64]);

    /// `matrix -= left * rightᵀ` on the entries that are stored, where zero absorbs.
    fn subtract_outer(&self, matrix: &mut [f64], left: &[f64], right: &[f64]) {
        self.each_entry(|at, row, column| matrix[at] -= left[row].chain(right[column]));
    }
}

/// A pivot is no better than zero when it is the rounding error of the terms that cancelled in it.
/// This does not depend on how rows and columns are scaled.
fn check_pivot(pivot: f64, cancelled: f64, number: usize, order: usize) -> Result<()> {
    check_above_rounding(pivot, 64.0 * cancelled, number, order)
}

/// Earlier steps can magnify their own rounding errors into a pivot. With x and y the vectors that
/// the factors would annul if the pivot were zero, and whose last entries are 1, that error is at
/// most ε |y|ᵀ |L| |U| |x| to first order. `reach` is this without ε, and is as free of scaling.
fn check_reach(pivot: f64, reach: f64, number: usize, order: usize) -> Result<()> {
    // An estimate that overflows says nothing.
    if reach.is_finite() { check_above_rounding(pivot, reach, number, order) } else { Ok(()) }
}

fn check_above_rounding(pivot: f64, size: f64, number: usize, order: usize) -> Result<()> {
    if pivot.abs() <= f64::EPSILON * size && pivot.is_finite() {
        return Err(Error::solver(format!("the matrix is singular: pivot {} of {order} is {pivot:e}", number + 1)));
    }
    Ok(())
}
