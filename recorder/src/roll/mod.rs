//! Rolls the operations that are in no followed loop into groups, whose rows will be those of maps.
//!
//! ```text
//! operations   mul add  mul add  mul add ...     `loops` cuts them into trips, by their sites
//! trips       [mul add][mul add][mul add]        `shapes` tells which trips are alike
//! batches      trips that may run in any order   `batches` groups them by shape, and sets their recurrences apart
//! groups       steps, and their inputs by row    `writer` finds the inputs, and fills windows
//! ```
//!
//! Sites only propose the cuts. Whatever they propose, each operation is written once and after its operands, so a bad cut
//! costs time and never changes a result.

mod batches;
mod loops;
mod shapes;
mod writer;

pub(crate) use loops::Finder;
pub(crate) use writer::{Stretch, Writer};
