//! The `advm` binary, driven as its users drive it.

mod archives;
mod batches;
mod commands;
mod diagnostics;
mod edge_cases;
mod formats;
#[cfg(target_os = "linux")]
mod limits;
#[cfg(unix)]
mod manual;
mod mutations;
mod readers;
#[cfg(unix)]
mod saving;
mod scratch;
#[cfg(unix)]
mod terminal;
