//! Runs a program with its structures under a memory plan. The drivers are built on this.
//!
//! A slot file holds `lanes` numbers for each slot, in one plane, or in two for dual numbers. The frames of blocks, the
//! snapshots of checkpointing and the memos of rules share one stack.

mod code;
mod context;
mod excused;
mod lanes;
mod list;
mod node;
mod packs;
mod routine;
mod rule;
mod shortcut;
pub(crate) mod threads;
mod trips;

pub use code::InstructionSet;
pub(crate) use code::{Code, Settings};
pub(crate) use context::{Context, undefined};
pub use context::{Monitor, Progress, Watch};
pub(crate) use excused::Excused;
pub(crate) use lanes::{Rows, gather};
pub(crate) use packs::{Packs, add, plane_of, plane_of_mut};
pub(crate) use routine::Routine;
pub(crate) use rule::{Call, Rule, Rules};
pub(crate) use threads::{WAVE_WORK, zeros};
pub(crate) use trips::Trips;

use crate::format::BlockReader;
use crate::plan::{Choices, Goal, Plan, Style, Tree, Width, transfer_words};
use advm_backend::{Buffer, Stack};
use advm_ir::Result;
use advm_ir::program::Program;
use std::sync::Arc;

/// The memory of one program. Programs do not recurse, so all its calls share it.
struct Memory {
    code: Code,
    values: Buffer,
    adjoints: Buffer,
    /// The arguments and results of the node that is running, or their adjoints.
    transfer: Buffer,
    /// By structure.
    rules: Vec<Option<Box<dyn Rule>>>,
    reader: BlockReader,
}

/// The memory that all programs share.
struct Shared {
    rules: Rules,
    width: Width,
    stack: Stack,
    scratch: Buffer,
    /// Stacks for rules to borrow.
    spare_stacks: Vec<Stack>,
    /// How far up the stack a sweep of tangents has come.
    pushed: usize,
}

/// A program with the memory to run it. Arrays are dense: by plane, then value, then lane.
pub(crate) struct Engine {
    tree: Tree,
    /// Plans made so far. The current one is first.
    plans: Vec<(Width, Goal, Choices)>,
    memories: Vec<Memory>,
    shared: Shared,
    /// A reverse sweep stopped halfway and left adjoints behind.
    dirty: bool,
    /// The top of the stack after the forward sweep.
    saved: usize,
    shortcut: Option<shortcut::Shortcut>,
}

fn memories(tree: &Tree) -> Vec<Memory> {
    let memory = |program: &Arc<Program>| Memory {
        code: Code::new(program),
        values: Buffer::default(),
        adjoints: Buffer::default(),
        transfer: Buffer::default(),
        rules: Vec::new(),
        reader: BlockReader::default(),
    };
    tree.programs.iter().map(memory).collect()
}

impl Engine {
    pub fn new(program: &Arc<Program>, rules: Rules) -> Engine {
        let tree = Tree::new(program, rules.demand, Style::default());
        let memories = memories(&tree);
        let shared = Shared {
            rules,
            width: Width::SCALAR,
            stack: Stack::default(),
            scratch: Buffer::default(),
            spare_stacks: Vec::new(),
            pushed: 0,
        };
        Engine { tree, plans: Vec::new(), memories, shared, dirty: false, saved: 0, shortcut: None }
    }

    pub fn program(&self) -> &Arc<Program> {
        self.tree.root()
    }

    /// Plans, but allocates nothing.
    pub fn report(&self, width: Width, goal: Goal) -> Result<Plan> {
        let (other, choices) = self.tree.plan(width, goal)?;
        Ok(other.as_ref().unwrap_or(&self.tree).report(width, goal, choices))
    }

    /// Plans and allocates for the sweeps that follow.
    #[inline]
    pub fn prepare(&mut self, width: Width, goal: Goal) -> Result<()> {
        if self.plans.first().is_some_and(|plan| (plan.0, plan.1) == (width, goal)) {
            return Ok(());
        }
        let outcome = self.switch(width, goal);
        if outcome.is_err() {
            self.plans.clear();
        }
        outcome
    }

    fn switch(&mut self, width: Width, goal: Goal) -> Result<()> {
        self.shortcut = None;
        match self.plans.iter().position(|plan| (plan.0, plan.1) == (width, goal)) {
            Some(known) => self.plans.swap(0, known),
            None => {
                let (other, choices) = self.tree.plan(width, goal)?;
                if let Some(tree) = other {
                    (self.memories, self.plans) = (memories(&tree), Vec::new());
                    self.tree = tree;
                }
                self.plans.insert(0, (width, goal, choices));
            }
        }
        self.shared.width = width;
        self.shared.stack.top = 0;
        for (program, memory) in self.tree.programs.iter().zip(&mut self.memories) {
            let words = program.plane_words(width.lanes) * width.planes;
            memory.values.cover(words)?;
            memory.adjoints.cover(if goal.reverses { words } else { 0 })?;
            memory.transfer.cover(width.words(transfer_words(program)))?;
            memory.rules.resize_with(program.structures.len(), || None);
        }
        Ok(())
    }

    pub fn root<'a>(&'a mut self, context: &'a mut Context) -> Routine<'a> {
        let (_, goal, choices) = &self.plans[0];
        Routine::new(&self.tree, choices, *goal, &mut self.memories, &mut self.shared, context)
    }

    /// One plane of the inputs of the next forward sweep.
    #[inline]
    pub fn inputs(&mut self, plane: usize) -> &mut [f64] {
        let (program, lanes) = (self.tree.root(), self.shared.width.lanes);
        let values = &mut self.memories.last_mut().expect("there is a root").values;
        &mut values[plane * program.plane_words(lanes)..][..program.inputs * lanes]
    }

    /// The forward sweep from the inputs that are in place.
    #[inline]
    pub fn sweep_forward(&mut self, context: &mut Context, saving: bool, outputs: &mut [f64]) -> Result<()> {
        self.shared.stack.top = 0;
        let words = self.shared.width.words(self.plans[0].2.stack);
        if saving && self.shared.stack.capacity() < words {
            self.root(context).compile_ahead()?;
            self.shared.stack.reserve(words)?;
        }
        let mut root = self.root(context);
        root.forward(saving)?;
        root.read_outputs(outputs);
        self.saved = self.shared.stack.top;
        Ok(())
    }

    pub fn forward(&mut self, context: &mut Context, saving: bool, inputs: &[f64], outputs: &mut [f64]) -> Result<()> {
        self.root(context).write_inputs(inputs);
        self.sweep_forward(context, saving, outputs)
    }

    /// The reverse sweep after a forward sweep that saved. If the goal says so, it can be repeated.
    #[inline]
    pub fn reverse(&mut self, context: &mut Context, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        self.begin_reverse();
        self.root(context).reverse(weights, adjoints)?;
        self.dirty = false;
        Ok(())
    }

    fn begin_reverse(&mut self) {
        if std::mem::replace(&mut self.dirty, true) {
            self.memories.iter_mut().for_each(|memory| memory.adjoints.fill(0.0));
        }
        self.shared.stack.top = self.saved;
    }

    /// Runs sweeps that the caller arranges, on an empty stack.
    pub fn sweeping(
        &mut self,
        context: &mut Context,
        reverses: bool,
        sweeps: impl FnOnce(Routine<'_>) -> Result<()>,
    ) -> Result<()> {
        self.saved = 0;
        self.begin_reverse();
        if reverses {
            self.shared.stack.reserve(self.shared.width.words(self.plans[0].2.stack))?;
        }
        sweeps(self.root(context))?;
        self.dirty = false;
        Ok(())
    }

    /// Tangents by the slopes that a repeatable forward sweep of plain code saved.
    pub fn push(&mut self, context: &mut Context, direction: &[f64], tangents: &mut [f64]) -> Result<()> {
        self.root(context).push(direction, tangents)
    }

    /// Lets engines that run in turn share one stack.
    pub fn swap_stack(&mut self, stack: &mut Stack) {
        std::mem::swap(&mut self.shared.stack, stack);
    }

    /// The bytes that the last forward sweep saved.
    pub fn saved_bytes(&self) -> u64 {
        (self.saved * size_of::<f64>()) as u64
    }

    /// The operations of a forward sweep and, if the plan has one, a reverse sweep.
    #[inline]
    pub fn planned_work(&self) -> u64 {
        self.plans[0].2.work
    }
}
