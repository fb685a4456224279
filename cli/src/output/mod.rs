//! Where results go, and the formats they go in.

pub mod csv;
pub mod json;
pub mod npy;
pub mod table;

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

/// The format that was asked for, or else the one that the extension of `path` names.
pub fn format<F: ValueEnum + Default>(asked: Option<F>, path: Option<&Path>) -> F {
    let by_extension = || F::from_str(path?.extension()?.to_str()?, true).ok();
    asked.or_else(by_extension).unwrap_or_default()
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
