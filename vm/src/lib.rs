//! The bytecode, tape files and derivative sweeps of advm.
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

#[allow(missing_docs)]
mod code;
mod drivers;
#[allow(missing_docs)]
mod elemental;
mod engine;
mod error;
mod file;
#[doc(hidden)]
pub mod fuzzing;
mod kernel;
mod lanes;
mod math;
mod real;
mod room;
mod rules;
mod signature;
mod site;
mod sparse;
mod sweep;
mod tape;
mod threads;

pub use code::{Reversal, Schedule};
pub use drivers::{
    Batch, BatchResults, CheckOptions, CheckReport, Comparison, Evaluation, Finding, GraphKind, Linearization, Mode, Vm,
};
pub use engine::{Monitor, Plan, Progress, StructurePlan};
pub use error::{Error, FileError, GuardFailure};
pub use kernel::InstructionSet;
pub use rules::{External, register};
pub use signature::{Port, Signature};
pub use site::Site;
pub use sparse::{Csr, SparseHessian, SparseJacobian};
pub use tape::{Inspection, Tape};

/// What the recorder builds tapes with. It is no part of the public interface, and changes freely.
#[doc(hidden)]
pub mod internal {
    pub use crate::code::{
        Builder, Instruction, Interpreter, Iteration, Kind, MAX_BLOCK, MAX_DEPTH, MAX_SLOTS, Node, Operand, Outline,
        Place, Program, Run, Single, Span, Step, Structure, Sum, Unroller, select_interval, unroll,
    };
    pub use crate::drivers::Quota;
    pub use crate::elemental::{Elemental, MAX_ARITY, Op, Scalar, Slope, functions, kinds};
    pub use crate::engine::{Watch, evaluate_structure};
    pub use crate::file::{AtomicFile, Extent, SpillFile};
    pub use crate::real::WIDTH;
    pub use crate::room::Room;
    pub use crate::threads::has_threads;
}
