//! The time and the memory of a reversal, after Hascoët and Dauvergne (2008), section 4.3: what a
//! part keeps on the stack adds up, and its peak comes on top of what the parts before it keep.
//!
//! Memory is in words for each lane and plane, time in rough processor cycles.

use super::{Choice, Choices, Goal, Scheme, Tree, Width};
use advm_ir::block::Summary;
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Loop, Program, Structure};

/// Work that a block is counted for beyond its operations, so that empty loops are watched too.
pub const BLOCK_WORK: u64 = 16;
/// A number on the stack takes a whole vector.
const COUNT: u64 = LANES as u64;
/// Each word of the stack beyond these sizes costs that many cycles more: past the second-level cache,
/// and past the last, where a first sweep also waits for new pages.
const CACHES: [(u64, f64); 2] = [(1 << 17, 0.4), (4 << 20, 8.0)];

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cost {
    /// The time of one forward sweep.
    pub once: f64,
    /// The time of the forward sweeps that checkpointing adds.
    pub again: f64,
    /// On the stack between the sweeps.
    pub kept: u64,
    pub peak: u64,
}

impl Cost {
    fn keeping(words: u64) -> Cost {
        let kept = words.next_multiple_of(COUNT);
        Cost { kept, peak: kept, ..Cost::default() }
    }

    fn then(self, next: Cost) -> Cost {
        Cost {
            once: self.once + next.once,
            again: self.again + next.again,
            kept: self.kept.saturating_add(next.kept),
            peak: self.peak.max(self.kept.saturating_add(next.peak)),
        }
    }

    fn times(self, count: u64) -> Cost {
        let Some(earlier) = count.checked_sub(1) else { return Cost::default() };
        Cost {
            once: self.once * count as f64,
            again: self.again * count as f64,
            kept: self.kept.saturating_mul(count),
            peak: self.kept.saturating_mul(earlier).saturating_add(self.peak),
        }
    }

    /// Keeps a snapshot, which is popped before this runs again.
    fn joint(self, snapshot: u64) -> Cost {
        let kept = snapshot.next_multiple_of(COUNT);
        Cost { once: self.once, again: self.again + self.once, kept, peak: self.peak.max(kept) }
    }

    /// For `steps` steps that together cost `self`, and of which none keeps more than `largest`. The first snapshot
    /// may be smaller than the later ones.
    fn binomial(self, steps: u64, snapshots: u64, [first, later]: [u64; 2], largest: Cost) -> Cost {
        let snapshot = |state: u64| Cost::keeping(state.next_multiple_of(COUNT) + COUNT);
        let taken = snapshot(first).then(snapshot(later).times(snapshots - 1));
        let repeats = Scheme::Binomial { snapshots }.repeats(steps) as f64;
        let again = self.again + self.once * repeats / steps as f64;
        Cost { once: self.once, again, ..taken.then(largest).then(Cost::keeping(1)) }
    }
}

/// The costs of all programs of a tree.
pub(super) struct Estimate {
    pub programs: Vec<Cost>,
    pub words: u64,
    pub time: f64,
}

impl Estimate {
    pub fn root(&self) -> Cost {
        *self.programs.last().expect("there is a root")
    }

    /// The memory, and a little for each program's own peak: of two equal peaks, lowering one is progress.
    pub fn pressure(&self) -> f64 {
        self.words as f64 + self.programs.iter().map(|cost| (cost.peak as f64 + cost.kept as f64) / 1024.0).sum::<f64>()
    }
}

/// The memory for the arguments and results of a program's nodes.
pub fn transfer_words(program: &Program) -> usize {
    let words = |structure: &Structure| {
        let dense = structure.arguments + structure.results;
        dense
            + match structure.kind {
                Kind::Call { .. } => 0,
                // The state, and the arguments for trips that run again.
                Kind::Loop(Loop { state: state @ 1.., .. }) => state + structure.arguments,
                // One lane, out of at least a vector of them.
                _ => dense.div_ceil(LANES),
            }
    };
    program.structures.iter().map(words).max().unwrap_or(0)
}

impl Tree {
    /// The memory that no choice changes.
    pub fn fixed_words(&self, goal: Goal) -> u64 {
        let files = 1 + usize::from(goal.reverses);
        let own = self.programs.iter().map(|program| program.plane_words(1) * files + transfer_words(program));
        let borrowed = self.demands(goal).iter().flatten().map(|demand| demand.borrowed).max();
        (own.sum::<usize>() as u64).saturating_add(borrowed.unwrap_or(0))
    }

    pub(super) fn estimate(&self, choices: &Choices, fixed_words: u64, width: Width, goal: Goal) -> Estimate {
        let mut estimate =
            Estimate { programs: Vec::with_capacity(self.programs.len()), words: fixed_words, time: 0.0 };
        for (number, program) in self.programs.iter().enumerate() {
            let chosen = &choices.programs[number];
            let structures: Vec<Cost> = (0..program.structures.len())
                .map(|which| self.structure_cost(number, which, chosen.structures[which], &estimate.programs, goal))
                .collect();
            for choice in &chosen.structures {
                if let Choice::Within(words) = choice {
                    estimate.words = estimate.words.saturating_add(*words);
                }
            }
            estimate.programs.push(program_cost(program, chosen.scheme, &structures, goal));
        }
        let root = estimate.root();
        let stack = if goal.reverses { root.peak } else { 0 };
        let uncached =
            |&(words, cycles): &(u64, f64)| stack.saturating_sub(words / width.words(1) as u64) as f64 * cycles;
        estimate.words = estimate.words.saturating_add(stack);
        estimate.time = root.again + CACHES.iter().map(uncached).sum::<f64>();
        estimate
    }

    pub(super) fn structure_cost(
        &self,
        number: usize,
        which: usize,
        choice: Choice,
        programs: &[Cost],
        goal: Goal,
    ) -> Cost {
        let structure = &self.programs[number].structures[which];
        let copying = Cost { once: (structure.arguments + structure.results) as f64, ..Cost::default() };
        let body = self.bodies[number][which].as_ref().map(|body| programs[body.0]).unwrap_or_default();
        let arguments = structure.arguments as u64;
        copying.then(match (choice, &structure.kind) {
            (Choice::Split, _) => body,
            (Choice::Joint, _) => body.joint(arguments),
            (Choice::Loop(scheme), Kind::Loop(counts)) => {
                let (count, state) = (self.steps(number, which).1, counts.state as u64);
                let trips = match scheme {
                    Scheme::Store => body.times(count),
                    Scheme::Equidistant { span } => {
                        let earlier = (count - 1) / span;
                        body.times(span).joint(state).times(earlier).then(body.times(count - earlier * span))
                    }
                    Scheme::Binomial { snapshots } => body.times(count).binomial(count, snapshots, [state; 2], body),
                };
                trips.then(Cost::keeping(if scheme == Scheme::Store { 0 } else { arguments }))
            }
            (Choice::Loop(_), _) => unreachable!("only a loop has trips"),
            (Choice::Within(words), _) => {
                let demand = self.demands(goal)[number][which];
                // A guess: each halving of a rule's memory costs half a sweep.
                let squeeze = (demand.roomy.max(1) as f64 / words.max(1) as f64).log2() / 2.0;
                let once = structure.work as f64;
                Cost { once, again: once * (demand.repeats + squeeze), ..Cost::keeping(demand.kept) }
            }
        })
    }
}

fn block_cost(block: &Summary, structures: &[Cost], goal: Goal) -> Cost {
    let own = Cost {
        once: f64::from(block.cycles) + BLOCK_WORK as f64,
        ..Cost::keeping(block.frames[goal.keep() as usize].into())
    };
    let with_nodes = block.nodes.iter().fold(own, |cost, node| {
        let structure = structures[node.structure as usize];
        cost.then(if node.active { structure } else { Cost { once: structure.once, ..Cost::default() } })
    });
    with_nodes.then(Cost::keeping(u64::from(!block.nodes.is_empty())))
}

fn program_cost(program: &Program, scheme: Scheme, structures: &[Cost], goal: Goal) -> Cost {
    let (count, mut largest) = (program.blocks.len(), Cost::default());
    let total = program.summaries().enumerate().fold(Cost::default(), |total, (number, block)| {
        let cost = block_cost(block, structures, goal);
        (largest.kept, largest.peak) = (largest.kept.max(cost.kept), largest.peak.max(cost.peak));
        let recomputed = matches!(scheme, Scheme::Equidistant { .. }) && number + 1 < count;
        total.then(if recomputed { cost.joint(block.reads.into()) } else { cost })
    });
    match scheme {
        Scheme::Binomial { snapshots } => total.binomial(
            count as u64,
            snapshots,
            [program.inputs, program.slots()].map(|state| state as u64),
            largest,
        ),
        Scheme::Store | Scheme::Equidistant { .. } => total,
    }
}
