//! NumPy's `.npz` format: a zip archive of `.npy` files.

use std::io::{self, BufWriter, Seek, Write};

use tempfile::SpooledTempFile;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::npy;

/// The size of each file goes before it, so the archive is made in a temporary file that has no name.
pub struct Archive(ZipWriter<SpooledTempFile>);

impl Archive {
    pub fn new() -> Self {
        Self(ZipWriter::new(SpooledTempFile::new(1 << 20)))
    }

    /// `write` supplies the elements, of NumPy's type `dtype`.
    pub fn add(
        &mut self,
        name: &str,
        (dtype, shape): (&str, &[u64]),
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored).large_file(true);
        self.0.start_file(format!("{name}.npy"), options)?;
        let mut out = BufWriter::new(&mut self.0);
        npy::write_header(&mut out, dtype, shape)?;
        write(&mut out)?;
        out.flush()
    }

    pub fn add_numbers(&mut self, name: &str, shape: &[u64], numbers: &[f64]) -> io::Result<()> {
        self.add(name, (npy::FLOAT, shape), |mut out| npy::write_numbers(&mut out, numbers.iter().copied()))
    }

    pub fn add_integers(&mut self, name: &str, integers: &[usize]) -> io::Result<()> {
        self.add(name, ("<i8", &[integers.len() as u64]), |out| {
            integers.iter().try_for_each(|&integer| out.write_all(&(integer as u64).to_le_bytes()))
        })
    }

    pub fn finish(self, out: &mut impl Write) -> io::Result<()> {
        let mut file = self.0.finish()?;
        file.rewind()?;
        io::copy(&mut file, out).map(drop)
    }
}
