//! LU factors with partial pivoting, for dense and for tridiagonal matrices.

use crate::error::{Error, Result};
use crate::real::Real;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::lu::partial_pivoting::factor::{lu_in_place, lu_in_place_scratch};
use faer::linalg::triangular_solve as triangular;
use faer::{MatMut, MatRef, Par};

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
    if pivot.abs() <= 64.0 * f64::EPSILON * cancelled && pivot.is_finite() {
        return Err(Error::solver(format!("the matrix is singular: pivot {} of {order} is {pivot:e}", number + 1)));
    }
    Ok(())
}

/// Row-major. It is the transpose that is factored, since that is column-major as it stands.
pub struct Dense {
    order: usize,
    permutations: Vec<usize>,
    scratch: MemBuffer,
}

impl Dense {
    pub fn new(order: usize) -> Dense {
        let scratch = MemBuffer::new(lu_in_place_scratch::<usize, f64>(order, order, Par::Seq, Default::default()));
        Dense { order, permutations: vec![0; 2 * order], scratch }
    }
}

impl Storage for Dense {
    fn order(&self) -> usize {
        self.order
    }

    fn entries(&self) -> usize {
        self.order * self.order
    }

    /// The factors, and the row that each was swapped with.
    fn factor_words(&self) -> usize {
        self.entries() + self.order
    }

    fn each_entry(&self, mut visit: impl FnMut(usize, usize, usize)) {
        (0..self.order)
            .for_each(|row| (0..self.order).for_each(|column| visit(row * self.order + column, row, column)));
    }

    fn subtract_outer(&self, matrix: &mut [f64], left: &[f64], right: &[f64]) {
        matrix.chunks_exact_mut(self.order).zip(left).for_each(|(row, &left)| super::add_scaled(row, -left, right));
    }

    fn factor(&mut self, matrix: &[f64], factors: &mut [f64]) -> Result<()> {
        let (n, (lu, swaps)) = (self.order, factors.split_at_mut(matrix.len()));
        let (forward, inverse) = self.permutations.split_at_mut(n);
        lu.copy_from_slice(matrix);
        let stack = MemStack::new(&mut self.scratch);
        lu_in_place(
            MatMut::from_column_major_slice_mut(lu, n, n),
            forward,
            inverse,
            Par::Seq,
            stack,
            Default::default(),
        );
        for i in 0..n {
            let cancelled = (0..i).map(|k| (lu[k * n + i] * lu[i * n + k]).abs()).sum::<f64>();
            check_pivot(lu[i * n + i], cancelled * (i as f64).sqrt(), i, n)?;
            // Follows the row to where the swaps so far have moved it.
            let mut from = forward[i];
            while from < i {
                from = swaps[from] as usize;
            }
            swaps[i] = from as f64;
        }
        Ok(())
    }

    fn solve(&self, factors: &[f64], transposed: bool, vector: &mut [f64]) {
        let (n, (lu, swaps)) = (self.order, factors.split_at(self.entries()));
        let lu = MatRef::from_column_major_slice(lu, n, n);
        fn column(vector: &mut [f64]) -> MatMut<'_, f64> {
            let len = vector.len();
            MatMut::from_column_major_slice_mut(vector, len, 1)
        }
        let is_finite = vector.iter().all(|entry| entry.is_finite());
        if transposed {
            (0..n).for_each(|i| vector.swap(i, swaps[i] as usize));
        }
        let factors = if transposed { lu } else { lu.transpose() };
        if !is_finite {
            // The same two substitutions, with zero absorbing what is infinite.
            let pivot = |i: usize, is_unit: bool| if is_unit { 1.0 } else { factors[(i, i)] };
            let known = |i: usize, columns: std::ops::Range<usize>, x: &[f64]| {
                columns.map(|k| factors[(i, k)].chain(x[k])).sum::<f64>()
            };
            (0..n).for_each(|i| vector[i] = (vector[i] - known(i, 0..i, vector)) / pivot(i, transposed));
            (0..n).rev().for_each(|i| vector[i] = (vector[i] - known(i, i + 1..n, vector)) / pivot(i, !transposed));
        } else if transposed {
            triangular::solve_unit_lower_triangular_in_place(factors, column(vector), Par::Seq);
            triangular::solve_upper_triangular_in_place(factors, column(vector), Par::Seq);
        } else {
            triangular::solve_lower_triangular_in_place(factors, column(vector), Par::Seq);
            triangular::solve_unit_upper_triangular_in_place(factors, column(vector), Par::Seq);
        }
        if !transposed {
            (0..n).rev().for_each(|i| vector.swap(i, swaps[i] as usize));
        }
    }
}

/// Of this order, stored as the lower diagonal, the main one and the upper one.
pub struct Tridiagonal(pub usize);

/// A row of the factors: the three entries of U, the multiplier for the next row, and 1 if the two were swapped.
type Row = [f64; 5];

impl Storage for Tridiagonal {
    fn order(&self) -> usize {
        self.0
    }

    fn entries(&self) -> usize {
        3 * self.0 - 2
    }

    fn factor_words(&self) -> usize {
        5 * self.0
    }

    fn each_entry(&self, mut visit: impl FnMut(usize, usize, usize)) {
        let n = self.0;
        (1..n).for_each(|i| visit(i - 1, i, i - 1));
        (0..n).for_each(|i| visit(n - 1 + i, i, i));
        (1..n).for_each(|i| visit(2 * n - 2 + i, i - 1, i));
    }

    fn factor(&mut self, matrix: &[f64], factors: &mut [f64]) -> Result<()> {
        let (n, rows): (_, &mut [Row]) = (self.0, factors.as_chunks_mut().0);
        let (lower, (diagonal, upper)) = (&matrix[..n - 1], matrix[n - 1..].split_at(n));
        let above = |i: usize| upper.get(i).copied().unwrap_or(0.0);
        let (mut current, mut cancelled) = ([diagonal[0], above(0), 0.0], 0.0);
        for i in 0..n - 1 {
            let next = [lower[i], diagonal[i + 1], above(i + 1)];
            let swapped = next[0].abs() > current[0].abs();
            let (pivot, other) = if swapped { (next, current) } else { (current, next) };
            check_pivot(pivot[0], if swapped { 0.0 } else { cancelled }, i, n)?;
            let multiplier = other[0] / pivot[0];
            rows[i] = [pivot[0], pivot[1], pivot[2], multiplier, f64::from(swapped)];
            current = [other[1] - multiplier * pivot[1], other[2] - multiplier * pivot[2], 0.0];
            cancelled = (multiplier * pivot[1]).abs() * ((i + 1) as f64).sqrt();
        }
        rows[n - 1] = [current[0], 0.0, 0.0, 0.0, 0.0];
        check_pivot(current[0], cancelled, n - 1, n)
    }

    fn solve(&self, factors: &[f64], transposed: bool, x: &mut [f64]) {
        let (n, rows): (_, &[Row]) = (self.0, factors.as_chunks().0);
        if transposed {
            for i in 0..n {
                let known = (1..=i.min(2)).map(|back| rows[i - back][back].chain(x[i - back])).sum::<f64>();
                x[i] = (x[i] - known) / rows[i][0];
            }
            for i in (0..n - 1).rev() {
                x[i] -= rows[i][3].chain(x[i + 1]);
                x.swap(i, i + rows[i][4] as usize);
            }
        } else {
            for i in 0..n - 1 {
                x.swap(i, i + rows[i][4] as usize);
                x[i + 1] -= rows[i][3].chain(x[i]);
            }
            for i in (0..n).rev() {
                let known = (1..(n - i).min(3)).map(|ahead| rows[i][ahead].chain(x[i + ahead])).sum::<f64>();
                x[i] = (x[i] - known) / rows[i][0];
            }
        }
    }
}
