//! A matrix in compressed sparse rows, and the files it can be written as.

use std::io::{self, BufWriter, Write};

use super::pattern::Pattern;

/// The most cells along a side of a picture. Beyond it, a cell stands for a block of entries.
const PICTURE_CELLS: usize = 200;
const PICTURE_PIXELS: usize = 600;

/// A sparse matrix in compressed sparse rows, with the columns of each row in rising order.
///
/// An entry is stored if it can be nonzero at some point, so a stored value may be zero.
#[derive(Clone, Debug, PartialEq)]
pub struct Csr {
    columns: usize,
    row_starts: Vec<usize>,
    column_indices: Vec<usize>,
    values: Vec<f64>,
}

impl Csr {
    pub(super) fn zeros(pattern: Pattern) -> Self {
        Self {
            columns: pattern.columns,
            values: vec![0.0; pattern.indices.len()],
            row_starts: pattern.row_starts,
            column_indices: pattern.indices,
        }
    }

    pub(super) fn values_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.row_starts.len() - 1
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// Row `i` holds the entries `row_starts()[i]..row_starts()[i + 1]`.
    pub fn row_starts(&self) -> &[usize] {
        &self.row_starts
    }

    /// The column of each entry.
    pub fn column_indices(&self) -> &[usize] {
        &self.column_indices
    }

    /// The value of each entry.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The row, column and value of each entry, row by row.
    pub fn triplets(&self) -> impl Iterator<Item = (usize, usize, f64)> + '_ {
        self.row_starts.windows(2).enumerate().flat_map(move |(row, ends)| {
            (ends[0]..ends[1]).map(move |at| (row, self.column_indices[at], self.values[at]))
        })
    }

    /// The whole matrix, row-major.
    pub fn to_dense(&self) -> Vec<f64> {
        let mut dense = vec![0.0; self.rows() * self.columns];
        for (row, column, value) in self.triplets() {
            dense[row * self.columns + column] = value;
        }
        dense
    }

    /// Writes a Matrix Market file of the kind `coordinate real general`, with every digit.
    pub fn write_matrix_market(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut out = BufWriter::new(out);
        writeln!(out, "%%MatrixMarket matrix coordinate real general")?;
        writeln!(out, "{} {} {}", self.rows(), self.columns, self.values.len())?;
        for (row, column, value) in self.triplets() {
            writeln!(out, "{} {} {value:?}", row + 1, column + 1)?;
        }
        out.flush()
    }

    /// Draws the pattern as SVG. The picture has at most 200 cells a side, each filled if its block
    /// of the matrix has an entry, so the file is small whatever the matrix.
    pub fn write_svg(&self, title: &str, out: &mut dyn Write) -> io::Result<()> {
        let cells = |len: usize| len.clamp(1, PICTURE_CELLS);
        let (down, across) = (cells(self.rows()), cells(self.columns));
        let cell_of = |index: usize, len: usize| (index as u64 * cells(len) as u64 / len as u64) as usize;
        let mut filled = vec![false; down * across];
        for (row, column, _) in self.triplets() {
            filled[cell_of(row, self.rows()) * across + cell_of(column, self.columns)] = true;
        }

        let scale = (PICTURE_PIXELS / down.max(across)).min(24);
        let (width, height) = (PICTURE_PIXELS + 20, down * scale + 60);
        let title = escape(title);
        let mut out = BufWriter::new(out);
        writeln!(
            out,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif">
<title>{title}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="10" y="20" font-size="15">{title}</text>
<text x="10" y="40" font-size="12">{} × {}, {} entries</text>
<g transform="translate(10 50) scale({scale})" shape-rendering="crispEdges">
<rect width="{across}" height="{down}" fill="#eef1f5"/>"##,
            self.rows(),
            self.columns,
            self.values.len(),
        )?;
        write!(out, r##"<path stroke="#1f4e8c" d=""##)?;
        for (y, row) in filled.chunks(across).enumerate() {
            let mut x = 0;
            for run in row.chunk_by(|a, b| a == b) {
                if run[0] {
                    write!(out, "M{x} {y}.5h{}", run.len())?;
                }
                x += run.len();
            }
        }
        writeln!(out, "\"/>\n</g>\n</svg>")?;
        out.flush()
    }
}

/// Makes `text` character data. What XML cannot hold at all becomes U+FFFD.
fn escape(text: &str) -> String {
    let forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    let text = text.replace(forbidden, "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
