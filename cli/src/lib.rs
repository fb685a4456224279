//! The `advm` command line. It parses, calls the library and prints; `docs/cli.md` is its manual.
//!
//! This is a library only so that a fuzzer can reach the readers. It promises nothing.

mod allocator;
mod args;
mod commands;
mod failure;
mod fuzzing;
mod output;
mod points;
mod progress;
mod report;
mod source;
mod text;

use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

pub use allocator::ExitWhenFull;
pub use fuzzing::fuzz_points;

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
