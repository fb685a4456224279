//! Where results go, and the formats they go in.

mod csv;
pub mod json;
pub mod npy;
pub mod npz;
pub mod rows;
pub mod table;
mod xlsx;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use advm::internal::AtomicFile;
use clap::ValueEnum;

use crate::failure::{Failure, Problem};
use crate::{progress, text};

enum Destination {
    Stdout(io::Stdout),
    File(AtomicFile),
}

struct Target {
    destination: Destination,
    path: Option<PathBuf>,
}

fn cannot_write(path: Option<&Path>, error: &io::Error) -> io::Error {
    let name = path.map_or("to standard output".into(), |path| path.display().to_string());
    io::Error::new(error.kind(), format!("cannot write {name}: {error}"))
}

impl Target {
    fn with<T>(&mut self, act: impl FnOnce(&mut dyn Write) -> io::Result<T>) -> io::Result<T> {
        let result = match &mut self.destination {
            Destination::Stdout(stdout) => {
                if stdout.is_terminal() {
                    progress::clear();
                }
                act(stdout)
            }
            Destination::File(file) => act(file),
        };
        result.map_err(|error| cannot_write(self.path.as_deref(), &error))
    }
}

impl Write for Target {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with(|out| out.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.with(|out| out.flush())
    }
}

/// Standard output, or a file that changes only on [`Output::commit`].
pub struct Output(BufWriter<Target>);

/// `path`, unless it stands for standard output.
pub fn file_named(path: Option<&Path>) -> Option<&Path> {
    path.filter(|path| !["-", "/dev/stdout"].iter().any(|name| path.as_os_str() == *name))
}

impl Output {
    pub fn create(path: Option<&Path>) -> io::Result<Self> {
        let path = file_named(path);
        let destination = match path {
            None => Ok(Destination::Stdout(io::stdout())),
            Some(path) => AtomicFile::create(path).map(Destination::File),
        };
        let destination = destination.map_err(|error| cannot_write(path, &error))?;
        let target = Target { destination, path: path.map(Path::to_owned) };
        Ok(Self(BufWriter::with_capacity(1 << 16, target)))
    }

    /// For what only a program can read.
    pub fn create_binary(path: Option<&Path>) -> Result<Self, Failure> {
        if file_named(path).is_none() && io::stdout().is_terminal() {
            let problem = Problem::new("a terminal cannot show binary data");
            return Err(Failure::Usage(problem.help("write it to a file with -o FILE")));
        }
        Ok(Self::create(path)?)
    }

    pub fn is_stdout(&self) -> bool {
        self.0.get_ref().path.is_none()
    }

    pub fn wants_colour(&self) -> bool {
        self.is_stdout() && text::wants_colour(&io::stdout())
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.0.flush()?;
        let Target { destination, path } = self.0.into_parts().0;
        match destination {
            Destination::File(file) => file.commit().map_err(|error| cannot_write(path.as_deref(), &error)),
            Destination::Stdout(_) => Ok(()),
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Extensions that promise a binary file, which text must not be written under.
const BINARY_EXTENSIONS: [&str; 46] = [
    "7z", "arrow", "avro", "bz2", "cdf", "db", "doc", "docx", "dta", "duckdb", "feather", "fits", "gif", "gz", "h5",
    "hdf", "hdf5", "jld2", "jpeg", "jpg", "mat", "nc", "npy", "npz", "numbers", "ods", "orc", "parquet", "pdf",
    "pickle", "pkl", "png", "pq", "pt", "rdata", "rds", "sav", "sqlite", "tar", "xls", "xlsb", "xlsm", "xlsx", "xz",
    "zip", "zst",
];

/// Refuses a name that promises a binary format. `help` says what to do instead.
pub fn expect_text(path: Option<&Path>, help: &str) -> Result<(), Failure> {
    let extension = path.and_then(Path::extension).map(|extension| extension.to_string_lossy().to_lowercase());
    match extension.filter(|extension| BINARY_EXTENSIONS.contains(&extension.as_str())) {
        Some(extension) => {
            Err(Failure::Usage(Problem::new(format!("this command cannot write a .{extension} file")).help(help)))
        }
        None => Ok(()),
    }
}

/// The format that was asked for, or else the one that the extension of `path` names.
pub fn format<F: ValueEnum + Default>(asked: Option<F>, path: Option<&Path>) -> Result<F, Failure> {
    let by_extension = || F::from_str(path?.extension()?.to_str()?, true).ok();
    if let Some(format) = asked.or_else(by_extension) {
        return Ok(format);
    }
    let values = F::value_variants().iter().filter_map(F::to_possible_value);
    let known: Vec<_> = values.map(|value| value.get_name().to_owned()).collect();
    let help = format!("its formats are {}; --format writes one of them under any name", known.join(", "));
    expect_text(path, &help).map(|()| F::default())
}

/// Refuses to replace a file that the command reads.
pub fn protect<'a>(output: Option<&Path>, inputs: impl IntoIterator<Item = &'a Path>) -> Result<(), Failure> {
    let output = file_named(output).filter(|path| path.is_file()).and_then(|path| path.canonicalize().ok());
    match inputs.into_iter().find(|input| output.is_some() && input.canonicalize().ok() == output) {
        Some(input) => {
            let message = format!("-o would replace {}, which this command reads", input.display());
            Err(Failure::Usage(Problem::new(message)))
        }
        None => Ok(()),
    }
}

/// The shortest digits that read back as the same bits.
fn write_number(out: &mut impl Write, value: f64) -> io::Result<()> {
    let mut digits = zmij::Buffer::new();
    out.write_all(text::non_finite(value).unwrap_or_else(|| digits.format_finite(value)).as_bytes())
}
