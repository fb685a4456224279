//! Chooses how each program, call and loop is reversed, so that all fits a memory budget.

mod checkpoint;
mod cost;
mod report;
mod tree;

pub(crate) use checkpoint::{Chain, Scheme};
pub(crate) use cost::{BLOCK_WORK, transfer_words};
pub use report::{Plan, StructurePlan};
pub(crate) use tree::{Needs, Style, Tree, is_inline};

use advm_ir::derive::Keep;
use advm_ir::program::{Kind, Reversal, Structure};
use cost::Estimate;

/// The budget when none is set. A tape that cannot run within it gets the least that it needs.
pub const DEFAULT_BUDGET: u64 = 1 << 30;
/// Bounds the time of planning: past it, neighbouring decisions are taken together.
const SEARCH_EFFORT: usize = 1 << 22;
/// Up to this many decisions, the search also tries changing two at once.
const PAIRED_DECISIONS: usize = 16;

/// How many numbers stand for one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Width {
    /// The points that run side by side: 1, or a multiple of a vector.
    pub lanes: usize,
    /// 1, or 2 for dual numbers.
    pub planes: usize,
}

impl Width {
    pub const SCALAR: Width = Width { lanes: 1, planes: 1 };

    #[inline]
    pub fn words(self, values: usize) -> usize {
        values * self.lanes * self.planes
    }
}

/// The memory of a rule, in words for each plane.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// Its memo, at most.
    pub kept: u64,
    /// Its own memory, when that is scarce and when it is not.
    pub least: u64,
    pub roomy: u64,
    /// Of the spare stacks, which rules share.
    pub borrowed: u64,
    /// The forward sweeps that its reverse sweep adds.
    pub repeats: f64,
}

impl Demand {
    pub fn fixed(kept: usize, words: u64) -> Demand {
        Demand { kept: kept as u64, least: words, roomy: words, ..Demand::default() }
    }
}

/// The demand of a structure, without or with a reverse sweep.
pub(crate) type Demands = fn(&Structure, bool) -> Demand;

/// What a plan must allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Goal {
    pub reverses: bool,
    /// Many reverse sweeps may follow one forward sweep, so all is stored.
    pub repeatable: bool,
    /// In bytes.
    pub budget: Option<u64>,
}

impl Goal {
    pub const REPEATABLE: Goal = Goal { reverses: true, repeatable: true, budget: None };

    pub fn new(reverses: bool, budget: Option<u64>) -> Goal {
        Goal { reverses, repeatable: false, budget }
    }

    /// What the frames hold.
    #[inline]
    pub fn keep(self) -> Keep {
        if self.repeatable { Keep::Slopes } else { Keep::Values }
    }

    /// A budget in words for each lane and plane.
    pub fn within(self, words: u64, width: Width) -> Goal {
        Goal { budget: Some(words.saturating_mul(word_bytes(width))), ..self }
    }
}

pub(crate) fn word_bytes(width: Width) -> u64 {
    width.words(size_of::<f64>()) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Choice {
    Split,
    Joint,
    Loop(Scheme),
    /// The words that a rule may use.
    Within(u64),
}

#[derive(Clone, Debug)]
pub(crate) struct ProgramChoices {
    /// For the blocks.
    pub scheme: Scheme,
    pub structures: Vec<Choice>,
}

#[derive(Clone, Debug)]
pub(crate) struct Choices {
    pub programs: Vec<ProgramChoices>,
    pub words: u64,
    pub stack: usize,
    pub work: u64,
}

impl Tree {
    /// The options for a structure, fastest first.
    fn options(&self, number: usize, which: usize, goal: Goal, stored: &[u64]) -> Vec<Choice> {
        let structure = &self.programs[number].structures[which];
        let stores = goal.repeatable || !goal.reverses;
        match structure.kind {
            Kind::Call { reversal: Reversal::Split } => vec![Choice::Split],
            Kind::Call { .. } if stores => vec![Choice::Split],
            Kind::Call { reversal: Reversal::Joint } => vec![Choice::Joint],
            Kind::Call { .. } => vec![Choice::Split, Choice::Joint],
            Kind::Loop(counts) if self.bodies[number][which].is_some() => {
                let (body, steps) = self.steps(number, which);
                if stores || steps < 2 {
                    return vec![Choice::Loop(Scheme::Store)];
                }
                // Snapshots and the frames of one span take the same room at the optimum.
                let span = (steps as f64 * (counts.state as f64).max(8.0) / stored[body].max(1) as f64).sqrt() as u64;
                // With next to no snapshots the time is quadratic, which plain code should not pay to save a few words.
                let fewest = if structure.is_found() { (1 << 10) / (counts.state as u64 + 16) } else { 0 };
                let fewest = fewest.min(steps.ilog2().into());
                let is_offered =
                    |scheme: &Scheme| !matches!(*scheme, Scheme::Binomial { snapshots } if snapshots < fewest);
                schemes(steps, span.clamp(1, steps - 1)).filter(is_offered).map(Choice::Loop).collect()
            }
            _ => {
                let Demand { least, roomy, .. } = self.demands(goal)[number][which];
                let halved = |&words: &u64| (words > least).then(|| (words / 2).max(least));
                std::iter::successors(Some(roomy.max(least)), halved).map(Choice::Within).collect()
            }
        }
    }
}

fn schemes(steps: u64, span: u64) -> impl Iterator<Item = Scheme> {
    let fewer = |&snapshots: &u64| (snapshots > 1).then(|| snapshots - (snapshots / 4).max(1));
    let binomial =
        std::iter::successors(Some((steps - 1).min(1 << 20)), fewer).map(|snapshots| Scheme::Binomial { snapshots });
    [Scheme::Store, Scheme::Equidistant { span }].into_iter().chain(binomial)
}

struct Decision {
    program: usize,
    /// `None` for the program's blocks.
    structure: Option<usize>,
    options: Vec<Choice>,
}

/// The greedy search of Hascoët and Dauvergne: from the fastest reversal, take the change that buys
/// memory at the lowest price in time until the budget holds; then buy time back while it holds.
struct Search<'a> {
    tree: &'a Tree,
    width: Width,
    goal: Goal,
    fixed_words: u64,
    choices: Choices,
    groups: Vec<Vec<Decision>>,
    /// The option that each group takes.
    taken: Vec<usize>,
}

impl<'a> Search<'a> {
    fn new(tree: &'a Tree, width: Width, goal: Goal) -> Search<'a> {
        let (mut decisions, mut programs, mut stored, mut size) = (Vec::new(), Vec::new(), Vec::new(), 1);
        for (number, program) in tree.programs.iter().enumerate() {
            let mut structures = Vec::new();
            for which in 0..program.structures.len() {
                let options = tree.options(number, which, goal, &stored);
                structures.push(options[0]);
                decisions.push(Decision { program: number, structure: Some(which), options });
            }
            if goal.reverses && !goal.repeatable && program.blocks.len() > 1 {
                let options = schemes(program.blocks.len() as u64, 1).map(Choice::Loop).collect();
                decisions.push(Decision { program: number, structure: None, options });
            }
            programs.push(ProgramChoices { scheme: Scheme::Store, structures });
            stored.push(
                program
                    .summaries()
                    .map(|block| u64::from(block.frames[goal.keep() as usize]))
                    .sum::<u64>()
                    .max(program.work / 2),
            );
            size += program.structures.len() + program.summaries().map(|block| 1 + block.nodes.len()).sum::<usize>();
        }
        decisions.retain(|decision| decision.options.len() > 1);
        let group_len = decisions.len().div_ceil((SEARCH_EFFORT / size).isqrt().clamp(2, 64));
        let mut groups = Vec::new();
        while !decisions.is_empty() {
            groups.push(decisions.split_off(decisions.len().saturating_sub(group_len)));
        }
        let choices = Choices { programs, words: 0, stack: 0, work: 0 };
        Search { tree, width, goal, fixed_words: tree.fixed_words(goal), choices, taken: vec![0; groups.len()], groups }
    }

    fn take(&mut self, group: usize, option: usize) {
        self.taken[group] = option;
        for decision in &self.groups[group] {
            let chosen = &mut self.choices.programs[decision.program];
            match (decision.structure, decision.options[option.min(decision.options.len() - 1)]) {
                (Some(which), choice) => chosen.structures[which] = choice,
                (None, Choice::Loop(scheme)) => chosen.scheme = scheme,
                (None, _) => unreachable!("blocks are a chain"),
            }
        }
    }

    fn take_all(&mut self, options: &[usize]) {
        options.iter().enumerate().for_each(|(group, &option)| self.take(group, option));
    }

    fn estimate(&self) -> Estimate {
        self.tree.estimate(&self.choices, self.fixed_words, self.width, self.goal)
    }

    fn option_count(&self, group: usize) -> usize {
        self.groups[group].iter().map(|decision| decision.options.len()).max().unwrap_or(1)
    }

    /// Of the changes to one group from `first` on, the one with the lowest price.
    fn cheapest(&mut self, first: usize, price: &impl Fn(&Estimate) -> Option<f64>) -> Option<(f64, Vec<usize>)> {
        let mut best: Option<(f64, Vec<usize>)> = None;
        for group in first..self.groups.len() {
            let current = self.taken[group];
            for option in (0..self.option_count(group)).filter(|&option| option != current) {
                self.take(group, option);
                if let Some(price) =
                    price(&self.estimate()).filter(|price| best.as_ref().is_none_or(|best| *price < best.0))
                {
                    best = Some((price, self.taken.clone()));
                }
            }
            self.take(group, current);
        }
        best
    }

    /// The same for a change to two groups, of which the first has just two options.
    fn cheapest_pair(&mut self, price: &impl Fn(&Estimate) -> Option<f64>) -> Option<(f64, Vec<usize>)> {
        let toggles: Vec<usize> = (0..self.groups.len()).filter(|&group| self.option_count(group) == 2).collect();
        let pairs = toggles.iter().filter(|_| toggles.len() <= PAIRED_DECISIONS).filter_map(|&group| {
            self.take(group, 1 - self.taken[group]);
            let best = self.cheapest(group + 1, price);
            self.take(group, 1 - self.taken[group]);
            best
        });
        pairs.min_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// Lowers the memory until it fits or cannot be lowered, and notes the least that it met.
    fn shrink(&mut self, budget: u64, least: &mut (u64, Vec<usize>)) {
        loop {
            let now = self.estimate();
            if now.words < least.0 {
                *least = (now.words, self.taken.clone());
            }
            if least.0 <= budget {
                return;
            }
            let price = |next: &Estimate| {
                let saved = now.pressure() - next.pressure();
                (saved > 0.0).then(|| (next.root().again - now.root().again) / saved)
            };
            let Some((_, options)) = self.cheapest(0, &price).or_else(|| self.cheapest_pair(&price)) else { return };
            self.take_all(&options);
        }
    }

    /// The fastest choices found within `budget` words, or else the smallest.
    fn run(mut self, budget: u64) -> Choices {
        let mut least = (u64::MAX, self.taken.clone());
        self.shrink(budget, &mut least);
        if least.0 > budget {
            self.take_all(&(0..self.groups.len()).map(|group| self.option_count(group) - 1).collect::<Vec<_>>());
            self.shrink(budget, &mut least);
        }
        self.take_all(&least.1);
        let mut now = self.estimate();
        while now.words <= budget && (now.time > now.root().again || self.taken.iter().any(|&option| option > 0)) {
            let price = |next: &Estimate| (next.words <= budget && next.time < now.time).then_some(next.time);
            let Some((_, options)) = self.cheapest(0, &price).or_else(|| self.cheapest_pair(&price)) else { break };
            self.take_all(&options);
            now = self.estimate();
        }
        let root = now.root();
        let sweeps = if self.goal.reverses { 2.0 + root.again / root.once.max(1.0) } else { 1.0 };
        let work = (self.tree.root().work as f64 * sweeps) as u64;
        let stack = usize::try_from(root.peak).unwrap_or(usize::MAX).min(usize::MAX >> 16);
        Choices { words: now.words, stack, work, ..self.choices }
    }
}

#[cfg(test)]
mod tests;
