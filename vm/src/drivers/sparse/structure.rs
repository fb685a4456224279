//! Views of a sparsity pattern.

use super::pattern::Pattern;

impl Pattern {
    pub(super) fn height(&self) -> usize {
        self.row_starts.len() - 1
    }

    /// The columns in which a row has entries.
    pub(super) fn columns_of(&self, row: usize) -> &[usize] {
        &self.indices[self.row_starts[row]..self.row_starts[row + 1]]
    }

    /// The row and column of each entry, in the order of storage.
    pub(super) fn positions(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        (0..self.height()).flat_map(|row| self.columns_of(row).iter().map(move |&c| (row, c)))
    }

    pub(super) fn transposed(&self) -> Pattern {
        let mut row_starts = vec![0; self.columns + 1];
        for &column in &self.indices {
            row_starts[column + 1] += 1;
        }
        for column in 0..self.columns {
            row_starts[column + 1] += row_starts[column];
        }
        let mut next = row_starts.clone();
        let mut indices = vec![0; self.indices.len()];
        for (row, column) in self.positions() {
            indices[next[column]] = row;
            next[column] += 1;
        }
        Pattern { columns: self.height(), row_starts, indices }
    }
}
