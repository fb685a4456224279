//! Chooses how each program, call and loop is reversed, so that all fits a memory budget.

mod checkpoint;
mod cost;
mod report;

pub(crate) use checkpoint::{Chain, Scheme};
pub(crate) use cost::{BLOCK_WORK, spare_values, transfer_words};
pub use report::{Plan, StructurePlan};

use advm_ir::derive::Keep;
use advm_ir::program::{Kind, Program, Reversal, Structure};
use advm_ir::{Error, Result};
use cost::Estimate;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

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

/// The words for each lane and plane that a program needs as the body of a rule.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Needs {
    /// Without and with a reverse sweep.
    pub least: [u64; 2],
    pub roomy: [u64; 2],
    /// When all is stored, and how much of that is the stack.
    pub repeatable: u64,
    pub repeatable_stack: u64,
}

impl Needs {
    pub fn of(program: &Arc<Program>, demand: Demands) -> Needs {
        *program.attachment(OnceLock::new).get_or_init(|| {
            let tree = Tree::new(program, demand);
            let words = |goal, budget| Search::new(&tree, Width::SCALAR, goal).run(budget).words;
            let goals = [false, true].map(|reverses| Goal::new(reverses, None));
            let stored = Search::new(&tree, Width::SCALAR, Goal::REPEATABLE).run(u64::MAX);
            Needs {
                least: goals.map(|goal| words(goal, 0)),
                roomy: goals.map(|goal| words(goal, DEFAULT_BUDGET / word_bytes(Width::SCALAR))),
                repeatable: stored.words,
                repeatable_stack: stored.stack as u64,
            }
        })
    }
}

/// A program and those that its calls and counted loops run, each after its own bodies.
pub(crate) struct Tree {
    pub programs: Vec<Arc<Program>>,
    /// By program and structure: the number of the body, unless a rule runs it.
    pub bodies: Vec<Vec<Option<usize>>>,
    demand: Demands,
    demands: [OnceLock<Vec<Vec<Demand>>>; 2],
}

impl Tree {
    pub fn new(root: &Arc<Program>, demand: Demands) -> Tree {
        let mut tree = Tree { programs: Vec::new(), bodies: Vec::new(), demand, demands: Default::default() };
        tree.add(root, &mut HashMap::new());
        tree
    }

    fn add(&mut self, program: &Arc<Program>, numbers: &mut HashMap<*const Program, usize>) -> usize {
        if let Some(&number) = numbers.get(&Arc::as_ptr(program)) {
            return number;
        }
        let structures = program.structures.iter();
        let bodies = structures
            .map(|structure| structure.kind.is_inline().then(|| self.add(&structure.bodies[0], numbers)))
            .collect();
        numbers.insert(Arc::as_ptr(program), self.programs.len());
        self.programs.push(program.clone());
        self.bodies.push(bodies);
        self.programs.len() - 1
    }

    #[inline]
    pub fn root(&self) -> &Arc<Program> {
        self.programs.last().expect("there is a root")
    }

    /// By program and structure.
    pub fn demands(&self, goal: Goal) -> &[Vec<Demand>] {
        self.demands[usize::from(goal.reverses)].get_or_init(|| {
            let of = |program: &Arc<Program>| {
                program.structures.iter().map(|structure| (self.demand)(structure, goal.reverses)).collect()
            };
            self.programs.iter().map(of).collect()
        })
    }

    pub fn plan(&self, width: Width, goal: Goal) -> Result<Choices> {
        let choices = Search::new(self, width, goal).run(goal.budget.unwrap_or(DEFAULT_BUDGET) / word_bytes(width));
        let minimum = choices.words.saturating_mul(word_bytes(width));
        match goal.budget {
            Some(budget) if budget < minimum => Err(Error::budget(budget, minimum)),
            _ => Ok(choices),
        }
    }

    pub fn least_bytes(&self, width: Width, goal: Goal) -> u64 {
        Search::new(self, width, goal).run(0).words.saturating_mul(word_bytes(width))
    }

    /// The options for a structure, fastest first.
    fn options(&self, number: usize, which: usize, goal: Goal, stored: &[u64]) -> Vec<Choice> {
        let structure = &self.programs[number].structures[which];
        let stores = goal.repeatable || !goal.reverses;
        match structure.kind {
            Kind::Call { reversal: Reversal::Split } => vec![Choice::Split],
            Kind::Call { .. } if stores => vec![Choice::Split],
            Kind::Call { reversal: Reversal::Joint } => vec![Choice::Joint],
            Kind::Call { .. } => vec![Choice::Split, Choice::Joint],
            Kind::Repeat { count } if stores || count < 2 => vec![Choice::Loop(Scheme::Store)],
            Kind::Repeat { count } => {
                // Snapshots and the frames of one span take the same room at the optimum.
                let trip = self.bodies[number][which].map_or(0, |body| stored[body]).max(1) as f64;
                let span = (count as f64 * (structure.results as f64).max(8.0) / trip).sqrt() as u64;
                schemes(count, span.clamp(1, count - 1)).map(Choice::Loop).collect()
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
