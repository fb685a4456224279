//! Makes programs, for the recorder and for the loops of a replay.
//!
//! ```text
//! draft      the body of a loop, of any length, with a column for each operand
//! parts      its steps in kernels: what no row changes, what runs in lanes, and what is serial
//! maps       one for each part, in blocks
//! ```
#![allow(missing_docs)]

mod allocate;
mod builder;
mod draft;
mod emit;
mod join;
mod pack;
mod parts;
mod stretches;

pub use allocate::Allocator;
pub use builder::Builder;
pub(crate) use builder::alone;
pub use draft::{Carry, Draft, Feed, Output, Source};
pub use emit::Emitter;
pub(crate) use pack::{END_OF_LOOP, Pack};
pub use parts::LONGEST_KERNEL;
