//! Runs a program with its structures under a memory plan. The drivers are built on this.

mod checkpoint;
mod cost;
mod node;
mod plan;
mod report;
mod routine;
mod trips;

pub(crate) use checkpoint::{Chain, Scheme};
pub use node::evaluate_structure;
pub(crate) use plan::{DEFAULT_BUDGET, Goal, Needs};
pub use report::{Plan, StructurePlan};
pub(crate) use routine::Routine;
pub(crate) use trips::Loop;

use crate::code::Program;
use crate::error::{Error, Result};
use crate::file::BlockReader;
use crate::kernel::{Buffer, Kernels, Stack};
use crate::rules::Rule;
use crate::sweep::Width;
use plan::{Choices, Tree};
use std::ops::Range;
use std::sync::Arc;

/// How far long work has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Work done, in no particular unit.
    pub done: u64,
    /// Work in all, or 0 if that is not known.
    pub total: u64,
}

/// Is told of progress now and then, on the calling thread. Returning `false` stops the work with
/// [`Error::Interrupted`].
pub type Monitor = Arc<dyn Fn(Progress) -> bool + Send + Sync>;

/// Counts work, and calls a monitor once in a while.
#[derive(Clone, Default)]
#[doc(hidden)]
pub struct Watch {
    monitor: Option<Monitor>,
    done: u64,
    total: u64,
    next_call: u64,
}

impl Watch {
    const INTERVAL: u64 = 1 << 20;

    pub fn new(monitor: Option<Monitor>) -> Watch {
        Watch { monitor, done: 0, total: 0, next_call: Self::INTERVAL }
    }

    #[inline]
    pub fn start(&mut self, total: u64) {
        (self.done, self.total, self.next_call) = (0, total, Self::INTERVAL);
    }

    #[inline]
    pub fn count(&mut self, work: u64) -> Result<()> {
        self.done = self.done.saturating_add(work);
        if self.done < self.next_call { Ok(()) } else { self.call() }
    }

    #[cold]
    fn call(&mut self) -> Result<()> {
        self.next_call = self.done.saturating_add(Self::INTERVAL);
        // The total is an estimate.
        let done = if self.total == 0 { self.done } else { self.done.min(self.total) };
        let go_on = self.monitor.as_ref().is_none_or(|monitor| monitor(Progress { done, total: self.total }));
        if go_on { Ok(()) } else { Err(Error::Interrupted) }
    }
}

/// What a replay runs with, which structures hand on to their bodies.
pub(crate) struct Context {
    pub kernels: &'static Kernels,
    /// 0 for all.
    pub threads: usize,
    pub watch: Watch,
    /// The members to run of the next ensemble that is met.
    pub members: Option<Range<u64>>,
}

impl Default for Context {
    fn default() -> Context {
        Context { kernels: Kernels::best(), threads: 0, watch: Watch::default(), members: None }
    }
}

impl Context {
    /// For work on another thread.
    pub fn worker(kernels: &'static Kernels) -> Context {
        Context { kernels, threads: 1, watch: Watch::new(None), members: None }
    }
}

/// The memory of one program. Programs do not recurse, so all its calls share it.
#[derive(Default)]
struct Workspace {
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
    width: Width,
    stack: Stack,
    scratch: Buffer,
    /// Stacks for rules to borrow.
    spare_stacks: Vec<Stack>,
}

/// A program with the memory to run it. Arrays are dense: by plane, then value, then lane.
pub(crate) struct Engine {
    tree: Tree,
    /// Plans made so far. The current one is first.
    plans: Vec<(Width, Goal, Choices)>,
    workspaces: Vec<Workspace>,
    shared: Shared,
    /// A reverse sweep stopped halfway and left adjoints behind.
    dirty: bool,
    /// The top of the stack after the forward sweep.
    saved: usize,
}

impl Engine {
    pub fn new(program: &Arc<Program>) -> Engine {
        let tree = Tree::new(program);
        let workspaces = tree.programs.iter().map(|_| Workspace::default()).collect();
        let shared = Shared {
            width: Width::SCALAR,
            stack: Stack::default(),
            scratch: Buffer::default(),
            spare_stacks: Vec::new(),
        };
        Engine { tree, plans: Vec::new(), workspaces, shared, dirty: false, saved: 0 }
    }

    pub fn program(&self) -> &Arc<Program> {
        self.tree.root()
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
        match self.plans.iter().position(|plan| (plan.0, plan.1) == (width, goal)) {
            Some(known) => self.plans.swap(0, known),
            None => self.plans.insert(0, (width, goal, self.tree.plan(width, goal)?)),
        }
        self.shared.width = width;
        self.shared.stack.top = 0;
        for (program, workspace) in self.tree.programs.iter().zip(&mut self.workspaces) {
            let words = program.plane_words(width.lanes) * width.planes;
            workspace.values.cover(words)?;
            workspace.adjoints.cover(if goal.reverses { words } else { 0 })?;
            workspace.transfer.cover(width.words(cost::transfer_words(program)))?;
            workspace.rules.resize_with(program.structures.len(), || None);
            self.shared.scratch.cover(width.scratch_words(program.longest))?;
        }
        Ok(())
    }

    pub fn root<'a>(&'a mut self, context: &'a mut Context) -> Routine<'a> {
        let (_, goal, choices) = &self.plans[0];
        Routine::new(&self.tree, choices, *goal, &mut self.workspaces, &mut self.shared, context)
    }

    /// One plane of the inputs of the next forward sweep.
    #[inline]
    pub fn inputs(&mut self, plane: usize) -> &mut [f64] {
        let (program, lanes) = (self.tree.root(), self.shared.width.lanes);
        let values = &mut self.workspaces.last_mut().expect("there is a root").values;
        &mut values[plane * program.plane_words(lanes)..][..program.inputs * lanes]
    }

    /// The forward sweep from the inputs that are in place.
    #[inline]
    pub fn sweep_forward(&mut self, context: &mut Context, saving: bool, outputs: &mut [f64]) -> Result<()> {
        self.shared.stack.top = 0;
        if saving {
            self.shared.stack.reserve(self.shared.width.words(self.plans[0].2.stack))?;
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
            self.workspaces.iter_mut().for_each(|workspace| workspace.adjoints.fill(0.0));
        }
        self.shared.stack.top = self.saved;
    }

    /// Runs reverse sweeps that the caller arranges, on an empty stack.
    pub fn reversing(&mut self, context: &mut Context, sweeps: impl FnOnce(Routine<'_>) -> Result<()>) -> Result<()> {
        self.saved = 0;
        self.begin_reverse();
        sweeps(self.root(context))?;
        self.dirty = false;
        Ok(())
    }

    /// Tangents by the slopes that a repeatable forward sweep of a program without structures saved.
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
