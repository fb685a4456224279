//! An Excel workbook of one sheet, a row at a time. It is held in memory until it is written.

use std::io::{self, Write};

use rust_xlsxwriter::{Workbook, Worksheet};

use crate::text::{inert, non_finite};

const MOST_ROWS: u32 = 1 << 20;
const MOST_COLUMNS: u16 = 1 << 14;

#[derive(Default)]
pub struct Sheet {
    cells: Worksheet,
    rows: u32,
}

impl Sheet {
    /// Writes `names` and then `numbers` as one row. A cell cannot hold NaN or infinity, so those are text.
    pub fn write_row<S: AsRef<str>>(
        &mut self,
        names: impl IntoIterator<Item = S>,
        numbers: impl IntoIterator<Item = f64>,
    ) -> io::Result<()> {
        let too_large =
            || io::Error::other("a sheet has at most 1,048,576 rows of 16,384 columns: write CSV or .npz instead");
        let (row, mut columns) = (self.rows, 0..MOST_COLUMNS);
        let mut column = || columns.next().filter(|_| row < MOST_ROWS).ok_or_else(too_large);
        for name in names {
            self.cells.write_string(row, column()?, inert(name.as_ref())).map_err(io::Error::other)?;
        }
        for number in numbers {
            match non_finite(number) {
                Some(text) => self.cells.write_string(row, column()?, text),
                None => self.cells.write_number(row, column()?, number),
            }
            .map_err(io::Error::other)?;
        }
        self.rows += 1;
        Ok(())
    }

    pub fn finish(self, out: &mut impl Write) -> io::Result<()> {
        let mut workbook = Workbook::new();
        workbook.push_worksheet(self.cells);
        out.write_all(&workbook.save_to_buffer().map_err(io::Error::other)?)
    }
}
