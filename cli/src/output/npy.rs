//! NumPy's `.npy` format.

use std::io::{self, Write};

pub const MAGIC: &[u8] = b"\x93NUMPY";

pub const FLOAT: &str = "<f8";

/// For an array of up to two dimensions.
pub fn write_header(out: &mut impl Write, dtype: &str, shape: &[u64]) -> io::Result<()> {
    // With the ten bytes before it and its line end, the dictionary fills two blocks of 64.
    const LENGTH: usize = 117;
    let extents =
        shape.iter().map(u64::to_string).collect::<Vec<_>>().join(", ") + if shape.len() == 1 { "," } else { "" };
    let dictionary = format!("{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({extents}), }}");
    out.write_all(MAGIC)?;
    out.write_all(&[1, 0, LENGTH as u8 + 1, 0])?;
    writeln!(out, "{dictionary:LENGTH$}")
}

pub fn write_numbers(out: &mut impl Write, numbers: impl IntoIterator<Item = f64>) -> io::Result<()> {
    numbers.into_iter().try_for_each(|number| out.write_all(&number.to_le_bytes()))
}
