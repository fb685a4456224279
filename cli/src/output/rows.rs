//! The formats that are rows of names and numbers.

use std::io;

use super::xlsx::Sheet;
use super::{Output, csv};

/// CSV, or a workbook if there is a sheet.
pub struct Rows {
    pub out: Output,
    sheet: Option<Sheet>,
}

impl Rows {
    pub fn new(out: Output, is_workbook: bool) -> Self {
        Self { out, sheet: is_workbook.then(Sheet::default) }
    }

    /// Writes `names` and then `numbers` as one row.
    pub fn write<S: AsRef<str>>(
        &mut self,
        names: impl IntoIterator<Item = S>,
        numbers: impl IntoIterator<Item = f64>,
    ) -> io::Result<()> {
        match &mut self.sheet {
            Some(sheet) => sheet.write_row(names, numbers),
            None => csv::write_row(&mut self.out, names, numbers),
        }
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.sheet.map_or(Ok(()), |sheet| sheet.finish(&mut self.out))?;
        self.out.commit()
    }
}
