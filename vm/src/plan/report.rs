//! A plan, told to the user.

use super::cost::Estimate;
use super::{Choice, Choices, Goal, Scheme, Tree, Width, word_bytes};
use advm_ir::program::{Kind, Program, Structure};
use advm_ir::site::Site;
use serde::Serialize;

/// The call tree can be exponentially larger than the tape.
const MOST_STRUCTURES: usize = 1000;

/// How a tape will be run within its memory budget.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// How the top level is reversed, in words.
    pub strategy: String,
    /// The memory that the sweeps will use, without the tape itself.
    pub bytes: u64,
    /// The least budget that works.
    pub minimum_bytes: u64,
    /// The estimated forward work, with recomputation, as a multiple of one forward sweep.
    pub forward_sweeps: f64,
    /// The call tree, each structure before those inside it, up to a thousand entries.
    pub structures: Vec<StructurePlan>,
}

/// How one structure will be run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StructurePlan {
    /// 0 at the top level of the tape.
    pub depth: usize,
    /// The name of the function that recorded it.
    pub kind: String,
    /// Where it was recorded.
    pub site: Option<Site>,
    /// What was chosen, in words.
    pub strategy: String,
    /// Its peak memory.
    pub bytes: u64,
    /// The operations that one use runs forwards, with recomputation.
    pub operations: u64,
}

fn describe(scheme: Scheme, steps: u64, step: &str) -> String {
    match scheme {
        Scheme::Store => "store all".to_owned(),
        Scheme::Equidistant { span: 1 } => format!("recompute each of {steps} {step}s"),
        Scheme::Equidistant { span } => format!("equidistant: a snapshot every {span} of {steps} {step}s"),
        Scheme::Binomial { snapshots } => format!("binomial: {snapshots} snapshots for {steps} {step}s"),
    }
}

/// How a structure is reversed, in words.
fn strategy(kind: &Kind) -> &'static str {
    match kind {
        Kind::Call { .. } => "as planned",
        Kind::While { .. } => "online checkpointing",
        Kind::Loop(_) => "pathwise",
        Kind::Regions {} => "keep the local Jacobian",
        Kind::Matmul { .. } | Kind::External { .. } => "keep the arguments",
        Kind::Solve { .. } | Kind::Tridiagonal { .. } => "keep the factors",
        Kind::Root { .. } | Kind::Minimum { .. } => "implicit function theorem",
        Kind::FixedPoint { .. } => "reverse accumulation",
        Kind::Interval { .. } => "keep the interval",
    }
}

impl Tree {
    pub fn report(&self, width: Width, goal: Goal, choices: Choices) -> Plan {
        let planned = (width, goal, choices);
        let (width, goal, choices) = &planned;
        let estimate = self.estimate(choices, 0, *width, *goal);
        let (root, number) = (estimate.root(), self.programs.len() - 1);
        // To its user, a loop that was found is part of the top level.
        let (own, structures) = (&choices.programs[number], &self.root().structures);
        let found = own.structures.iter().enumerate().find_map(|(which, &choice)| match choice {
            Choice::Loop(scheme) if scheme != Scheme::Store && structures[which].is_found() => {
                Some(self.describe_loop(number, which, scheme))
            }
            _ => None,
        });
        let blocks = found.unwrap_or_else(|| describe(own.scheme, self.root().blocks.len() as u64, "block"));
        let mut plan = Plan {
            strategy: if goal.reverses { blocks } else { "forward only".to_owned() },
            bytes: choices.words.saturating_mul(word_bytes(*width)),
            minimum_bytes: self.least_words(*width, *goal).saturating_mul(word_bytes(*width)),
            forward_sweeps: 1.0 + if goal.reverses { root.again / root.once.max(1.0) } else { 0.0 },
            structures: Vec::new(),
        };
        self.list(&planned, number, 0, &estimate, &mut plan.structures);
        plan
    }

    fn describe_loop(&self, number: usize, which: usize, scheme: Scheme) -> String {
        let is_packed = matches!(&self.bodies[number][which], Some((_, Some(pack))) if pack.rows > 1);
        describe(scheme, self.steps(number, which).1, if is_packed { "pack" } else { "step" })
    }

    fn list(
        &self,
        planned: &(Width, Goal, Choices),
        number: usize,
        depth: usize,
        estimate: &Estimate,
        list: &mut Vec<StructurePlan>,
    ) {
        let ((width, goal, choices), program) = (planned, &self.programs[number]);
        for (which, structure) in program.structures.iter().enumerate().filter(|(_, own)| !own.is_found()) {
            if list.len() >= MOST_STRUCTURES {
                return;
            }
            let choice = choices.programs[number].structures[which];
            let cost = self.structure_cost(number, which, choice, &estimate.programs, *goal);
            let (strategy, words) = match (choice, &structure.kind) {
                (Choice::Within(words), kind) => (strategy(kind).to_owned(), words.saturating_add(cost.peak)),
                (Choice::Loop(scheme), _) => (self.describe_loop(number, which, scheme), cost.peak),
                (Choice::Joint, _) => ("joint".to_owned(), cost.peak),
                (Choice::Split, _) => ("split".to_owned(), cost.peak),
            };
            let operations = (structure.work as f64 * (1.0 + cost.again / cost.once.max(1.0))) as u64;
            let bytes = words.saturating_mul(word_bytes(*width));
            list.push(StructurePlan { strategy, bytes, operations, ..entry(program, structure, depth) });
            match self.bodies[number][which] {
                Some((body, _)) => self.list(planned, body, depth + 1, estimate, list),
                None => list_inside_rule(structure, depth + 1, list),
            }
        }
    }
}

fn entry(program: &Program, structure: &Structure, depth: usize) -> StructurePlan {
    StructurePlan {
        depth,
        kind: structure.kind.name().to_owned(),
        site: program.site(structure.site).cloned(),
        strategy: "planned within the memory of the structure above".to_owned(),
        bytes: 0,
        operations: structure.work,
    }
}

fn list_inside_rule(rule: &Structure, depth: usize, list: &mut Vec<StructurePlan>) {
    for body in &rule.bodies {
        for structure in body.structures.iter().filter(|structure| !structure.is_found()) {
            if list.len() >= MOST_STRUCTURES {
                return;
            }
            list.push(entry(body, structure, depth));
            list_inside_rule(structure, depth + 1, list);
        }
    }
}
