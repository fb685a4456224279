//! Blocks: the unit of storage, of streaming and of checkpointing.

use super::chains::Writer;
use super::lower::Lowering;
use super::script::Script;
use super::{Instruction, Node, Single};
use super::{fuse, layout, liveness, validate};
use crate::error::Result;
use std::ops::{Deref, Range};

/// A block that is still being written or decoded, and that nothing has checked.
#[derive(Default, Debug)]
pub struct Draft {
    pub(crate) instructions: Vec<Instruction>,
    pub(crate) singles: Vec<Single>,
    pub(crate) single_sites: Vec<u32>,
    pub(crate) constants: Vec<f64>,
    pub(crate) indices: Vec<u32>,
}

impl Draft {
    #[inline]
    pub(crate) fn push_single(&mut self, mut single: Single, site: u32) {
        let number = self.singles.len() as u32;
        match (self.instructions.last_mut(), self.singles.last()) {
            (Some(Instruction::Singles { range, .. }), Some(previous)) => {
                range.end += 1;
                single.follow(previous);
            }
            _ => self.instructions.push(Instruction::Singles { range: number..number + 1, saved: 0..0 }),
        }
        self.singles.push(single);
        self.single_sites.push(site);
    }

    #[inline]
    pub(crate) fn singles_in(&self, range: &Range<u32>) -> &[Single] {
        &self.singles[range.start as usize..range.end as usize]
    }

    pub(crate) fn node(&self, number: u32) -> &Node {
        match &self.instructions[number as usize] {
            Instruction::Node(node) => node,
            _ => unreachable!("a script names only nodes"),
        }
    }

    /// Validates the block against a number of slots, and derives what the sweeps need.
    pub(crate) fn seal(mut self, slots: u32, scratch: &mut Scratch) -> Result<Block> {
        let mut summary = validate::validate(&self, slots)?;
        if summary.longest > 0 {
            fuse::share_constants(&mut self);
        }
        scratch.marks.cover(summary.slots as usize);
        summary.frame = layout::lay_out_slopes(&mut self, summary.slots, &mut scratch.saved);
        let reads = liveness::reads(&self, &mut scratch.marks);
        summary.reads = reads.iter().map(|range| range.len() as u32).sum();
        let mut lowering =
            Lowering { block: &self, longest: summary.longest, out: &mut scratch.writer, marks: &mut scratch.marks };
        let (forward, reverse) = (lowering.forward(), lowering.reverse());
        // Kernels read whole vectors, also at the end of the constants.
        self.constants.extend([0.0; crate::real::WIDTH]);
        self.instructions.shrink_to_fit();
        self.singles.shrink_to_fit();
        self.single_sites.shrink_to_fit();
        self.constants.shrink_to_fit();
        self.indices.shrink_to_fit();
        let spans = self.instructions.iter().map(|instruction| match instruction {
            Instruction::Node(node) => size_of_val(&node.arguments[..]),
            _ => 0,
        });
        summary.bytes = (spans.sum::<usize>()
            + size_of::<Block>()
            + size_of_val(&self.instructions[..])
            + size_of_val(&self.singles[..])
            + size_of_val(&self.single_sites[..])
            + size_of_val(&self.constants[..])
            + size_of_val(&self.indices[..])
            + forward.bytes()
            + reverse.bytes()
            + size_of_val(&reads[..])) as u64;
        Ok(Block { code: self, summary, reads, forward, reverse })
    }
}

/// Memory that sealing reuses from block to block.
#[derive(Default)]
pub struct Scratch {
    marks: liveness::Marks,
    saved: layout::SavedCopies,
    writer: Writer,
}

/// A valid block: every slot is below `summary.slots`, every constant, index and offset in range.
#[derive(Debug)]
pub struct Block {
    code: Draft,
    pub(crate) summary: Summary,
    /// The slots that it reads before it writes them: all that is needed to run it again.
    pub(crate) reads: Vec<Range<u32>>,
    pub(crate) forward: Script,
    pub(crate) reverse: Script,
}

impl Deref for Block {
    type Target = Draft;

    #[inline]
    fn deref(&self) -> &Draft {
        &self.code
    }
}

/// What is known about a block while it is on disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub(crate) operations: u32,
    pub(crate) instructions: u32,
    /// Roughly, the processor cycles of a forward sweep.
    pub(crate) cycles: u32,
    pub(crate) guards: u32,
    /// The longest run or sum.
    pub(crate) longest: u32,
    /// One more than the highest slot.
    pub(crate) slots: u32,
    /// Words of slopes that the forward sweep lays down.
    pub(crate) frame: u32,
    pub(crate) reads: u32,
    pub(crate) bytes: u64,
    pub(crate) nodes: Vec<NodeSummary>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NodeSummary {
    pub structure: u32,
    pub arguments: u32,
    pub results: u32,
    pub active: bool,
}
