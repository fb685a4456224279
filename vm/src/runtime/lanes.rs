//! Moves rows of numbers into lanes, and back.

use advm_ir::kernel::LANES;
use std::ops::Range;

/// Rows of `len` numbers, `step` apart. With a step of 0, one row stands for all.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub numbers: &'a [f64],
    pub len: usize,
    pub step: usize,
}

impl<'a> Rows<'a> {
    pub fn packed(numbers: &'a [f64], len: usize) -> Rows<'a> {
        Rows { numbers, len, step: len }
    }

    pub fn repeated(row: &'a [f64]) -> Rows<'a> {
        Rows { numbers: row, len: row.len(), step: 0 }
    }

    pub fn row(&self, number: usize) -> &'a [f64] {
        &self.numbers[number * self.step..][..self.len]
    }

    /// Gives each of some rows a lane, and returns the rest of `dense`. Spare lanes repeat the last
    /// row, so that they fail no guard.
    pub fn spread<'b>(&self, rows: &Range<usize>, lanes: usize, dense: &'b mut [f64]) -> &'b mut [f64] {
        let (dense, rest) = dense.split_at_mut(self.len * lanes);
        if lanes == 1 {
            dense.copy_from_slice(self.row(rows.start));
            return rest;
        }
        if self.step > 0 && rows.len() == lanes {
            transpose(&self.numbers[rows.start * self.step..rows.end * self.step], self.step, dense);
            return rest;
        }
        for (column, lanes) in dense.chunks_exact_mut(lanes).enumerate() {
            let numbers = &self.numbers[rows.start * self.step + column..][..(rows.len() - 1) * self.step + 1];
            let (own, spare) = lanes.split_at_mut(if self.step == 0 { 0 } else { rows.len() });
            own.iter_mut().zip(numbers.iter().step_by(self.step.max(1))).for_each(|(lane, &number)| *lane = number);
            spare.fill(numbers[numbers.len() - 1]);
        }
        rest
    }
}

/// Takes some rows at a time, so that each line of the cache is written whole.
fn transpose(rows: &[f64], len: usize, columns: &mut [f64]) {
    let count = rows.len() / len;
    if len == 1 {
        return columns.copy_from_slice(rows);
    }
    for (first, block) in (0..).step_by(LANES).zip(rows.chunks(LANES * len)) {
        if block.len() < LANES * len {
            block.iter().enumerate().for_each(|(at, &number)| columns[at % len * count + first + at / len] = number);
            return;
        }
        let block: [&[f64]; LANES] = std::array::from_fn(|row| &block[row * len..][..len]);
        for (column, own) in (0..len).zip(columns.chunks_exact_mut(count)) {
            own[first..][..LANES].iter_mut().zip(block).for_each(|(own, row)| *own = row[column]);
        }
    }
}

/// Fills rows of `len` numbers from the first lanes.
pub fn gather(dense: &[f64], len: usize, lanes: usize, rows: &mut [f64]) {
    if lanes == 1 || len == 1 {
        return rows.copy_from_slice(&dense[..rows.len()]);
    }
    for (column, lanes) in dense.chunks_exact(lanes).take(len).enumerate() {
        rows.chunks_exact_mut(len).zip(lanes).for_each(|(row, &number)| row[column] = number);
    }
}
