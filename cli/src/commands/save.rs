//! `advm record` and `advm derive`, which write tapes.

use std::io::Write;
use std::path::Path;

use advm::Tape;

use crate::args::{Derive, Record};
use crate::failure::Failure;
use crate::output::{Output, file_named};

pub fn record(args: &Record) -> Result<(), Failure> {
    super::check_files(&args.source, &[], Some(&args.output))?;
    save(super::load(&args.source)?.as_recorded()?, &args.output)
}

pub fn derive(args: &Derive) -> Result<(), Failure> {
    super::check_files(&args.source, &[], Some(&args.output))?;
    let derived = advm::derive(super::load(&args.source)?.as_recorded()?, args.mode.into())?;
    save(&derived, &args.output)
}

fn save(tape: &Tape, path: &Path) -> Result<(), Failure> {
    if file_named(Some(path)).is_some() {
        return Ok(tape.save(path)?);
    }
    let mut out = Output::create_binary(None)?;
    out.write_all(&tape.to_bytes()?)?;
    Ok(out.commit()?)
}
