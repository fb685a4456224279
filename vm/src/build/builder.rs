//! Collects instructions into blocks, and blocks into a program.

use crate::format::{Archived, SpillFile, encode_block};
use advm_ir::Result;
use advm_ir::block::{Kernels, MAX_BLOCK, MAX_SLOTS, Node, Operand, Sealer, Sketch, Span, Table};
use advm_ir::program::{Outline, Program, Schedule, Stored, Structure};
use advm_ir::site::Site;
use std::sync::Arc;

/// A block ends once its frame has this many numbers. One frame is the least that an adjoint has to keep.
const FRAME_WORDS: usize = 1 << 13;
/// Where a cut costs no room, so many numbers are enough, provided that the block has so many operations.
const OWN_FRAME_WORDS: usize = 1 << 10;
const FEWEST_OPERATIONS: usize = 1 << 12;
/// It also ends once it holds this many constants, or arguments and results of nodes.
const DATA_WORDS: usize = 1 << 16;

/// Builds a program in bounded memory: past an allowance, blocks go to a temporary file.
pub struct Builder {
    /// The next map, and the block that it goes to.
    pub sketch: Sketch,
    pub sealer: Sealer,
    kernels: Kernels,
    block_operations: usize,
    node_words: usize,
    blocks: Vec<Stored>,
    allowance: u64,
    spill: SpillFile,
}

impl Builder {
    pub fn new(schedule: Schedule, block_operations: usize, resident_bytes: u64) -> Builder {
        let (kernels, mut sealer) = (Kernels::default(), Sealer::default());
        sealer.start(&kernels, MAX_SLOTS, schedule.allows_lanes());
        Builder {
            sketch: Sketch::default(),
            sealer,
            kernels,
            block_operations: block_operations.clamp(1, MAX_BLOCK / 2),
            node_words: 0,
            blocks: Vec::new(),
            allowance: resident_bytes,
            spill: SpillFile::default(),
        }
    }

    pub fn kernels(&self) -> &Kernels {
        &self.kernels
    }

    /// Appends the sketch, which may have half the operations of a block.
    pub fn push_map(&mut self, sites: &[u32]) -> Result<()> {
        self.sketch.finish(&mut Table::Growing(&mut self.kernels), &mut self.sealer, sites)?;
        self.end_if_full()
    }

    pub fn push_node(&mut self, node: Node) -> Result<()> {
        self.node_words += node.arguments.iter().fold(node.results as usize, |words, span| words + span.len as usize);
        self.sealer.push_node(node)?;
        self.end_if_full()
    }

    fn end_if_full(&mut self) -> Result<()> {
        let sealer = &self.sealer;
        let is_full = sealer.operations() + self.node_words >= self.block_operations
            || sealer.frame_words() + self.node_words / 4 >= FRAME_WORDS
            || (sealer.own_frame_words() >= OWN_FRAME_WORDS.max(sealer.frame_words() / 8 * 7)
                && sealer.operations() >= FEWEST_OPERATIONS)
            || sealer.pools().constants.len() >= DATA_WORDS;
        if is_full { self.end_block() } else { Ok(()) }
    }

    fn end_block(&mut self) -> Result<()> {
        self.node_words = 0;
        let block = self.sealer.finish();
        self.blocks.push(match self.allowance.checked_sub(block.summary().bytes) {
            Some(left) => {
                self.allowance = left;
                Stored::Resident(block)
            }
            None => {
                let extent = self.spill.append(&encode_block(&block, &self.kernels))?;
                Stored::OnDisk(Box::new(Archived { extent, conversion: None }), block.summary().clone())
            }
        });
        Ok(())
    }

    pub fn finish(
        mut self,
        outline: Outline,
        outputs: Vec<Span>,
        structures: Vec<Structure>,
        sites: Vec<Site>,
    ) -> Result<Program> {
        if self.sealer.operations() > 0 {
            self.end_block()?;
        }
        Program::new(outline, self.kernels, self.blocks, outputs, structures, sites)
    }
}

/// A program that is one structure.
pub(crate) fn alone(structure: &Structure) -> Result<Arc<Program>> {
    let all = |len: usize| {
        if len == 0 {
            Vec::new()
        } else {
            vec![Span { operand: Operand::Slots { first: 0, stride: 1 }, len: len as u32, active: true }]
        }
    };
    let (mut builder, results) = (Builder::new(Default::default(), 1, u64::MAX), structure.results as u32);
    builder.push_node(Node { structure: 0, arguments: all(structure.arguments), result: 0, results, site: 0 })?;
    let outline =
        Outline { inputs: structure.arguments, slots: results.max(structure.arguments as u32), ..Outline::default() };
    builder.finish(outline, all(structure.results), vec![structure.clone()], Vec::new()).map(Arc::new)
}
