//! The `advm` command line. It parses, calls the library and prints; `docs/cli.md` is its manual.
//!
//! This is a library only so that a fuzzer can reach the readers. It promises nothing.

mod args;
mod commands;
mod failure;
mod output;
mod points;
mod progress;
mod report;
mod source;
mod text;

use std::path::Path;
use std::process::ExitCode;
use std::sync::LazyLock;

use clap::Parser;

use points::{Layout, Mark, Rows};

#[doc(hidden)]
pub fn main() -> ExitCode {
    // A limit on file size then fails the write, like a full disk, instead of killing the process.
    #[cfg(unix)]
    // SAFETY: ignoring a signal installs no handler, and no other thread has started.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
    let command = args::Cli::parse().command;
    let result = commands::execute(&command);
    progress::clear();
    match result {
        Err(failure) if !failure.is_closed_pipe() => {
            report::failure(&failure, command.source().map_or(Path::new(""), |source| &source.path));
            ExitCode::from(failure.status() as u8)
        }
        _ => ExitCode::SUCCESS,
    }
}

/// Reads `bytes` as points, directions and weights. Panics only if a reader is at fault.
#[doc(hidden)]
pub fn fuzz_points(bytes: &[u8]) {
    static TAPES: LazyLock<[advm::Tape; 2]> = LazyLock::new(|| {
        let named = advm::Recorder::new().record_named(|ports| {
            let sum = ports.input("x", 1.0) + ports.input("é", 2.0) + ports.parameter("k", 3.0);
            ports.parameters("p", &[4.0, 5.0]);
            ports.output("y", sum);
        });
        let matrix = advm::Recorder::new().record_named(|ports| {
            let entries = ports.input_array("w", &[2, 3], &[0.0; 6]);
            ports.outputs("y", &entries);
        });
        [named, matrix].map(|tape| tape.expect("these recordings are valid"))
    });
    for tape in &*TAPES {
        let points = Layout::points(tape, |_| {});
        let weights = Layout::seeds("output", tape.outputs(), |_| {});
        for (layout, mark) in [(&points, None), (&points, Some(Mark::Comma)), (&weights, None)] {
            let Ok(mut rows) = Rows::from_reader("fuzz", Box::new(bytes), layout, mark) else { continue };
            while let Ok(true) = rows.advance() {
                assert_eq!(rows.current().len(), layout.defaults().len());
            }
        }
    }
}
