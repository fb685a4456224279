//! The factors of a dense matrix.

use super::{Storage, check_pivot, check_reach};
use crate::structures::add_scaled;
use advm_ir::Result;
use advm_ir::real::Real;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::lu::partial_pivoting::factor::{lu_in_place, lu_in_place_scratch};
use faer::linalg::triangular_solve as triangular;
use faer::{MatMut, MatRef, Par};

/// A pivot this many times smaller than the terms that cancelled in it gets a closer look.
const SUSPECT: f64 = 1e4;

/// Row-major. It is the transpose that is factored, since that is column-major as it stands.
pub struct Dense {
    order: usize,
    permutations: Vec<usize>,
    scratch: MemBuffer,
    /// Two, for [`Dense::reach`].
    vectors: Vec<f64>,
}

impl Dense {
    pub fn new(order: usize) -> Dense {
        let scratch = MemBuffer::new(lu_in_place_scratch::<usize, f64>(order, order, Par::Seq, Default::default()));
        Dense { order, permutations: vec![0; 2 * order], scratch, vectors: vec![0.0; 2 * order] }
    }

    /// What [`check_reach`] needs for pivot `k`, at the cost of two solves.
    fn reach(&mut self, lu: &[f64], k: usize) -> f64 {
        let (n, len) = (self.order, k + 1);
        let leading = MatRef::from_column_major_slice(lu, n, n).submatrix(0, 0, len, len);
        self.vectors.fill(0.0);
        let (x, y) = self.vectors[..2 * len].split_at_mut(len);
        (x[k], y[k]) = (lu[k * n + k], 1.0);
        triangular::solve_upper_triangular_in_place(leading, column(x), Par::Seq);
        triangular::solve_unit_upper_triangular_in_place(leading.transpose(), column(y), Par::Seq);
        let add = |target: &mut [f64], entries: &[f64], weight: f64| {
            target.iter_mut().zip(entries).for_each(|(target, entry)| *target += entry.abs() * weight);
        };
        // x becomes |U| |x|, and then |L| times that.
        for j in 0..len {
            let weight = std::mem::take(&mut x[j]).abs();
            add(&mut x[..=j], &lu[j * n..], weight);
        }
        for j in (0..k).rev() {
            let weight = x[j];
            add(&mut x[j + 1..], &lu[j * n + j + 1..], weight);
        }
        x.iter().zip(y).map(|(x, y)| x * y.abs()).sum()
    }
}

fn column(vector: &mut [f64]) -> MatMut<'_, f64> {
    let len = vector.len();
    MatMut::from_column_major_slice_mut(vector, len, 1)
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
        matrix.chunks_exact_mut(self.order).zip(left).for_each(|(row, &left)| add_scaled(row, -left, right));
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
        let (mut worst, mut suspect) = (SUSPECT, None);
        for i in 0..n {
            let cancelled = (0..i).map(|k| (lu[k * n + i] * lu[i * n + k]).abs()).sum::<f64>();
            check_pivot(lu[i * n + i], cancelled * (i as f64).sqrt(), i, n)?;
            if i + 1 < n && cancelled > worst * lu[i * n + i].abs() {
                (worst, suspect) = (cancelled / lu[i * n + i].abs(), Some(i));
            }
            // Follows the row to where the swaps so far have moved it.
            let mut from = forward[i];
            while from < i {
                from = swaps[from] as usize;
            }
            swaps[i] = from as f64;
        }
        // The first two pivots have no earlier step that could mislead them.
        let mut doubtful = suspect.into_iter().chain([n - 1]).filter(|&k| k >= 2);
        doubtful.try_for_each(|k| check_reach(lu[k * n + k], self.reach(lu, k), k, n))
    }

    fn solve(&self, factors: &[f64], transposed: bool, vector: &mut [f64]) {
        let (n, (lu, swaps)) = (self.order, factors.split_at(self.entries()));
        let lu = MatRef::from_column_major_slice(lu, n, n);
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
