//! What users call: replays, batches, matrices and diagnostics.

mod batch;
mod check;
mod dense;
mod diagnose;
mod disassemble;
mod graph;
mod linearize;
mod members;
mod packer;
mod quota;
mod vm;

pub use batch::{Batch, BatchResults};
pub use check::{CheckOptions, CheckReport, Comparison};
pub use diagnose::Finding;
pub use graph::GraphKind;
pub use linearize::Linearization;
pub use quota::Quota;
pub use vm::{Evaluation, Mode, Vm};
