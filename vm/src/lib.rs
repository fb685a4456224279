//! The tape files, memory plans and drivers of advm.
//!
//! This crate replays tapes and knows nothing of recording them. Most programs depend on `advm`,
//! which records and re-exports everything here.
//!
//! ```
//! # let bytes = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?.to_bytes()?;
//! let tape = advm_vm::Tape::from_bytes(&bytes)?; // a saved product of two inputs
//! assert_eq!(tape.vm().gradient(&[2.0, 3.0])?, [3.0, 2.0]);
//! # Ok::<(), advm_vm::Error>(())
//! ```

// Each module uses only those above it.
mod signature;

mod format;

mod build;

mod plan;

mod runtime;

mod structures;

mod tape;

mod drivers;

mod tools;

#[doc(hidden)]
pub mod fuzzing;

pub use advm_ir::program::{External, Reversal, Schedule, register};
pub use advm_ir::site::Site;
pub use advm_ir::{Error, FileError, GuardFailure};
pub use drivers::{Batch, BatchResults, Csr, Evaluation, Linearization, Mode, SparseHessian, SparseJacobian, Vm};
pub use plan::{Plan, StructurePlan};
pub use runtime::{InstructionSet, Monitor, Progress};
pub use signature::{Port, Signature};
pub use tape::{Inspection, Tape};
pub use tools::{CheckOptions, CheckReport, Comparison, Execution, Finding, GraphKind, Loop};

/// What the recorder builds tapes with. It is no part of the public interface, and changes freely.
#[doc(hidden)]
pub mod internal {
    pub use crate::build::{Allocator, Builder, Carry, Draft, Emitter, Feed, LONGEST_KERNEL, Output, Source};
    pub use crate::format::{AtomicFile, Extent, SpillFile};
    pub use crate::runtime::Watch;
    pub use crate::runtime::threads::has_threads;
    pub use crate::structures::evaluate_structure;
    pub use advm_backend::{Vectors, clear_kernel_cache, prefer_huge_pages};
    pub use advm_ir::elemental::Op;
}
