//! Programs: the top level of a tape, or the body of a structure.

mod external;
mod loops;
mod structure;
mod unroll;
mod walk;

pub use external::{External, Outcome, Rules, register};
pub use loops::{Layout, Loop, Order, Origin};
pub use structure::{Iteration, Kind, Reversal, Structure};
pub use unroll::{Quota, Unroller, select_interval, unroll};
pub use walk::{Interpreter, Operation, Walk};

use crate::block::{Block, Kernels, MAX_SLOTS, Map, MapView, Sealer, Span, Summary, validate_list};
use crate::error::Result;
use crate::kernel::LANES;
use crate::require;
use crate::site::Site;
use serde::{Deserialize, Serialize};
use std::any::Any;
use std::ops::Deref;
use std::sync::{Arc, Mutex, PoisonError};

/// How deep structures may nest.
pub const MAX_DEPTH: usize = 64;
/// The most operations that one replay may take, not counting repeats of `while` loops and solvers.
pub const MAX_WORK: u64 = 1 << 50;

/// The order in which a tape's operations run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Schedule {
    /// Reorders the trips of loops, so that independent ones run in lanes.
    #[default]
    Fast,
    /// Keeps program order, and uses no lanes. It needs the least adjoint memory.
    Compact,
}

impl Schedule {
    #[doc(hidden)]
    pub fn allows_lanes(self) -> bool {
        self != Schedule::Compact
    }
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

/// Somewhere outside memory that a block can be read from.
pub trait Archive: std::fmt::Debug + Send + Sync {
    /// Gives the block's instructions to a sealer that has been started.
    fn read(&self, kernels: &Kernels, structures: &[Structure], sealer: &mut Sealer) -> Result<()>;
}

pub enum BlockRef<'a> {
    Resident(&'a Block),
    Streamed(Arc<Block>),
}

impl Deref for BlockRef<'_> {
    type Target = Block;

    #[inline]
    fn deref(&self) -> &Block {
        match self {
            BlockRef::Resident(block) => block,
            BlockRef::Streamed(block) => block,
        }
    }
}

#[derive(Debug)]
pub enum Stored {
    Resident(Block),
    OnDisk(Box<dyn Archive>, Summary),
}

impl Stored {
    #[inline]
    pub fn summary(&self) -> &Summary {
        match self {
            Stored::Resident(block) => block.summary(),
            Stored::OnDisk(_, summary) => summary,
        }
    }
}

/// A valid program.
#[derive(Debug)]
#[non_exhaustive]
pub struct Program {
    pub outline: Outline,
    pub inputs: usize,
    pub output_count: usize,
    pub outputs: Vec<Span>,
    pub kernels: Kernels,
    pub blocks: Vec<Stored>,
    pub structures: Vec<Structure>,
    pub sites: Vec<Site>,
    /// Operations in one evaluation, those of its structures included.
    pub work: u64,
    /// Whether a map runs in lanes.
    pub has_lanes: bool,
    depth: usize,
    /// The part of the work that fills no vector by itself.
    narrow_work: u64,
    attachments: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

impl Program {
    pub fn new(
        outline: Outline,
        kernels: Kernels,
        blocks: Vec<Stored>,
        outputs: Vec<Span>,
        structures: Vec<Structure>,
        sites: Vec<Site>,
    ) -> Result<Program> {
        let (inputs, slots) = (outline.inputs, outline.slots);
        require!(slots <= MAX_SLOTS, "more than {MAX_SLOTS} values are alive at once");
        require!(inputs <= slots as usize && outline.ring <= slots, "a program has too few slots");
        let output_count = validate_list(&outputs, slots)?;
        let (mut work, mut defined, mut has_lanes) = (output_count as u64, inputs as u64, false);
        let mut narrow_work = output_count as u64;
        for summary in blocks.iter().map(Stored::summary) {
            require!(summary.slots <= slots, "a slot is out of range");
            has_lanes |= summary.has_lanes;
            defined += u64::from(summary.operations);
            work = work.saturating_add(summary.operations.into());
            narrow_work = narrow_work.saturating_add((summary.operations - summary.wide_operations).into());
            for node in &summary.nodes {
                let fits = |structure: &&Structure| {
                    (structure.arguments, structure.results) == (node.arguments as usize, node.results as usize)
                };
                let structure = structures.get(node.structure as usize).filter(fits);
                require!(structure.is_some(), "an instruction does not fit its structure");
                defined += u64::from(node.results);
                work = work.saturating_add(structure.map_or(0, |structure| structure.work));
                narrow_work = narrow_work.saturating_add(structure.map_or(0, |structure| match structure.kind {
                    Kind::Call { .. } => structure.bodies[0].narrow_work,
                    Kind::Loop(Loop { trips, state: 1.., .. }) => structure.bodies[0].narrow_work.saturating_mul(trips),
                    _ => 0,
                }));
            }
        }
        require!(work <= MAX_WORK, "one replay would take more than 2^{} operations", MAX_WORK.ilog2());
        require!(u64::from(slots) <= (defined + 8) * 2 * LANES as u64, "a program claims more slots than it can use");
        // The body of a loop that was found has no structures, and its user did not nest it.
        let bodies =
            structures.iter().filter(|structure| !structure.is_found()).flat_map(|structure| &structure.bodies);
        let depth = bodies.map(|body| body.depth + 1).max().unwrap_or(0);
        require!(depth <= MAX_DEPTH, "structures nest more than {MAX_DEPTH} deep");
        Ok(Program {
            outline,
            inputs,
            output_count,
            outputs,
            kernels,
            blocks,
            structures,
            sites,
            work,
            has_lanes,
            depth,
            narrow_work,
            attachments: Mutex::default(),
        })
    }

    pub fn site(&self, number: u32) -> Option<&Site> {
        self.sites.get(number as usize)
    }

    #[inline]
    pub fn view<'a>(&'a self, block: &'a Block, map: &'a Map) -> MapView<'a> {
        MapView { map, kernel: &self.kernels[map.kernel as usize], pools: block.pools() }
    }

    /// A block that is on disk is validated again, since anyone may have written to the file.
    pub fn block(&self, number: usize, sealer: &mut Sealer) -> Result<BlockRef<'_>> {
        let (archive, expected) = match &self.blocks[number] {
            Stored::Resident(block) => return Ok(BlockRef::Resident(block)),
            Stored::OnDisk(archive, summary) => (archive, summary),
        };
        sealer.start(&self.kernels, expected.slots, self.schedule().allows_lanes());
        archive.read(&self.kernels, &self.structures, sealer)?;
        let block = sealer.finish();
        require!(block.summary() == expected, "it changed after it was loaded");
        Ok(BlockRef::Streamed(Arc::new(block)))
    }

    /// What a later stage has worked out about the program, such as its compiled code. There is one of each type.
    pub fn attachment<T: Any + Send + Sync>(&self, make: impl FnOnce() -> T) -> Arc<T> {
        let mut attachments = self.attachments.lock().unwrap_or_else(PoisonError::into_inner);
        attachments.iter().find_map(|attachment| attachment.clone().downcast().ok()).unwrap_or_else(|| {
            let attachment = Arc::new(make());
            attachments.push(attachment.clone());
            attachment
        })
    }

    pub fn schedule(&self) -> Schedule {
        self.outline.schedule
    }

    /// Whether lanes for points or members would not help, because wide maps or rules make up most of the work.
    pub fn is_wide(&self) -> bool {
        self.work / 8 > self.narrow_work
    }

    /// Whether its only structures are loops that were found.
    pub fn is_plain(&self) -> bool {
        self.structures.iter().all(Structure::is_found)
    }

    /// Whether its inputs are still in their slots when it ends.
    pub fn keeps_inputs(&self) -> bool {
        self.summaries().all(|block| block.kept_slots as usize >= self.inputs)
    }

    /// The operations of its maps, in which a loop that was found counts for every trip.
    pub fn operations(&self) -> u64 {
        self.count(|block| block.operations, 1)
    }

    /// How many of those are guards.
    pub fn guards(&self) -> u64 {
        self.count(|block| block.guards, 0)
    }

    fn count(&self, of: fn(&Summary) -> u32, for_each_sum: u64) -> u64 {
        let own = |program: &Program| program.summaries().map(|block| u64::from(of(block))).sum::<u64>();
        let nodes = self.summaries().flat_map(|block| &block.nodes);
        let structures = nodes.map(|node| &self.structures[node.structure as usize]);
        structures.filter(|structure| structure.is_found()).fold(own(self), |total, found| {
            let (trips, sums) = found.layout().map_or((0, 0), |layout| (layout.trips as u64, layout.sums as u64));
            // A node is counted as an operation, but this one is none. The limit on the work rules out an overflow.
            total + (own(&found.bodies[0]) + for_each_sum * sums) * trips - for_each_sum
        })
    }

    #[inline]
    pub fn slots(&self) -> usize {
        self.outline.slots as usize
    }

    /// The words in one plane of the slot file. Lanes may touch a vector past a map's last slot.
    #[inline]
    pub fn plane_words(&self, lanes: usize) -> usize {
        let words = self.slots() * lanes;
        if self.has_lanes { words.next_multiple_of(LANES) + LANES } else { words }
    }

    pub fn summaries(&self) -> impl Iterator<Item = &Summary> {
        self.blocks.iter().map(Stored::summary)
    }

    /// This program and every body under it, once each, and each after its own bodies.
    pub fn family(&self) -> Vec<&Program> {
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
