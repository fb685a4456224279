//! JSON, one object a line.

use std::io::{self, Write};

use serde_json::Value;

use crate::text::{InertLines, inert};

/// Writes `items` between brackets.
pub fn write_array<W: Write, T>(
    out: &mut W,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut W, T) -> io::Result<()>,
) -> io::Result<()> {
    out.write_all(b"[")?;
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.write_all(b",")?;
        }
        write(out, item)?;
    }
    out.write_all(b"]")
}

/// JSON has no NaN and no infinity, so these are strings.
pub fn write_numbers<W: Write>(out: &mut W, numbers: &[f64]) -> io::Result<()> {
    write_array(out, numbers, |out, &number| {
        let quote: &[u8] = if number.is_finite() { b"" } else { b"\"" };
        out.write_all(quote)?;
        super::write_number(out, number)?;
        out.write_all(quote)
    })
}

pub fn write_text(out: &mut impl Write, text: &str) -> io::Result<()> {
    Ok(serde_json::to_writer(out, &inert(text))?)
}

/// Writes a whole document and ends the line.
pub fn write_value(out: &mut impl Write, value: &Value) -> io::Result<()> {
    writeln!(InertLines::new(out), "{value}")
}
