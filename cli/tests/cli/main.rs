//! The `advm` binary, driven as its users drive it.

mod batches;
mod commands;
mod diagnostics;
mod edge_cases;
mod formats;
#[cfg(unix)]
mod manual;
mod mutations;
mod readers;
#[cfg(unix)]
mod saving;
mod scratch;
#[cfg(unix)]
mod terminal;
