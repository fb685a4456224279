//! Tells the three kinds of file apart.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use advm::Tape;

use crate::{LoadError, Options, model, nl, text};

/// Enough for a tape's magic number and for the first two lines of an `.nl` file.
const HEAD_BYTES: u64 = 1024;

enum Kind {
    Tape,
    Model,
    Nl,
}

/// A file and what has been read of it. It is opened once, because a pipe cannot be read twice.
struct Input<'a> {
    path: &'a Path,
    name: String,
    file: File,
    bytes: Vec<u8>,
}

fn unreadable(name: &str, source: io::Error) -> LoadError {
    advm::Error::io(format!("read {name}"), source).into()
}

impl<'a> Input<'a> {
    fn open(path: &'a Path) -> Result<Self, LoadError> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| unreadable(&name, error))?;
        let mut input = Self { path, name, file, bytes: Vec::new() };
        input.read(HEAD_BYTES)?;
        Ok(input)
    }

    fn read(&mut self, limit: u64) -> Result<(), LoadError> {
        let outcome = (&self.file).take(limit).read_to_end(&mut self.bytes);
        outcome.map(drop).map_err(|error| unreadable(&self.name, error))
    }

    fn kind(&self) -> Kind {
        let extension = self.path.extension().unwrap_or_default();
        let is_named = |wanted| extension.eq_ignore_ascii_case(wanted);
        let start = text::decode(&self.bytes);
        if Tape::is_tape(&self.bytes) {
            Kind::Tape
        } else if is_named("adm") {
            Kind::Model
        } else if is_named("nl") || nl::has_header(&start) {
            Kind::Nl
        } else if is_named("bin") || start.is_empty() || start.contains('\0') {
            // The tape loader says best what is wrong with such a file.
            Kind::Tape
        } else {
            Kind::Model
        }
    }
}

/// Loads a saved tape, or records a model or an `.nl` file.
///
/// The extensions `.adm` and `.nl` decide, and without them the content. An `.nl` file takes its
/// names from the `.col` and `.row` files beside it.
///
/// ```
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("square.adm");
/// std::fs::write(&path, "input x = 3\noutput y = x^2")?;
///
/// let tape = advm_lang::load(&path, &Default::default())?;
/// assert_eq!(tape.vm().gradient(&[5.0])?, [10.0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn load(path: impl AsRef<Path>, options: &Options) -> Result<Tape, LoadError> {
    let path = path.as_ref();
    let mut input = Input::open(path)?;
    match input.kind() {
        Kind::Model => {
            input.read(model::MAX_SOURCE_BYTES as u64)?;
            model::record_model(&text::decode(&input.bytes), &input.name, options)
        }
        Kind::Nl => {
            input.read(nl::MAX_FILE_BYTES as u64)?;
            nl::record_with_names(&input.bytes, &input.name, &nl::Names::beside(path), options)
        }
        Kind::Tape => {
            options.refuse_constants("a tape")?;
            Ok(match options.memory {
                Some(memory) if path.is_file() => Tape::load_within(path, memory)?,
                None if path.is_file() => Tape::load(path)?,
                _ => {
                    input.read(if Tape::is_tape(&input.bytes) { u64::MAX } else { 0 })?;
                    Tape::from_bytes(&input.bytes)?
                }
            })
        }
    }
}

/// The names that the model at `path` declares with `const`, found without recording it.
///
/// A tape and an `.nl` file have none. Nor has a pipe, which could not be loaded afterwards.
///
/// ```
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("sum.adm");
/// std::fs::write(&path, "const n = 3; input x[n] = 1; output y = sum(x)")?;
/// assert_eq!(advm_lang::constants(&path)?, ["n"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn constants(path: impl AsRef<Path>) -> Result<Vec<String>, LoadError> {
    let path = path.as_ref();
    if path.exists() && !path.is_file() {
        return Ok(Vec::new());
    }
    let mut input = Input::open(path)?;
    match input.kind() {
        Kind::Model => {
            input.read(model::MAX_SOURCE_BYTES as u64)?;
            model::constants(&text::decode(&input.bytes), &input.name)
        }
        Kind::Tape | Kind::Nl => Ok(Vec::new()),
    }
}
