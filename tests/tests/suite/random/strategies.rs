//! How programs, points and settings are drawn.

use super::program::{CELLS, Expression, Index, Operator, Program, Statement};
use super::structure::{Kind, Structure};
use advm::{InstructionSet, Recorder, Reversal, Schedule};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

/// Mostly near the first cells, so that statements feed each other.
fn cell() -> impl Strategy<Value = usize> + Clone {
    prop_oneof![0..6usize, 0..CELLS]
}

fn index() -> impl Strategy<Value = Index> + Clone {
    let stride = select(&[0, 1, 1, 1, 1, -1, 2, 3][..]);
    prop_oneof![
        7 => (cell(), stride).prop_map(|(base, stride)| Index::Strided(base, stride)),
        1 => cell().prop_map(Index::Gathered),
    ]
}

fn expression(branches: bool) -> impl Strategy<Value = Expression> + Clone {
    use Operator::*;
    let leaf = prop_oneof![
        8 => index().prop_map(Expression::Cell),
        1 => select(&[0.0, 1.0, -1.0, 0.5, 2.0, -0.3][..]).prop_map(Expression::Constant),
        1 => Just(Expression::Datum),
    ];
    let mut operators = [Add, Sub, Mul].repeat(5);
    operators.extend([Div, MulAdd, Neg, Square, Sqrt, Exp, Ln, Sin, Cos, Tanh, Atan, Pow]);
    operators.extend([Abs, Floor, Min, Max, Select]);
    operators.extend(branches.then_some(Branch));
    let tree = leaf.prop_recursive(3, 16, 2, move |operand| {
        (select(operators.clone()), 0..30u32, vec(operand, 2..=3))
            .prop_map(|(operator, line, operands)| Expression::Apply(operator, line, operands))
    });
    tree.boxed()
}

fn assignment(branches: bool, longest: usize) -> BoxedStrategy<Statement> {
    let count = prop_oneof![1 => 1..4usize, 3 => 1..longest];
    // The cell that is added: none, the target itself, or the one written a few trips ago.
    let lag = option::weighted(0.4, 0..10usize);
    (count, index(), expression(branches), lag)
        .prop_map(|(count, target, expression, lag)| match (lag, target) {
            (Some(lag), Index::Strided(base, stride)) => {
                let earlier = Index::Strided(base + CELLS - lag * stride.unsigned_abs(), stride);
                let terms = vec![Expression::Cell(earlier), expression];
                Statement::Assign(count, target, Expression::Apply(Operator::Add, 30, terms))
            }
            _ => Statement::Assign(count, target, expression),
        })
        .boxed()
}

fn program(statement: impl Strategy<Value = Statement>, most: usize) -> impl Strategy<Value = Program> {
    (prop_oneof![1..5usize, 1..40usize], vec(statement, 1..=most), vec(cell(), 0..12))
        .prop_map(|(inputs, body, outputs)| Program { inputs, body, outputs })
}

pub fn flat_program(branches: bool) -> impl Strategy<Value = Program> {
    let inner = vec(assignment(branches, 40), 1..4);
    let statement = prop_oneof![
        6 => assignment(branches, 70),
        1 => assignment(branches, 700),
        2 => (2..7usize, inner).prop_map(|(count, body)| Statement::Loop(count, body)),
    ];
    program(statement, 6)
}

pub fn structured_program() -> impl Strategy<Value = Program> {
    let nest = |inner: BoxedStrategy<Statement>, most: usize| {
        let kind = prop_oneof![
            (0..most).prop_map(Kind::Repeat),
            Just(Kind::While),
            (0..most).prop_map(Kind::Sum),
            (0..most).prop_map(Kind::Collect),
            select(&[Reversal::Auto, Reversal::Split, Reversal::Joint][..]).prop_map(Kind::Call),
            Just(Kind::Preaccumulate),
            (0..4usize).prop_map(Kind::PreaccumulateEach),
        ];
        let structure = (kind, 0..4usize, 1..10usize, vec(inner, 0..3)).prop_map(|(kind, base, width, body)| {
            Statement::Structure(Structure { kind, window: Index::Strided(base, 1), width, body })
        });
        prop_oneof![2 => assignment(false, 12), 3 => structure].boxed()
    };
    program(nest(nest(nest(assignment(false, 12), 4), 11), 20), 3)
}

/// Everything that must not change a result.
#[derive(Clone, Debug)]
pub struct Settings {
    pub schedule: Schedule,
    pub ring: Option<usize>,
    pub window: Option<usize>,
    pub block: Option<usize>,
    pub spill_after: Option<usize>,
    pub instruction_set: InstructionSet,
    pub threads: usize,
    /// Bytes above the least budget.
    pub slack: Option<u64>,
}

impl Settings {
    pub fn recorder(&self) -> Recorder {
        let recorder = Recorder::new().schedule(self.schedule);
        let recorder = self.ring.into_iter().fold(recorder, Recorder::ring);
        let recorder = self.window.into_iter().fold(recorder, Recorder::window);
        let recorder = self.block.into_iter().fold(recorder, Recorder::block);
        self.spill_after.into_iter().fold(recorder, Recorder::spill_after)
    }
}

pub fn settings() -> impl Strategy<Value = Settings> {
    let small = || option::of(prop_oneof![1..10usize, 1..400usize]);
    let schedule = select(&[Schedule::Fast, Schedule::Fast, Schedule::Compact][..]);
    let slack = option::of(prop_oneof![Just(0), 0..2000u64, 0..100_000u64]);
    let machine = (select(InstructionSet::supported()), 1..4usize, slack);
    (schedule, small(), small(), small(), small(), machine).prop_map(
        |(schedule, ring, window, block, spill_after, (instruction_set, threads, slack))| Settings {
            schedule,
            ring,
            window,
            block,
            spill_after,
            instruction_set,
            threads,
            slack,
        },
    )
}
