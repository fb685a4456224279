//! The programs that one engine runs on its stack.

use super::{Choice, Choices, DEFAULT_BUDGET, Demand, Demands, Goal, Scheme, Search, Width, word_bytes};
use crate::build::Pack;
use advm_ir::program::{Kind, Program, Structure};
use advm_ir::{Error, Result};
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

const SPARE_BYTES: u64 = 1 << 16;

/// The number of a body and, for a loop, the pack that is that body.
type Body = (usize, Option<Pack>);

/// How a tree runs its loops.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Style {
    /// Loops that were found keep their frames, also where their trips are independent.
    stores: bool,
    /// One trip at a time, for when memory is too scarce for a pack.
    is_narrow: bool,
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
            let tree = Tree::new(program, demand, Style::default());
            let goals = [false, true].map(|reverses| Goal::new(reverses, None));
            let search = |goal, budget| tree.search(Width::SCALAR, goal, false, budget).1;
            let stored = search(Goal::REPEATABLE, u64::MAX);
            Needs {
                least: goals.map(|goal| tree.least_words(Width::SCALAR, goal)),
                roomy: goals.map(|goal| search(goal, DEFAULT_BUDGET / word_bytes(Width::SCALAR)).words),
                repeatable: stored.words,
                repeatable_stack: stored.stack as u64,
            }
        })
    }
}

/// A program and those that its calls and loops run, each after its own bodies.
pub(crate) struct Tree {
    pub programs: Vec<Arc<Program>>,
    /// By program and structure, unless a rule runs it.
    pub bodies: Vec<Vec<Option<Body>>>,
    style: Style,
    has_loops: bool,
    demand: Demands,
    demands: [OnceLock<Vec<Vec<Demand>>>; 2],
}

/// Whether a structure runs in its caller's lanes and on its stack. The rest have a rule.
pub(crate) fn is_inline(structure: &Structure) -> bool {
    match structure.kind {
        Kind::Loop(counts) => counts.state > 0,
        ref kind => matches!(kind, Kind::Call { .. }),
    }
}

impl Tree {
    pub fn new(root: &Arc<Program>, demand: Demands, style: Style) -> Tree {
        let mut tree = Tree {
            programs: Vec::new(),
            bodies: Vec::new(),
            style,
            has_loops: false,
            demand,
            demands: Default::default(),
        };
        tree.add(root, &mut HashMap::new());
        tree
    }

    fn add(&mut self, program: &Arc<Program>, numbers: &mut HashMap<*const Program, usize>) -> usize {
        if let Some(&number) = numbers.get(&Arc::as_ptr(program)) {
            return number;
        }
        let mut add_body = |structure: &Structure| {
            self.has_loops |= structure.layout().is_some();
            let body = structure
                .bodies
                .first()
                .filter(|_| is_inline(structure) || (self.style.stores && structure.is_found()))?;
            let pack = structure.layout().map(|layout| {
                let quick = || Pack::wide(body, None, layout).or_else(|| Pack::joined(body, layout));
                (!self.style.is_narrow).then(quick).flatten().unwrap_or_else(|| Pack::single(body, layout))
            });
            Some((self.add(pack.as_ref().map_or(body, |pack| &pack.program), numbers), pack))
        };
        let bodies = program.structures.iter().map(&mut add_body).collect();
        numbers.insert(Arc::as_ptr(program), self.programs.len());
        self.programs.push(program.clone());
        self.bodies.push(bodies);
        self.programs.len() - 1
    }

    #[inline]
    pub fn root(&self) -> &Arc<Program> {
        self.programs.last().expect("there is a root")
    }

    /// For a loop that has no rule: the number of its pack, and how often that runs.
    pub fn steps(&self, number: usize, which: usize) -> (usize, u64) {
        match (&self.bodies[number][which], &self.programs[number].structures[which].kind) {
            (Some((body, Some(pack))), Kind::Loop(counts)) => (*body, counts.trips.div_ceil(pack.rows as u64)),
            _ => unreachable!("only a loop has trips"),
        }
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

    /// The choices are for the tree that is returned, or else for this one.
    fn search(&self, width: Width, goal: Goal, is_narrow: bool, budget: u64) -> (Option<Tree>, Choices) {
        let style = Style { stores: goal.repeatable, is_narrow };
        let other = (self.has_loops && style != self.style).then(|| Tree::new(self.root(), self.demand, style));
        let choices = Search::new(other.as_ref().unwrap_or(self), width, goal).run(budget);
        (other, choices)
    }

    pub fn plan(&self, width: Width, goal: Goal) -> Result<(Option<Tree>, Choices)> {
        let words = goal.budget.unwrap_or(DEFAULT_BUDGET) / word_bytes(width);
        let mut plan = self.search(width, goal, false, words);
        // Snapshots can fill any budget, so they leave some of it for the VM's own records.
        let roomy = words - (words / 8).min(SPARE_BYTES / word_bytes(width));
        let takes_snapshots = |choice: &Choice| matches!(choice, Choice::Loop(scheme) if *scheme != Scheme::Store);
        if (roomy + 1..=words).contains(&plan.1.words)
            && plan.1.programs.iter().any(|own| own.structures.iter().any(takes_snapshots))
        {
            plan =
                Some(self.search(width, goal, false, roomy)).filter(|tighter| tighter.1.words <= roomy).unwrap_or(plan);
        }
        if plan.1.words > words && self.has_loops {
            let narrow = self.search(width, goal, true, words);
            plan = if narrow.1.words < plan.1.words { narrow } else { plan };
        }
        let minimum = plan.1.words.saturating_mul(word_bytes(width));
        match goal.budget {
            Some(budget) if budget < minimum => Err(Error::budget(budget, minimum)),
            _ => Ok(plan),
        }
    }

    pub(super) fn least_words(&self, width: Width, goal: Goal) -> u64 {
        let words = |is_narrow| self.search(width, goal, is_narrow, 0).1.words;
        if self.has_loops { words(false).min(words(true)) } else { words(false) }
    }
}
