//! NumPy's `.npy` format: two-dimensional arrays of `float64`.

use std::io::{self, Write};

pub const MAGIC: &[u8] = b"\x93NUMPY";

pub fn write_header(out: &mut impl Write, rows: u64, columns: usize) -> io::Result<()> {
    // With the ten bytes before it and its line end, the dictionary fills two blocks of 64.
    const LENGTH: usize = 117;
    let dictionary = format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({rows}, {columns}), }}");
    out.write_all(MAGIC)?;
    out.write_all(&[1, 0, LENGTH as u8 + 1, 0])?;
    writeln!(out, "{dictionary:LENGTH$}")
}

pub fn write_numbers(out: &mut impl Write, numbers: impl IntoIterator<Item = f64>) -> io::Result<()> {
    numbers.into_iter().try_for_each(|number| out.write_all(&number.to_le_bytes()))
}
