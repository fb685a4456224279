//! Programs: the top level of a tape, or the body of a structure.

use super::{Block, Kind, MAX_DEPTH, MAX_SLOTS, MAX_WORK, Span, Structure, Summary, validate};
use crate::Site;
use crate::engine::Needs;
use crate::error::{Result, require};
use crate::file::Extent;
use crate::real::WIDTH;
use serde::{Deserialize, Serialize};
use std::sync::OnceLock;

/// The order in which a tape's operations run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Schedule {
    /// Rolls loops back up into vector instructions.
    #[default]
    Fast,
    /// Keeps program order. It needs the least adjoint memory and compiles soonest.
    Compact,
}

/// What the recorder tells about a program beside its instructions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outline {
    /// The inputs arrive in the first slots.
    pub inputs: usize,
    pub slots: u32,
    /// How many of the slots are the ring.
    pub ring: u32,
    pub schedule: Schedule,
    /// Values in the trace, inputs included, before anything was simplified.
    pub recorded: u64,
    /// The longest distance in the trace from a value to its use.
    pub longest_edge: u64,
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "most blocks are resident, and a box would cost each sweep a load")]
pub(crate) enum Stored {
    Resident(Block),
    OnDisk(Extent, Summary),
}

impl Stored {
    #[inline]
    pub fn summary(&self) -> &Summary {
        match self {
            Stored::Resident(block) => &block.summary,
            Stored::OnDisk(_, summary) => summary,
        }
    }
}

/// A valid program.
#[derive(Debug)]
pub struct Program {
    pub(crate) outline: Outline,
    pub inputs: usize,
    pub output_count: usize,
    pub(crate) outputs: Vec<Span>,
    pub(crate) blocks: Vec<Stored>,
    pub(crate) structures: Vec<Structure>,
    pub(crate) sites: Vec<Site>,
    /// Operations in one evaluation, those of its structures included.
    pub work: u64,
    /// The longest run or sum.
    pub(crate) longest: usize,
    depth: usize,
    /// The instructions dispatched in one evaluation, not counting those inside rules.
    dispatches: u64,
    pub(crate) needs: OnceLock<Needs>,
}

impl Program {
    pub(crate) fn new(
        outline: Outline,
        blocks: Vec<Stored>,
        outputs: Vec<Span>,
        structures: Vec<Structure>,
        sites: Vec<Site>,
    ) -> Result<Program> {
        let (inputs, slots) = (outline.inputs, outline.slots);
        require!(slots <= MAX_SLOTS, "more than {MAX_SLOTS} values are alive at once");
        require!(inputs <= slots as usize && outline.ring <= slots, "a program has too few slots");
        let output_count = validate::validate_list(&outputs, slots)?;
        let (mut work, mut defined, mut longest) = (output_count as u64, inputs as u64, 0);
        let mut dispatches = 0u64;
        for summary in blocks.iter().map(Stored::summary) {
            require!(summary.slots <= slots, "a slot is out of range");
            longest = longest.max(summary.longest as usize);
            defined += u64::from(summary.operations);
            work = work.saturating_add(summary.operations.into());
            dispatches = dispatches.saturating_add(summary.instructions.into());
            for node in &summary.nodes {
                let fits = |structure: &&Structure| {
                    (structure.arguments, structure.results) == (node.arguments as usize, node.results as usize)
                };
                let structure = structures.get(node.structure as usize).filter(fits);
                require!(structure.is_some(), "an instruction does not fit its structure");
                defined += u64::from(node.results);
                work = work.saturating_add(structure.map_or(0, |structure| structure.work));
                dispatches = dispatches.saturating_add(structure.map_or(0, |structure| match structure.kind {
                    Kind::Call { .. } => structure.bodies[0].dispatches,
                    Kind::Repeat { count } => structure.bodies[0].dispatches.saturating_mul(count),
                    _ => 0,
                }));
            }
        }
        require!(work <= MAX_WORK, "one replay would take more than 2^{} operations", MAX_WORK.ilog2());
        require!(u64::from(slots) <= (defined + 8) * 2 * WIDTH as u64, "a program claims more slots than it can use");
        let bodies = structures.iter().flat_map(|structure| &structure.bodies);
        let depth = bodies.map(|body| body.depth + 1).max().unwrap_or(0);
        require!(depth <= MAX_DEPTH, "structures nest more than {MAX_DEPTH} deep");
        let needs = OnceLock::new();
        Ok(Program {
            outline,
            inputs,
            output_count,
            outputs,
            blocks,
            structures,
            sites,
            work,
            longest,
            depth,
            dispatches,
            needs,
        })
    }

    pub fn site(&self, number: u32) -> Option<&Site> {
        self.sites.get(number as usize)
    }

    pub fn schedule(&self) -> Schedule {
        self.outline.schedule
    }

    /// Whether lanes would not help, because long runs or rules make up most of the work.
    pub(crate) fn is_wide(&self) -> bool {
        self.work / 24 > self.dispatches
    }

    pub(crate) fn slots(&self) -> usize {
        self.outline.slots as usize
    }

    /// The words in one plane of the slot file. A kernel may touch a vector past a run's end.
    pub(crate) fn plane_words(&self, lanes: usize) -> usize {
        let words = self.slots() * lanes;
        if self.longest > 0 { words.next_multiple_of(WIDTH) + WIDTH } else { words }
    }

    pub(crate) fn summaries(&self) -> impl Iterator<Item = &Summary> {
        self.blocks.iter().map(Stored::summary)
    }

    /// This program and every body under it, once each, and each after its own bodies.
    pub(crate) fn family(&self) -> Vec<&Program> {
        fn visit<'a>(
            program: &'a Program,
            seen: &mut std::collections::HashSet<*const Program>,
            order: &mut Vec<&'a Program>,
        ) {
            if seen.insert(program) {
                for body in program.structures.iter().flat_map(|structure| &structure.bodies) {
                    visit(body, seen, order);
                }
                order.push(program);
            }
        }
        let mut order = Vec::new();
        visit(self, &mut Default::default(), &mut order);
        order
    }
}
