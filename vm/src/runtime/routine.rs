//! One program at work: the sweeps over its blocks, as a chain that can be checkpointed.

use super::list::{add_to_list, read_list};
use super::{Context, Memory, Shared};
use crate::build::END_OF_LOOP;
use crate::plan::{BLOCK_WORK, Chain, Choice, Choices, Goal, Scheme, Tree, Width};
use advm_backend::{Compiled, Failure, Stack, Stop, Variant};
use advm_ir::block::{Block, Instruction, Node, Pools};
use advm_ir::derive::{Recipe, Sweep};
use advm_ir::kernel::LANES;
use advm_ir::program::Program;
use advm_ir::{Error, Result};
use std::num::NonZeroU16;
use std::sync::Arc;

/// What a program's outputs refer to, since they are all slots.
pub(super) static NO_POOLS: Pools = Pools { constants: Vec::new(), indices: Vec::new(), sites: Vec::new() };

pub(crate) struct Routine<'a> {
    pub program: &'a Arc<Program>,
    pub(super) tree: &'a Tree,
    pub(super) choices: &'a Choices,
    pub(super) goal: Goal,
    pub(super) own: &'a mut Memory,
    /// Bodies come before the programs that use them, so their count is this program's number.
    pub(super) below: &'a mut [Memory],
    pub(super) shared: &'a mut Shared,
    pub context: &'a mut Context,
    /// The words in a plane of the slot file.
    pub(super) plane: usize,
    /// For the last pack of a loop: the rows that its maps stop at.
    pub(super) rows: NonZeroU16,
    /// Or, if its trips are joined, the instructions at its end that do not run.
    pub(super) left_out: usize,
}

impl<'a> Routine<'a> {
    /// The program of the last memory.
    #[inline]
    pub(super) fn new(
        tree: &'a Tree,
        choices: &'a Choices,
        goal: Goal,
        memories: &'a mut [Memory],
        shared: &'a mut Shared,
        context: &'a mut Context,
    ) -> Routine<'a> {
        let (own, below) = memories.split_last_mut().expect("a program has a memory");
        let program = &tree.programs[below.len()];
        let plane = program.plane_words(shared.width.lanes);
        Routine { program, tree, choices, goal, own, below, shared, context, plane, rows: NonZeroU16::MAX, left_out: 0 }
    }

    #[inline]
    pub fn width(&self) -> Width {
        self.shared.width
    }

    #[inline]
    pub(super) fn values(&mut self, plane: usize) -> &mut [f64] {
        &mut self.own.values[plane * self.plane..][..self.plane]
    }

    #[inline]
    pub(super) fn adjoints(&mut self, plane: usize) -> &mut [f64] {
        &mut self.own.adjoints[plane * self.plane..][..self.plane]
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
            read_list(&self.program.outputs, &NO_POOLS, values, plane == 1, lanes, outputs);
        }
    }

    #[inline]
    pub fn forward(&mut self, saving: bool) -> Result<()> {
        let blocks = self.program.blocks.len() as u64;
        self.context.watch.count(BLOCK_WORK)?;
        self.own.code.count_runs(self.width().lanes);
        if saving {
            self.choices.programs[self.below.len()].scheme.forward(self, blocks)
        } else {
            (0..blocks).try_for_each(|block| self.advance(block, false))
        }
    }

    /// Compiles while the stack is not there yet, so that the memory of the two does not add up.
    #[cold]
    pub(super) fn compile_ahead(&mut self) -> Result<()> {
        let (Width { lanes, planes }, keep, settings) = (self.width(), self.goal.keep(), self.context.settings);
        // By program: how often it runs, and whether it does so again.
        let mut uses = vec![(0, false); self.below.len()];
        uses.push((lanes, false));
        for (number, memory) in
            self.below.iter_mut().chain([&mut *self.own]).collect::<Vec<_>>().into_iter().enumerate().rev()
        {
            let (program, choices) = (&self.tree.programs[number], &self.choices.programs[number]);
            let (runs, recomputes) = (uses[number].0, uses[number].1 || choices.scheme != Scheme::Store);
            memory.code.expect_runs(runs);
            for sweep in
                [Sweep::Forward(keep), Sweep::Reverse(keep)].into_iter().chain(recomputes.then_some(Sweep::Primal))
            {
                let recipe = Recipe { sweep, dual: planes == 2, absorbs: settings.absorbs };
                memory.code.get(program, Variant::new(recipe, lanes > 1), settings.native)?;
            }
            for (which, (body, _)) in
                self.tree.bodies[number].iter().enumerate().filter_map(|(which, own)| Some((which, own.as_ref()?)))
            {
                let (steps, again) = match choices.structures[which] {
                    Choice::Loop(scheme) => (self.tree.steps(number, which).1 as usize, scheme != Scheme::Store),
                    choice => (1, choice == Choice::Joint),
                };
                uses[*body] = (runs.saturating_mul(steps).max(uses[*body].0), uses[*body].1 || recomputes || again);
            }
        }
        Ok(())
    }

    /// From the adjoints that are in the slots.
    #[inline]
    pub fn reverse_blocks(&mut self) -> Result<()> {
        self.choices.programs[self.below.len()].scheme.reverse(self, self.program.blocks.len() as u64)
    }

    /// Runs the pack of a `while` loop, which is one map. If the condition stops it, returns the row at which.
    pub fn rows_before_end(&mut self) -> Result<Option<usize>> {
        self.own.code.count_runs(1);
        let block = self.own.reader.read(self.program, 0, true)?;
        self.context.watch.count(block.summary().operations.into())?;
        let Stop::Guard(_, failure) = self.run_maps(&block, Sweep::Primal, 0, 0)? else { return Ok(None) };
        let Instruction::Map(map) = &block.instructions()[0] else { unreachable!("a pack has only maps") };
        let is_end = self.program.view(&block, map).site(failure.step, 0) == END_OF_LOOP;
        if is_end { Ok(Some(failure.row)) } else { Err(self.failed_guard(&block, 0, failure)) }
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
        self.reverse_blocks()?;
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
        self.shared.pushed = 0;
        self.push_blocks()?;
        read_list(&program.outputs, &NO_POOLS, &self.own.values, true, 1, tangents);
        Ok(())
    }

    /// Goes up the stack as the forward sweep did that filled it.
    pub(super) fn push_blocks(&mut self) -> Result<()> {
        self.own.code.count_runs(1);
        for number in 0..self.program.blocks.len() {
            let (block, base, mut done) = (self.own.reader.read(self.program, number, true)?, self.shared.pushed, 0);
            self.shared.pushed += self.frame_words(&block);
            while let Some((node, after)) = self.sweep(&block, Sweep::Push, base, done)? {
                self.push_node(&block, node)?;
                done = after;
            }
            self.shared.pushed += if done > 0 { LANES } else { 0 };
        }
        Ok(())
    }

    #[inline]
    fn frame_words(&self, block: &Block) -> usize {
        self.width().words(Compiled::frame_words(block, self.goal.keep()))
    }

    #[inline(always)]
    fn run_maps(&mut self, block: &Block, sweep: Sweep, base: usize, done: usize) -> Result<Stop> {
        let (frame_words, settings) =
            (if sweep == Sweep::Primal { 0 } else { self.frame_words(block) }, self.context.settings);
        let (Shared { width, stack, scratch, .. }, Memory { code, values, adjoints, .. }) =
            (&mut *self.shared, &mut *self.own);
        let recipe = Recipe { sweep, dual: width.planes == 2, absorbs: settings.absorbs };
        let compiled = code.get(self.program, Variant::new(recipe, width.lanes > 1), settings.native)?;
        let memory = advm_backend::Memory {
            slots: &mut (if sweep.is_reverse() { adjoints } else { values })[..self.plane * width.planes],
            lanes: width.lanes,
            rows: self.rows,
            frame: stack.at(base, frame_words),
            scratch: scratch.cover(compiled.scratch_words(block.summary().buffers))?,
        };
        let count = block.instructions().len();
        let turns = if sweep.is_reverse() { done.max(self.left_out)..count } else { done..count - self.left_out };
        Ok(compiled.sweep(block, turns, memory))
    }

    /// Runs the maps after the first `done` instructions of a sweep, on the frame at `base`. Returns the node that comes
    /// next, if there is one, with the instructions that are done after it.
    #[inline(always)]
    fn sweep<'b>(
        &mut self,
        block: &'b Block,
        sweep: Sweep,
        base: usize,
        done: usize,
    ) -> Result<Option<(&'b Node, usize)>> {
        let instructions = block.instructions();
        let position = |number: usize| if sweep.is_reverse() { instructions.len() - 1 - number } else { number };
        let number = match (done < instructions.len()).then(|| &instructions[position(done)]) {
            None => return Ok(None),
            Some(Instruction::Node(_)) => position(done),
            Some(Instruction::Map(_)) => match self.run_maps(block, sweep, base, done)? {
                Stop::End => return Ok(None),
                Stop::Node(number) => number,
                Stop::Guard(number, failure) => return Err(self.failed_guard(block, number, failure)),
                Stop::Changed => return Err(Error::corrupt("it changed after it was loaded")),
            },
        };
        let Instruction::Node(node) = &instructions[number] else { unreachable!("a sweep stops at a node") };
        Ok(Some((node, position(number) + 1)))
    }

    #[cold]
    fn failed_guard(&self, block: &Block, number: usize, Failure { step, row, operands }: Failure) -> Error {
        let Instruction::Map(map) = &block.instructions()[number] else { unreachable!("only a map has guards") };
        let view = self.program.view(block, map);
        let test = view.kernel.steps[step].op.guarded().expect("only a guard fails");
        Error::guard(test, operands, self.program.site(view.site(step, row)).cloned())
    }

    /// Copies the slots that a snapshot holds to a new entry of the stack, or back from its top.
    fn move_state(&mut self, step: u64, alone: bool, pushes: bool) -> Result<()> {
        let (width, whole) =
            (self.width(), 0..if step == 0 { self.program.inputs } else { self.program.slots() } as u32);
        let block = alone.then(|| self.own.reader.read(self.program, step as usize, pushes)).transpose()?;
        let (ranges, len) = block
            .as_ref()
            .map_or((std::slice::from_ref(&whole), whole.end), |block| (block.reads(), block.summary().reads));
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
            self.shared.stack.push(self.frame_words(&block))?;
        }
        let (sweep, mut done) = (if saving { Sweep::Forward(self.goal.keep()) } else { Sweep::Primal }, 0);
        while let Some((node, after)) = self.sweep(&block, sweep, base, done)? {
            self.forward_node(&block, node, saving && node.is_active())?;
            done = after;
        }
        // What the nodes saved lies on top of the frame, and its size may vary.
        if saving && done > 0 {
            self.shared.stack.push_count(base as u64)?;
        }
        self.context.watch.count(u64::from(block.summary().operations) * self.shared.width.lanes as u64)
    }

    #[inline]
    fn retreat(&mut self, step: u64) -> Result<()> {
        let block = self.own.reader.read(self.program, step as usize, false)?;
        let base = if block.summary().nodes.is_empty() {
            self.shared.stack.top - self.frame_words(&block)
        } else {
            self.shared.stack.pop_count() as usize
        };
        let mut done = 0;
        while let Some((node, after)) = self.sweep(&block, Sweep::Reverse(self.goal.keep()), base, done)? {
            if node.is_active() {
                self.reverse_node(&block, node)?;
            }
            done = after;
        }
        self.shared.stack.top = base;
        self.context.watch.count(u64::from(block.summary().operations) * self.shared.width.lanes as u64)
    }
}
