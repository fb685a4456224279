//! Linear algebra as single instructions. Matrices are row-major.

use super::{Use, refuse};
use crate::value::Var;
use advm_ir::program::Kind;

/// The inner product of two vectors, as [`matmul`] takes it.
///
/// ```
/// let tape = advm::record(&[1.0, 2.0], |x| vec![advm::dot(x, x)])?;
/// assert_eq!(tape.vm().gradient(&[3.0, 4.0])?, [6.0, 8.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn dot(a: &[Var], b: &[Var]) -> Var {
    if a.len() != b.len() {
        return refuse(format!("the vectors of a dot product have the lengths {} and {}", a.len(), b.len()), 1)[0];
    }
    matmul(a, b, [1, a.len(), 1])[0]
}

/// The product of a matrix, whose rows are as long as the vector, with the vector.
///
/// ```
/// let tape = advm::record(&[1.0, 2.0, 3.0, 4.0], |a| advm::matvec(a, &[1.0.into(), 10.0.into()]))?;
/// assert_eq!(tape.outputs().values(), [21.0, 43.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn matvec(matrix: &[Var], vector: &[Var]) -> Vec<Var> {
    let (entries, columns) = (matrix.len(), vector.len());
    if !entries.is_multiple_of(columns) {
        let message = format!("a matrix of {entries} entries has no whole rows of {columns}, the length of the vector");
        return refuse(message, entries.div_ceil(columns.max(1)));
    }
    matmul(matrix, vector, [entries / columns.max(1), columns, 1])
}

/// The product of an `m` by `k` matrix and a `k` by `n` one. The order of its sums, and so their last
/// bits, can differ between kinds of processor.
///
/// ```
/// let tape = advm::record(&[1.0, 2.0, 3.0, 4.0], |a| advm::matmul(a, a, [2, 2, 2]))?;
/// assert_eq!(tape.outputs().values(), [7.0, 10.0, 15.0, 22.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn matmul(a: &[Var], b: &[Var], [m, k, n]: [usize; 3]) -> Vec<Var> {
    let results = m.saturating_mul(n);
    if m.checked_mul(k) != Some(a.len()) || k.checked_mul(n) != Some(b.len()) {
        return refuse(
            format!("matrices of {} and {} entries do not have the shapes {m}x{k} and {k}x{n}", a.len(), b.len()),
            results,
        );
    }
    if a.is_empty() || b.is_empty() {
        return vec![Var::constant(0.0); results];
    }
    Use::new(Kind::Matmul { rows: m, inner: k, columns: n }, &[], &[a, b], results).record()
}

/// The x with `matrix` x = `rhs`, by LU factors with pivoting, which derivatives reuse. A matrix that is
/// singular to working precision is an error.
///
/// ```
/// let tape = advm::record(&[2.0, 0.0, 0.0, 4.0, 1.0, 1.0], |x| advm::solve(&x[..4], &x[4..]))?;
/// assert_eq!(tape.vm().primal(&[0.0, 1.0, 2.0, 0.0, 3.0, 8.0])?.outputs, [4.0, 3.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn solve(matrix: &[Var], rhs: &[Var]) -> Vec<Var> {
    let order = rhs.len();
    if order.checked_mul(order) != Some(matrix.len()) {
        return refuse(
            format!("a right-hand side of {order} needs a {order}x{order} matrix, not {} entries", matrix.len()),
            order,
        );
    }
    if order == 0 { Vec::new() } else { Use::new(Kind::Solve { order }, &[], &[matrix, rhs], order).record() }
}

/// As [`solve`] for a tridiagonal matrix, whose outer diagonals are one shorter than the main one.
///
/// ```
/// let (side, main) = ([advm::Var::constant(1.0)], [advm::Var::constant(2.0); 2]);
/// let tape = advm::record(&[4.0, 5.0], |b| advm::solve_tridiagonal(&side, &main, &side, b))?;
/// assert_eq!(tape.outputs().values(), [1.0, 2.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn solve_tridiagonal(lower: &[Var], diagonal: &[Var], upper: &[Var], rhs: &[Var]) -> Vec<Var> {
    let (order, found) = (rhs.len(), [lower.len(), diagonal.len(), upper.len()]);
    let expected = [order.saturating_sub(1), order, order.saturating_sub(1)];
    if found != expected {
        return refuse(
            format!("a right-hand side of {order} needs diagonals of the lengths {expected:?}, not {found:?}"),
            order,
        );
    }
    if order == 0 {
        Vec::new()
    } else {
        Use::new(Kind::Tridiagonal { order }, &[], &[lower, diagonal, upper, rhs], order).record()
    }
}
