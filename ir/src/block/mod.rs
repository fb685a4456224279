//! Blocks: the unit of storage, of streaming and of checkpointing. A block is a list of maps and of nodes.
//!
//! Only a [`Sealer`] makes one. It validates each instruction as it arrives, proves which maps can run in lanes, and lays out
//! the frame. A file holds none of these conclusions, so none has to be believed.

mod frame;
mod instruction;
mod kernels;
mod lanes;
mod marks;
mod seal;
mod sketch;

pub use instruction::{Instruction, Map, MapView, Node, Operand, Place, Sites, Slots, Span, span};
pub use kernels::{Kernels, MAX_KERNEL_STEPS, StoredKernel, Table};
pub use lanes::{Obstacle, Prover};
pub use seal::{Sealer, validate_list};
pub use sketch::Sketch;

use std::ops::Range;

/// The most slots that a program may have.
pub const MAX_SLOTS: u32 = 1 << 27;
/// The most operations in one block.
pub const MAX_BLOCK: usize = 1 << 20;

/// What the instructions of a block refer to.
#[derive(Debug, Default)]
pub struct Pools {
    pub constants: Vec<f64>,
    /// The bases and listed slots of maps, and the gathered arguments of nodes.
    pub indices: Vec<u32>,
    pub sites: Vec<u32>,
}

/// A valid block: every slot is below `summary.slots`, and every constant, index and place in the frame is in range.
#[derive(Debug, Default)]
pub struct Block {
    instructions: Vec<Instruction>,
    pools: Pools,
    /// By [`Keep`](crate::derive::Keep): where in the frame the copies of all maps lie.
    copies: [Vec<u32>; 2],
    reads: Vec<Range<u32>>,
    summary: Summary,
    /// The identity of the table that its kernels are numbered in.
    table: u64,
}

impl Block {
    fn empty(table: u64) -> Block {
        Block { table, summary: Summary { kept_slots: u32::MAX, ..Summary::default() }, ..Block::default() }
    }

    #[inline]
    pub fn instructions(&self) -> &[Instruction] {
        &self.instructions
    }

    #[inline]
    pub fn pools(&self) -> &Pools {
        &self.pools
    }

    #[inline]
    pub fn copies(&self, keep: crate::derive::Keep) -> &[u32] {
        &self.copies[keep as usize]
    }

    /// The slots that it reads before it writes them: all that is needed to run it again.
    pub fn reads(&self) -> &[Range<u32>] {
        &self.reads
    }

    #[inline]
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    #[inline]
    pub fn table(&self) -> u64 {
        self.table
    }
}

/// What is known about a block while it is on disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub operations: u32,
    /// How many of the operations are in maps that fill their lanes.
    pub wide_operations: u32,
    pub instructions: u32,
    /// Roughly, the processor cycles of a forward sweep.
    pub cycles: u32,
    pub guards: u32,
    /// Whether a map runs in lanes, and so may touch a vector past its last slot.
    pub has_lanes: bool,
    /// One more than the highest slot.
    pub slots: u32,
    /// No slot below this one is written.
    pub kept_slots: u32,
    /// By [`Keep`](crate::derive::Keep): the numbers that the forward sweep lays down.
    pub frames: [u32; 2],
    /// The most numbers in the buffers of one map.
    pub buffers: u32,
    pub reads: u32,
    pub bytes: u64,
    pub nodes: Vec<NodeSummary>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeSummary {
    pub structure: u32,
    pub arguments: u32,
    pub results: u32,
    pub active: bool,
}
