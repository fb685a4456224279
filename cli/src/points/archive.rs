//! Zip archives: a workbook, or NumPy's arrays. Their index is at the end, so they are held in memory.

use std::io::{self, Cursor, Read};

use zip::ZipArchive;

use super::decode::{Bytes, foreign};
use crate::failure::Problem;

/// Of the archive, and of its files together once unpacked.
const MOST_BYTES: u64 = 1 << 29;

pub enum Archive {
    Workbook(Vec<u8>),
    /// The name and the `.npy` file of each.
    Arrays(Vec<(String, Vec<u8>)>),
}

pub fn open(source: Bytes) -> Result<Archive, Problem> {
    let too_large = || Problem::new("the archive holds more than 512 MiB").help("save the numbers as CSV or .npy");
    let damaged = |error: &dyn std::fmt::Display| Problem::new(format!("the zip archive cannot be read: {error}"));
    let mut bytes = Vec::new();
    if source.take(MOST_BYTES + 1).read_to_end(&mut bytes)? as u64 > MOST_BYTES {
        return Err(too_large());
    }
    let mut archive = ZipArchive::new(Cursor::new(&bytes)).map_err(|error| damaged(&error))?;
    let is_workbook = archive.index_for_name("xl/workbook.xml").is_some();
    let (mut arrays, mut room) = (Vec::new(), MOST_BYTES + 1);
    // A workbook is unpacked too, since the sizes that it claims may be false.
    for index in 0..archive.len() {
        let file = archive.by_index(index).map_err(|error| damaged(&error))?;
        let (name, mut contents) = (String::from_utf8_lossy(file.name_raw()).into_owned(), Vec::new());
        let target: &mut dyn io::Write = if is_workbook { &mut io::sink() } else { &mut contents };
        room -= io::copy(&mut file.take(room), target).map_err(|error| damaged(&error))?;
        if room == 0 {
            return Err(too_large());
        }
        match name.strip_suffix(".npy") {
            _ if is_workbook => {}
            Some(name) => arrays.push((name.to_owned(), contents)),
            None => return Err(foreign("a zip archive, but neither .xlsx nor .npz")),
        }
    }
    Ok(if is_workbook { Archive::Workbook(bytes) } else { Archive::Arrays(arrays) })
}
