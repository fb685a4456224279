//! Random programs over an array of cells, and their meaning on any kind of number.

use crate::jet::Jet;
use advm::{Site, Var, frontend, select};
use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Neg, Sub};

pub const CELLS: usize = 61;
pub const PARAMETERS: usize = 2;
/// Keeps steps away from ties, where rounding would decide the side.
const OFFSET: f64 = 0.123_456_7;

/// A cell as a function of a loop counter.
#[derive(Clone, Copy, Debug)]
pub enum Index {
    Strided(usize, isize),
    Gathered(usize),
}

impl Index {
    pub fn at(self, i: usize) -> usize {
        match self {
            Index::Strided(base, stride) => (base as isize + stride * i as isize).rem_euclid(CELLS as isize) as usize,
            Index::Gathered(base) => (base + i * i * i) % CELLS,
        }
    }
}

#[derive(Clone, Copy, Debug)]
#[rustfmt::skip]
pub enum Operator {
    Add, Sub, Mul, Div, MulAdd, Neg, Square, Sqrt, Exp, Ln, Sin, Cos, Tanh, Atan, Pow, Abs, Floor,
    Min, Max, Select,
    /// A plain `if`, which leaves a guard.
    Branch,
}

#[derive(Clone, Debug)]
pub enum Expression {
    Cell(Index),
    Constant(f64),
    /// A constant that differs in each trip of the loop.
    Datum,
    /// An operator, the line that it claims to stand on, and operands, of which it uses the first.
    Apply(Operator, u32, Vec<Expression>),
}

#[derive(Clone, Debug)]
pub enum Statement {
    /// `for i in 0..count { cells[target(i)] = expression(i) }`
    Assign(usize, Index, Expression),
    /// A plain loop round other statements.
    Loop(usize, Vec<Statement>),
    Structure(super::structure::Structure),
}

#[derive(Clone, Debug)]
pub struct Program {
    /// The last input is never used, unless it is the only one.
    pub inputs: usize,
    pub body: Vec<Statement>,
    pub outputs: Vec<usize>,
}

pub trait Number:
    Copy
    + From<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
{
    fn apply(operator: Operator, operands: [Self; 3]) -> Self;
    fn is_below(self, other: Self) -> bool;
    fn choose(a: Self, b: Self, if_below: Self, otherwise: Self) -> Self;
    fn claim_line(_line: u32) {}
}

/// The same source on both number types. Every operator is smooth enough on the whole line.
macro_rules! apply {
    () => {
        fn apply(operator: Operator, [a, b, c]: [Self; 3]) -> Self {
            match operator {
                Operator::Add => a + b,
                Operator::Sub => a - b,
                Operator::Mul => a * b,
                Operator::Div => a / (b * b + 1.0),
                Operator::MulAdd => a.mul_add(b, c),
                Operator::Neg => -a,
                Operator::Square => a * a,
                Operator::Sqrt => (a * a + 0.5).sqrt(),
                Operator::Exp => (-(a * a)).exp(),
                Operator::Ln => (a * a + 0.5).ln(),
                Operator::Sin => a.sin(),
                Operator::Cos => a.cos(),
                Operator::Tanh => a.tanh(),
                Operator::Atan => a.atan(),
                Operator::Pow => (a.cos() + 1.5).powf(b.sin()),
                Operator::Abs => a.abs(),
                Operator::Floor => (a + OFFSET).floor(),
                Operator::Min => a.min(b),
                Operator::Max => a.max(b),
                Operator::Select => Self::choose(a, b + OFFSET, c, a),
                Operator::Branch if a.is_below(b + OFFSET) => c,
                Operator::Branch => a,
            }
        }
    };
}

impl Number for Var {
    apply!();

    fn is_below(self, other: Var) -> bool {
        self < other
    }

    fn choose(a: Var, b: Var, if_below: Var, otherwise: Var) -> Var {
        select(a.less(b), if_below, otherwise)
    }

    fn claim_line(line: u32) {
        frontend::set_site((line > 0).then(|| Site::new("random", line, 1)).as_ref());
    }
}

thread_local! {
    /// The outcome of each branch that the reference took.
    pub static PATH: RefCell<Vec<bool>> = const { RefCell::new(Vec::new()) };
}

impl Number for Jet {
    apply!();

    fn is_below(self, other: Jet) -> bool {
        PATH.with_borrow_mut(|path| path.push(self.value < other.value));
        self.value < other.value
    }

    fn choose(a: Jet, b: Jet, if_below: Jet, otherwise: Jet) -> Jet {
        let mut chosen = if a.value < b.value { if_below } else { otherwise };
        chosen.peak = chosen.peak.max(a.peak).max(b.peak);
        chosen
    }
}

/// Gives the results of a structure from the cells before it.
pub type Expansion<N> = fn(&super::structure::Structure, &[N]) -> Vec<N>;

impl Expression {
    fn value<N: Number>(&self, cells: &[N], i: usize) -> N {
        match self {
            Expression::Cell(index) => cells[index.at(i)],
            Expression::Constant(value) => N::from(*value),
            Expression::Datum => N::from((i as f64).cos()),
            Expression::Apply(operator, line, operands) => {
                let operand = |k: usize| operands.get(k).map_or(cells[k], |e| e.value(cells, i));
                let operands = [0, 1, 2].map(operand);
                N::claim_line(*line);
                N::apply(*operator, operands)
            }
        }
    }
}

pub fn execute<N: Number>(body: &[Statement], cells: &mut [N], expand: Expansion<N>) {
    for statement in body {
        match statement {
            Statement::Assign(count, target, expression) => {
                (0..*count).for_each(|i| cells[target.at(i)] = expression.value(cells, i));
            }
            Statement::Loop(count, body) => (0..*count).for_each(|_| execute(body, cells, expand)),
            Statement::Structure(structure) => structure.store(&expand(structure, cells), cells),
        }
    }
}

impl Program {
    /// The chosen cells, then a weighted sum of all cells so that little of the program is dead.
    pub fn run<N: Number>(&self, x: &[N], parameters: &[N], expand: Expansion<N>) -> Vec<N> {
        let used = &x[..(self.inputs - 1).max(1)];
        let mut cells: Vec<N> = used.iter().copied().cycle().take(CELLS - PARAMETERS - 1).collect();
        cells.extend(parameters.iter().copied().chain([N::from(0.75)]));
        execute(&self.body, &mut cells, expand);
        N::claim_line(0);
        let mut outputs: Vec<N> = self.outputs.iter().map(|&cell| cells[cell]).collect();
        if outputs.len() % 4 != 1 {
            let terms = cells.iter().zip(1..).map(|(&cell, k)| cell * N::from(f64::from(k).sin() / 8.0));
            outputs.push(terms.fold(N::from(0.0), Add::add));
        }
        outputs
    }
}
