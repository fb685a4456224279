//! What users call: replays, batches, matrices and diagnostics.

mod batch;
mod dense;
mod disassemble;
mod graph;
mod linearize;
mod members;
mod packer;
mod vm;

pub use batch::{Batch, BatchResults};
pub use graph::GraphKind;
pub use linearize::Linearization;
pub use vm::{Evaluation, Mode, Vm};
