//! Collects instructions into blocks, and blocks into a program.

use super::{Draft, Instruction, MAX_BLOCK, MAX_SLOTS, Outline, Program, Scratch, Single, Span, Stored, Structure};
use crate::Site;
use crate::error::Result;
use crate::file::SpillFile;

/// Builds a program in bounded memory: past an allowance, blocks go to a temporary file.
pub struct Builder {
    draft: Draft,
    operations: usize,
    block_operations: usize,
    blocks: Vec<Stored>,
    allowance: u64,
    spill: SpillFile,
    scratch: Scratch,
}

impl Builder {
    pub fn new(block_operations: usize, resident_bytes: u64) -> Builder {
        Builder {
            draft: Draft::default(),
            operations: 0,
            block_operations: block_operations.clamp(1, MAX_BLOCK / 2),
            blocks: Vec::new(),
            allowance: resident_bytes,
            spill: SpillFile::default(),
            scratch: Scratch::default(),
        }
    }

    /// Adds a constant for the next instruction, and returns its index.
    #[inline]
    pub fn constant(&mut self, value: f64) -> u32 {
        self.draft.constants.push(value);
        self.draft.constants.len() as u32 - 1
    }

    /// Adds constants for the next instruction, and returns the index of the first.
    #[inline]
    pub fn constants(&mut self, values: impl IntoIterator<Item = f64>) -> u32 {
        let first = self.draft.constants.len();
        self.draft.constants.extend(values);
        first as u32
    }

    /// Adds the slots of a gather for the next instruction, and returns the index of the first.
    pub fn indices(&mut self, slots: impl IntoIterator<Item = u32>) -> u32 {
        let first = self.draft.indices.len();
        self.draft.indices.extend(slots);
        first as u32
    }

    #[inline]
    pub fn single(&mut self, single: Single, site: u32) -> Result<()> {
        self.draft.push_single(single, site);
        self.count(1)
    }

    pub fn push(&mut self, instruction: Instruction) -> Result<()> {
        let operations = match &instruction {
            Instruction::Singles { .. } => unreachable!("singles are added one by one"),
            Instruction::Run(run) => run.len,
            Instruction::Sum(sum) => sum.len,
            Instruction::Node(node) => {
                node.arguments.iter().fold(node.results + 1, |size, span| size.saturating_add(span.len))
            }
        };
        self.draft.instructions.push(instruction);
        self.count(operations as usize)
    }

    #[inline]
    fn count(&mut self, operations: usize) -> Result<()> {
        self.operations += operations;
        if self.operations >= self.block_operations { self.end_block() } else { Ok(()) }
    }

    fn end_block(&mut self) -> Result<()> {
        self.operations = 0;
        let mut next = Draft::default();
        next.singles.reserve(self.draft.singles.len());
        next.single_sites.reserve(self.draft.singles.len());
        let block = std::mem::replace(&mut self.draft, next).seal(MAX_SLOTS, &mut self.scratch)?;
        self.blocks.push(match self.allowance.checked_sub(block.summary.bytes) {
            Some(left) => {
                self.allowance = left;
                Stored::Resident(block)
            }
            None => Stored::OnDisk(self.spill.append_block(&block)?, block.summary),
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
        if self.operations > 0 {
            self.end_block()?;
        }
        Program::new(outline, self.blocks, outputs, structures, sites)
    }
}
