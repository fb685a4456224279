//! The factors of a tridiagonal matrix.

use super::{Storage, check_pivot, check_reach};
use advm_ir::Result;
use advm_ir::real::Real;

/// Of this order, stored as the lower diagonal, the main one and the upper one.
pub struct Tridiagonal(pub usize);

/// A row of the factors: the three entries of U, the multiplier for the next row, and 1 if the two were swapped.
type Row = [f64; 5];

/// What [`check_reach`] needs for the last pivot.
fn reach(earlier: &[Row], pivot: f64) -> f64 {
    let (mut x, mut y, mut reach) = ([1.0, 0.0], 1.0, 0.0);
    for &[diagonal, first, second, multiplier, swapped] in earlier.iter().rev() {
        let terms = [first * x[0], second * x[1]];
        let sum = terms[0] + terms[1];
        let size = y * (sum.abs() + terms[0].abs() + terms[1].abs());
        // Where the diagonal dominates, this ends the search after a few rows.
        if size < f64::EPSILON * pivot.abs() && swapped == 0.0 {
            break;
        }
        reach += 2.0 * multiplier.abs() * size;
        x = [-sum / diagonal, x[0]];
        y *= if swapped == 0.0 { multiplier.abs() } else { 1.0 };
    }
    reach
}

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
        check_pivot(current[0], cancelled, n - 1, n)?;
        check_reach(current[0], reach(&rows[..n - 1], current[0]), n - 1, n)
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
