//! What looks inside a tape: checks, listings, graphs and reports.

mod check;
mod diagnose;
mod disassemble;
mod frozen;
mod graph;
mod loops;

pub use check::{CheckOptions, CheckReport, Comparison};
pub use diagnose::Finding;
pub use graph::GraphKind;
pub use loops::{Execution, Loop};
