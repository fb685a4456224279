//! Algorithmic differentiation: record plain scalar code once, then replay it at any point with
//! exact derivatives.
//!
//! ```
//! let tape = advm::record(&[1.0, 2.0], |x| vec![x[0] * x[0] * x[1]])?;
//! let mut vm = tape.vm();
//! let result = vm.tangent_over_adjoint(&[3.0, 5.0], &[1.0, 0.0], &[1.0])?;
//! assert_eq!(result.outputs, [45.0]);
//! assert_eq!(result.adjoint, [30.0, 9.0]);
//! assert_eq!(result.tangent_over_adjoint, [10.0, 6.0]);
//! # Ok::<(), advm::Error>(())
//! ```
//!
//! | To | See |
//! | --- | --- |
//! | record | [`record`], [`Recorder`], [`Var`], [`select`], [`Retaping`] |
//! | save, load and replay | [`Tape`], [`Vm`], [`Batch`] |
//! | get matrices and higher orders | [`Vm::jacobian`], [`Vm::hessian`], [`Vm::linearize`], [`derive()`] |
//! | get sparse matrices | [`SparseJacobian`], [`SparseHessian`] |
//! | look inside | [`Vm::check`], [`Tape::inspect`], [`Vm::plan`], [`Vm::execution`], [`Vm::disasm`], [`Tape::graph`] |
//! | keep a tape small | [`call`], [`Ensemble`], [`repeat`], [`repeat_while`], [`preaccumulate`] |
//! | solve and look up | [`matmul`], [`solve`], [`find_root`], [`minimize`], [`fixed_point`], [`Table`], [`external`] |
//!
//! The feature `nalgebra` makes [`Var`] a scalar of that crate. The crate `advm-lang` records models and
//! AMPL `.nl` files.

mod compile;
mod derive;
mod follow;
pub mod frontend;
mod identity;
#[cfg(feature = "nalgebra")]
mod nalgebra;
mod operation;
mod options;
mod ports;
mod recorder;
mod retaping;
mod roll;
mod sites;
mod structures;
mod trace;
mod value;
mod var;
mod window;

pub use advm_vm::{
    Batch, BatchResults, CheckOptions, CheckReport, Comparison, Csr, Error, Evaluation, Execution, External, FileError,
    Finding, GraphKind, GuardFailure, Inspection, InstructionSet, Linearization, Loop, Mode, Monitor, Plan, Port,
    Progress, Reversal, Schedule, Signature, Site, SparseHessian, SparseJacobian, StructurePlan, Tape, Vm, register,
};
pub use derive::derive;
pub use options::Recorder;
pub use ports::Ports;
pub use recorder::record;
pub use retaping::Retaping;
pub use structures::{
    Ensemble, Member, Scan, Solver, Step, Table, call, call_with, dot, external, find_root, fixed_point, matmul,
    matvec, minimize, preaccumulate, preaccumulate_each, repeat, repeat_while, solve, solve_tridiagonal,
};
pub use value::Var;
pub use var::{Condition, normal, select, uniform};

/// What the other crates of advm share. It is no part of the public interface, and changes freely.
#[doc(hidden)]
pub mod internal {
    pub use advm_ir::room::Room;
    pub use advm_vm::internal::{AtomicFile, clear_kernel_cache};
}
