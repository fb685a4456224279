//! Rolls a trace back into loops. Windows of operations go in, and maps come out, with a slot for each value that passes
//! between them.
//!
//! ```text
//! trace     mul add  mul add  mul add ...     `loops` cuts it into trips, by the sites of the operations
//! trips    [mul add][mul add][mul add]        `shapes` tells which trips are alike
//! batches   trips that may run in any order   `batches` groups them by shape, and sets their recurrences apart
//! maps      one kernel, and its columns       `draft` finds the columns, and `emit` gives out slots
//! ```
//!
//! Sites only propose the cuts. Whatever they propose, each operation is emitted once and after its operands, so a bad cut
//! costs time and never changes a result.

mod batches;
mod draft;
mod emit;
mod graph;
pub(crate) mod liveness;
mod loops;
mod program;
mod shapes;
mod stages;

pub(crate) use program::Roller;
