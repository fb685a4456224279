//! CSV, a row at a time.

use std::io::{self, Write};

use crate::text::inert;

/// A name that a spreadsheet keeps as one cell of text, and never runs as a formula.
fn cell(name: &str) -> String {
    let name = inert(name);
    let is_formula = name.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let name = if is_formula { format!("'{name}") } else { name.into_owned() };
    // A spreadsheet set to semicolons splits there whatever the quotes, and starts a cell anew.
    let name = name.replace(';', ";'");
    if name.contains([',', ';', '"']) { format!("\"{}\"", name.replace('"', "\"\"")) } else { name }
}

/// Writes `names` and then `numbers` as one row.
pub fn write_row<S: AsRef<str>>(
    out: &mut impl Write,
    names: impl IntoIterator<Item = S>,
    numbers: impl IntoIterator<Item = f64>,
) -> io::Result<()> {
    let mut separator: &[u8] = b"";
    for name in names {
        out.write_all(std::mem::replace(&mut separator, b","))?;
        out.write_all(cell(name.as_ref()).as_bytes())?;
    }
    for number in numbers {
        out.write_all(std::mem::replace(&mut separator, b","))?;
        super::write_number(out, number)?;
    }
    out.write_all(b"\n")
}
