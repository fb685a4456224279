//! The bytecode: instructions, blocks of them, and programs.

mod block;
mod builder;
mod chains;
mod fuse;
mod instruction;
mod layout;
mod liveness;
mod lower;
mod program;
pub(crate) mod script;
mod single;
mod structure;
mod unroll;
mod validate;
mod walk;

pub use block::{Block, Draft, Scratch, Summary};
pub use builder::Builder;
pub use instruction::*;
pub(crate) use program::Stored;
pub use program::{Outline, Program, Schedule};
pub use single::Single;
pub(crate) use single::{Form, held_operand};
pub use structure::{Iteration, Kind, Reversal, Structure};
pub use unroll::{Unroller, select_interval, unroll};
pub(crate) use walk::Walk;
pub use walk::{Interpreter, Step};

/// The most slots that a program may have.
pub const MAX_SLOTS: u32 = 1 << 27;
/// The most elements in one run or sum.
pub const MAX_RUN: usize = 4096;
/// The most operations in one block.
pub const MAX_BLOCK: usize = 1 << 20;
/// How deep structures may nest.
pub const MAX_DEPTH: usize = 64;
/// The most operations that one replay may take, not counting repeats of `while` loops and solvers.
pub const MAX_WORK: u64 = 1 << 50;
