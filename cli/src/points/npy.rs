//! Rows from NumPy's `.npy` files.

use std::io::{BufRead, Read};

use super::decode::Bytes;
use super::layout::Layout;
use super::{Found, Place, Reader};
use crate::failure::Problem;
use crate::output::npy::MAGIC;
use crate::text::{counted, quoted};

const LONGEST_HEADER: usize = 1 << 16;

/// A real dtype.
#[derive(Clone, Copy)]
struct Element {
    kind: u8,
    size: usize,
    big_endian: bool,
}

impl Element {
    fn parse(descr: &str) -> Option<Self> {
        let &[order @ (b'<' | b'>' | b'|' | b'='), kind, size] = descr.as_bytes() else { return None };
        let real = matches!(
            (kind, size),
            (b'f', b'2' | b'4' | b'8') | (b'i' | b'u', b'1' | b'2' | b'4' | b'8') | (b'b', b'1')
        );
        real.then(|| Self { kind, size: usize::from(size - b'0'), big_endian: order == b'>' })
    }

    fn value(self, bytes: &[u8]) -> f64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = if self.big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) };
        let unused = 64 - 8 * self.size;
        match (self.kind, self.size) {
            (b'f', 8) => f64::from_bits(bits),
            (b'f', 4) => f32::from_bits(bits as u32).into(),
            (b'f', _) => half_precision(bits),
            (b'i', _) => ((bits << unused) as i64 >> unused) as f64,
            _ => bits as f64,
        }
    }
}

fn half_precision(bits: u64) -> f64 {
    let fraction = (bits & 0x3ff) as f64 / 1024.0;
    let magnitude = match (bits >> 10) & 31 {
        0 => fraction / 16384.0,
        31 if fraction == 0.0 => f64::INFINITY,
        31 => f64::NAN,
        exponent => (1.0 + fraction) * (1u64 << exponent) as f64 / 32768.0,
    };
    if bits >> 15 == 1 { -magnitude } else { magnitude }
}

pub struct Npy<'a> {
    bytes: Bytes<'a>,
    element: Element,
    /// The number of rows, then the extents of one.
    shape: Vec<usize>,
    length: usize,
    next: usize,
    /// The bytes of one row or, in Fortran order, where no row is contiguous, of them all.
    held: Vec<u8>,
    fortran_order: bool,
    has_rows: bool,
}

/// What follows `'key':` in the Python dictionary of the header.
fn field<'h>(header: &'h str, key: &str) -> Option<&'h str> {
    let after = header.split_once(key)?.1.trim_start_matches(['\'', '"']);
    Some(after.trim_start().strip_prefix(':')?.trim_start())
}

fn extents(field: &str) -> Option<Vec<usize>> {
    let tuple = field.strip_prefix('(')?.split_once(')')?.0;
    let extents = tuple.split(',').map(str::trim).filter(|extent| !extent.is_empty());
    extents.map(|extent| extent.trim_end_matches('L').parse().ok()).collect()
}

/// Reads `count` bytes, without trusting that the file has them.
fn read_into(bytes: &mut Bytes, count: usize, into: &mut Vec<u8>) -> Result<(), Problem> {
    into.clear();
    if bytes.take(count as u64).read_to_end(into)? < count {
        return Err(Problem::new("the .npy file is truncated"));
    }
    Ok(())
}

impl<'a> Npy<'a> {
    /// Each row is the whole vector.
    pub fn new(bytes: Bytes<'a>, layout: &Layout) -> Result<Self, Problem> {
        Self::open(bytes, layout.len(), |shape| match shape {
            _ if layout.has_shape(shape) => Ok(false),
            [_, row @ ..] if layout.has_shape(row) => Ok(true),
            [] => Err(layout.wrong_length(&counted(1, "value"))),
            [length] => Err(layout.wrong_length(&counted(*length, "value"))),
            [_, length] => Err(layout.wrong_length(&format!("rows of {}", counted(*length, "value")))),
            _ => Err(layout.wrong_length(&format!("an array of shape {shape:?}"))),
        })
    }

    /// Each row is one input or parameter of the shape `port`, or that flattened.
    pub fn of_port(bytes: Bytes<'a>, port: &[usize]) -> Result<Self, Problem> {
        let length = port.iter().product();
        Self::open(bytes, length, |shape| match shape {
            _ if shape == port || (!port.is_empty() && shape == [length]) => Ok(false),
            [_, row @ ..] if row == port || row == [length] => Ok(true),
            _ => Err(Problem::new(format!("the array has the shape {shape:?}, not {port:?} or rows of that"))),
        })
    }

    pub fn has_rows(&self) -> bool {
        self.has_rows
    }

    pub fn rows(&self) -> usize {
        self.shape[0]
    }

    /// `has_rows` tells from its shape whether the array is rows of `row_length` numbers, or just one.
    fn open(
        mut bytes: Bytes<'a>,
        row_length: usize,
        has_rows: impl FnOnce(&[usize]) -> Result<bool, Problem>,
    ) -> Result<Self, Problem> {
        let damaged = || Problem::new("the header of the .npy file is damaged");
        let mut held = Vec::new();
        read_into(&mut bytes, 8, &mut held)?;
        let width = match held[6] {
            _ if !held.starts_with(MAGIC) => return Err(damaged()),
            1 => 2,
            2 | 3 => 4,
            version => return Err(Problem::new(format!("version {version} of .npy is unknown"))),
        };
        read_into(&mut bytes, width, &mut held)?;
        let length = held.iter().rfold(0, |length, &byte| length << 8 | usize::from(byte));
        if length > LONGEST_HEADER {
            return Err(damaged());
        }
        read_into(&mut bytes, length, &mut held)?;
        let header = String::from_utf8_lossy(&held);

        let descr = field(&header, "descr").ok_or_else(damaged)?;
        let name = descr.strip_prefix(['\'', '"']).and_then(|rest| rest.split(['\'', '"']).next());
        let element = name.and_then(Element::parse).ok_or_else(|| {
            let name = name.map_or("a structured dtype".into(), |name| format!("the dtype {}", quoted(name)));
            Problem::new(format!("the array has {name}")).help("save a plain array of float64")
        })?;
        let fortran_order = field(&header, "fortran_order").ok_or_else(damaged)?.starts_with("True");
        let mut shape = field(&header, "shape").and_then(extents).filter(|it| it.len() <= 64).ok_or_else(damaged)?;
        let (length, has_rows) = (row_length, has_rows(&shape)?);
        if !has_rows {
            shape.insert(0, 1);
        }
        if length == 0 {
            // Rows of nothing would let a header alone ask for endless work.
            shape[0] = shape[0].min(1);
        }
        if fortran_order {
            let size = shape[0].checked_mul(length * element.size).ok_or_else(damaged)?;
            read_into(&mut bytes, size, &mut held)?;
        }
        Ok(Self { bytes, element, shape, length, next: 0, held, fortran_order, has_rows })
    }

    /// Where Fortran order keeps the element `index`, counted in row-major order, of the next row.
    fn transposed(&self, mut index: usize) -> usize {
        let mut offset = 0;
        for &extent in self.shape[1..].iter().rev() {
            offset = offset * extent + index % extent;
            index /= extent;
        }
        offset * self.shape[0] + self.next
    }
}

impl Reader for Npy<'_> {
    fn read(&mut self, values: &mut Vec<f64>) -> Result<Option<Found>, Problem> {
        if self.next == self.shape[0] {
            if self.bytes.fill_buf()?.is_empty() {
                return Ok(None);
            }
            return Err(Problem::new("more data follows the array").help("save one array a file"));
        }
        let place = Place::Row(self.next as u64 + 1);
        let size = self.element.size;
        if !self.fortran_order {
            read_into(&mut self.bytes, self.length * size, &mut self.held).map_err(|it| it.at(place))?;
        }
        values.extend((0..self.length).map(|index| {
            let at = if self.fortran_order { self.transposed(index) } else { index };
            self.element.value(&self.held[at * size..][..size])
        }));
        self.next += 1;
        Ok(Some(Found { place, named: false, label: None }))
    }
}
