//! The Thomas algorithm, as plain loops.

use crate::Number;

/// One equation of a tridiagonal system.
#[derive(Clone, Copy)]
pub(crate) struct Row<T> {
    pub lower: T,
    pub diagonal: T,
    pub upper: T,
    pub rhs: T,
}

/// Leaves the solution in the rows' `rhs`. There is no pivoting.
pub(crate) fn solve<T: Number>(rows: &mut [Row<T>]) {
    for i in 1..rows.len() {
        let above = rows[i - 1];
        let factor = rows[i].lower / above.diagonal;
        rows[i].diagonal -= factor * above.upper;
        rows[i].rhs -= factor * above.rhs;
    }
    let last = rows.len() - 1;
    let last_row = &mut rows[last];
    last_row.rhs /= last_row.diagonal;
    for i in (0..last).rev() {
        rows[i].rhs = (rows[i].rhs - rows[i].upper * rows[i + 1].rhs) / rows[i].diagonal;
    }
}
