//! One program at work: the sweeps over its blocks, as a chain that can be checkpointed.

use super::checkpoint::Chain;
use super::plan::{Choices, Goal, Tree};
use super::{Context, Shared, Workspace};
use crate::code::{Block, Program};
use crate::error::{Error, GuardFailure, Result};
use crate::kernel::Stack;
use crate::sweep::{Sweep, Width, add_to_list, read_list};

/// Work that a block is counted for beyond its operations, so that empty loops are watched too.
pub(super) const BLOCK_WORK: u64 = 16;

pub(crate) struct Routine<'a> {
    pub program: &'a Program,
    pub(super) tree: &'a Tree,
    pub(super) choices: &'a Choices,
    pub(super) goal: Goal,
    pub(super) own: &'a mut Workspace,
    /// Bodies come before the programs that use them, so their count is this program's number.
    pub(super) below: &'a mut [Workspace],
    pub(super) shared: &'a mut Shared,
    pub context: &'a mut Context,
    /// The words in a plane of the slot file.
    pub(super) plane: usize,
}

impl<'a> Routine<'a> {
    /// The program of the last workspace.
    #[inline]
    pub(super) fn new(
        tree: &'a Tree,
        choices: &'a Choices,
        goal: Goal,
        workspaces: &'a mut [Workspace],
        shared: &'a mut Shared,
        context: &'a mut Context,
    ) -> Routine<'a> {
        let (own, below) = workspaces.split_last_mut().expect("a program has a workspace");
        let program = &*tree.programs[below.len()];
        let plane = program.plane_words(shared.width.lanes);
        Routine { program, tree, choices, goal, own, below, shared, context, plane }
    }

    #[inline]
    pub fn width(&self) -> Width {
        self.shared.width
    }

    pub fn write_inputs(&mut self, inputs: &[f64]) {
        let len = self.program.inputs * self.width().lanes;
        for plane in 0..self.width().planes {
            self.own.values[plane * self.plane..][..len].copy_from_slice(&inputs[plane * len..][..len]);
        }
    }

    #[inline]
    pub fn read_outputs(&self, outputs: &mut [f64]) {
        let Width { lanes, planes } = self.width();
        let len = self.program.output_count * lanes;
        for plane in 0..planes {
            let (values, outputs) = (&self.own.values[plane * self.plane..], &mut outputs[plane * len..][..len]);
            read_list(&self.program.outputs, (&[], &[]), values, plane == 1, lanes, outputs);
        }
    }

    #[inline]
    pub fn forward(&mut self, saving: bool) -> Result<()> {
        let blocks = self.program.blocks.len() as u64;
        self.context.watch.count(BLOCK_WORK)?;
        if saving {
            self.choices.programs[self.below.len()].scheme.forward(self, blocks)
        } else {
            (0..blocks).try_for_each(|block| self.advance(block, false))
        }
    }

    /// Takes the adjoints of the outputs, and gives those of the inputs.
    #[inline]
    pub fn reverse(&mut self, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let Width { lanes, planes } = self.width();
        let (inputs, outputs) = (self.program.inputs * lanes, self.program.output_count * lanes);
        for plane in 0..planes {
            let weights = &weights[plane * outputs..][..outputs];
            add_to_list(&self.program.outputs, &[], &mut self.own.adjoints[plane * self.plane..], lanes, weights);
        }
        self.choices.programs[self.below.len()].scheme.reverse(self, self.program.blocks.len() as u64)?;
        for plane in 0..planes {
            let own = &mut self.own.adjoints[plane * self.plane..][..inputs];
            // Adding zero drops the sign of a zero, which depends on the order of accumulation.
            adjoints[plane * inputs..].iter_mut().zip(own).for_each(|(to, from)| *to = std::mem::take(from) + 0.0);
        }
        Ok(())
    }

    pub(super) fn push(&mut self, direction: &[f64], tangents: &mut [f64]) -> Result<()> {
        let (program, values) = (self.program, &mut self.own.values[..self.plane]);
        values[..direction.len()].copy_from_slice(direction);
        values[direction.len()..program.inputs].fill(0.0);
        let mut base = 0;
        for number in 0..program.blocks.len() {
            let block = self.own.reader.read(program, number, true)?;
            self.sweep(&block, false, Some(base)).push();
            base += block.summary.frame as usize;
        }
        read_list(&program.outputs, (&[], &[]), &self.own.values, true, 1, tangents);
        Ok(())
    }

    #[inline(always)]
    fn sweep<'b>(&'b mut self, block: &'b Block, of_adjoints: bool, frame: Option<usize>) -> Sweep<'b> {
        let Shared { width, stack, scratch, .. } = &mut *self.shared;
        let slots = if of_adjoints { &mut self.own.adjoints } else { &mut self.own.values };
        let frame = frame.map(|base| stack.at(base, width.words(block.summary.frame as usize)));
        Sweep::new(block, self.context.kernels, *width, &mut slots[..self.plane * width.planes], frame, scratch)
    }

    /// Copies the slots that a snapshot holds to a new entry of the stack, or back from its top.
    fn move_state(&mut self, step: u64, alone: bool, pushes: bool) -> Result<()> {
        let (width, whole) = (self.width(), 0..self.program.slots() as u32);
        let block = self.own.reader.read(self.program, step as usize, pushes)?;
        let (ranges, len) =
            if alone { (&block.reads[..], block.summary.reads) } else { (std::slice::from_ref(&whole), whole.end) };
        let words = width.words(len as usize);
        let mut entry = if pushes { self.shared.stack.push(words)? } else { self.shared.stack.pop(words) };
        for plane in 0..width.planes {
            for range in ranges {
                let slots = &mut self.own.values[plane * self.plane + range.start as usize * width.lanes..]
                    [..range.len() * width.lanes];
                let copy = entry.split_off_mut(..slots.len()).expect("the entry holds every range");
                if pushes { copy.copy_from_slice(slots) } else { slots.copy_from_slice(copy) }
            }
        }
        Ok(())
    }
}

impl Chain for Routine<'_> {
    fn stack(&mut self) -> &mut Stack {
        &mut self.shared.stack
    }

    fn push_state(&mut self, step: u64, alone: bool) -> Result<()> {
        self.move_state(step, alone, true)
    }

    fn pop_state(&mut self, step: u64, alone: bool) -> Result<()> {
        self.move_state(step, alone, false)
    }

    #[inline]
    fn advance(&mut self, step: u64, saving: bool) -> Result<()> {
        let block = self.own.reader.read(self.program, step as usize, true)?;
        let base = self.shared.stack.top;
        if saving {
            self.shared.stack.push(self.shared.width.words(block.summary.frame as usize))?;
        }
        let mut next = 0;
        loop {
            let reached = self.sweep(&block, false, saving.then_some(base)).forward(next).map_err(|failed| {
                let (comparison, recorded) = failed.op.guarded().expect("only a guard fails");
                let (site, [left, right]) = (self.program.site(failed.site).cloned(), failed.values);
                Error::Guard(Box::new(GuardFailure { site, left, right, comparison, recorded }))
            })?;
            let Some((task, node)) = reached else { break };
            self.forward_node(&block, block.node(node), saving && block.node(node).is_active())?;
            next = task + 1;
        }
        // What the nodes saved lies on top of the frame, and its size may vary.
        if saving && next > 0 {
            self.shared.stack.push_count(base as u64)?;
        }
        self.context.watch.count(u64::from(block.summary.operations) * self.shared.width.lanes as u64)
    }

    #[inline]
    fn retreat(&mut self, step: u64) -> Result<()> {
        let block = self.own.reader.read(self.program, step as usize, false)?;
        let base = if block.summary.nodes.is_empty() {
            self.shared.stack.top - self.width().words(block.summary.frame as usize)
        } else {
            self.shared.stack.pop_count() as usize
        };
        let mut next = 0;
        while let Some((task, node)) = self.sweep(&block, true, Some(base)).reverse(next) {
            self.reverse_node(&block, block.node(node))?;
            next = task + 1;
        }
        self.shared.stack.top = base;
        self.context.watch.count(u64::from(block.summary.operations) * self.shared.width.lanes as u64)
    }
}
