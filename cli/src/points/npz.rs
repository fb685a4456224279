//! Rows from NumPy's `.npz` archives: an array under each name, or one array for all.

use std::io::{BufReader, Cursor};
use std::ops::Range;

use super::decode::Bytes;
use super::layout::Layout;
use super::npy::Npy;
use super::{Found, Place, Reader};
use crate::failure::Problem;
use crate::text::{counted, quoted};

struct Column<'a> {
    name: String,
    places: Range<usize>,
    array: Npy<'a>,
    /// An array of one row holds for all.
    row: Vec<f64>,
}

struct Npz<'a> {
    layout: &'a Layout<'a>,
    columns: Vec<Column<'a>>,
    rows: Range<u64>,
}

fn bytes<'a>(contents: Vec<u8>) -> Bytes<'a> {
    BufReader::new(Box::new(Cursor::new(contents)))
}

pub fn open<'a>(mut arrays: Vec<(String, Vec<u8>)>, layout: &'a Layout<'a>) -> Result<Box<dyn Reader + 'a>, Problem> {
    let is_alone = arrays.len() == 1;
    if let Some((name, contents)) = arrays.pop_if(|(name, _)| is_alone && !layout.knows(name)) {
        if name != "arr_0" {
            layout.warn(format!("taking the array {}, unknown to the tape, for the whole vector", quoted(&name)));
        }
        return Ok(Box::new(Npy::new(bytes(contents), layout)?));
    }
    let targets = layout.bind(&arrays.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>())?;
    let mut columns = Vec::new();
    for ((name, contents), target) in arrays.into_iter().zip(targets) {
        let Some(target) = target else { continue };
        let array = Npy::of_port(bytes(contents), target.shape).map_err(|problem| problem.at(quoted(&name)))?;
        columns.push(Column { name, places: target.range, array, row: Vec::new() });
    }
    let mut long = columns.iter().filter(|column| column.array.has_rows());
    let first = long.next();
    let rows = first.map_or(1, |first| first.array.rows());
    if let Some((first, other)) = first.zip(long.find(|column| column.array.rows() != rows)) {
        let (found, other) = (counted(other.array.rows(), "row"), quoted(&other.name));
        return Err(Problem::new(format!("{other} has {found}, but {} has {rows}", quoted(&first.name))));
    }
    Ok(Box::new(Npz { layout, columns, rows: 1..rows as u64 + 1 }))
}

impl Reader for Npz<'_> {
    fn read(&mut self, values: &mut Vec<f64>) -> Result<Option<Found>, Problem> {
        let Some(number) = self.rows.next() else { return Ok(None) };
        values.extend_from_slice(self.layout.defaults());
        for Column { name, places, array, row } in &mut self.columns {
            if number == 1 || array.has_rows() {
                row.clear();
                array.read(row).map_err(|problem| problem.at(quoted(name)))?;
            }
            values[places.clone()].copy_from_slice(row);
        }
        Ok(Some(Found { place: Place::Row(number), named: true, label: None }))
    }
}
