//! Spells a structure out as plain operations, for interpreters that need to see them all.

use super::{Interpreter, Kind, Operation, Program, Structure};
use crate::elemental::{MAX_ARITY, Op};
use crate::error::{Error, Result};

/// An interpreter whose values have numbers.
pub trait Unroller: Interpreter {
    /// Whether the condition of a `while` loop holds.
    fn holds(&mut self, program: &Program, site: u32, condition: &Self::Value) -> bool;

    /// Is called before each run of a body, and may refuse.
    fn enter(&mut self, body: &Program) -> Result<()>;
}

/// What the instruction that searches a table returns, by a select at each inner knot. `apply` is
/// given [`Op::LessEqual`] and [`Op::Select`].
pub fn select_interval<T: Clone>(
    knots: &[T],
    x: &T,
    rows: &[T],
    mut apply: impl FnMut(Op, [T; MAX_ARITY]) -> Result<T>,
) -> Result<Vec<T>> {
    let width = rows.len() / knots.len();
    let interval = |i: usize| knots[i..][..2].iter().chain(&rows[i * width..][..2 * width]).cloned();
    (1..knots.len() - 1).try_fold(interval(0).collect(), |found: Vec<T>, i| {
        let past = apply(Op::LessEqual, [knots[i].clone(), x.clone(), x.clone()])?;
        interval(i).zip(found).map(|(this, earlier)| apply(Op::Select, [past.clone(), this, earlier])).collect()
    })
}

struct Unrolling<'a, U> {
    unroller: &'a mut U,
    program: &'a Program,
    site: u32,
}

impl<U: Unroller> Unrolling<'_, U> {
    fn run(&mut self, body: &Program, inputs: &[&[U::Value]]) -> Result<Vec<U::Value>> {
        self.unroller.enter(body)?;
        body.walk(self.unroller, inputs.concat())
    }

    /// A body whose first input counts its runs.
    fn numbered(
        &mut self,
        body: &Program,
        number: u64,
        own: &[U::Value],
        shared: &[U::Value],
    ) -> Result<Vec<U::Value>> {
        let number = self.unroller.constant(number as f64);
        self.run(body, &[&[number], own, shared])
    }

    fn apply(&mut self, op: Op, operands: [U::Value; MAX_ARITY]) -> Result<U::Value> {
        self.unroller.apply(
            self.program,
            Operation { op, active: op.differentiable(), site: self.site, slot: None },
            operands,
        )
    }

    fn binary(&mut self, op: Op, a: &U::Value, b: &U::Value) -> Result<U::Value> {
        self.apply(op, [a.clone(), b.clone(), a.clone()])
    }

    fn constants(&mut self, numbers: &[f64]) -> Vec<U::Value> {
        numbers.iter().map(|&number| self.unroller.constant(number)).collect()
    }
}

/// The results, unless the structure is a solver or an external function. Sums run in plain order.
pub fn unroll<U: Unroller>(
    unroller: &mut U,
    program: &Program,
    structure: &Structure,
    site: u32,
    mut arguments: &[U::Value],
) -> Result<Option<Vec<U::Value>>> {
    let (bodies, mut this) = (&structure.bodies, Unrolling { unroller, program, site });
    let mut take = |count: usize| arguments.split_off(..count).expect("a valid structure has its arguments");
    let mut results = Vec::new();
    match structure.kind {
        Kind::Call { .. } | Kind::Regions {} => {
            for body in bodies {
                results.extend(this.run(body, &[take(body.inputs)])?);
            }
        }
        Kind::Loop(counts) => {
            let layout = counts.layout(&bodies[0]).expect("a valid loop fits its body");
            results = layout.unroll(
                &mut this,
                (&structure.data, arguments),
                |this, number| this.unroller.constant(number),
                |this, sum, term| this.binary(Op::Add, &sum, &term),
                |this, inputs| this.run(&bodies[0], &[&inputs]),
            )?;
        }
        Kind::While { limit } => {
            results = take(structure.results).to_vec();
            let captured = take(bodies[1].inputs - 1 - structure.results);
            for step in 0.. {
                let condition = this.run(&bodies[0], &[&results, arguments])?;
                if !this.unroller.holds(program, site, &condition[0]) {
                    break;
                }
                if step == limit {
                    let message = format!("a while loop did not end within its limit of {limit} iterations");
                    return Err(Error::solver(message).located(program.site(site)));
                }
                results = this.numbered(&bodies[1], step, &results, captured)?;
            }
        }
        Kind::Matmul { rows, inner, columns } => {
            let left = take(rows * inner);
            for (at, factor) in left.iter().enumerate() {
                let (row, k) = (at / inner, at % inner);
                for (column, other) in arguments[k * columns..][..columns].iter().enumerate() {
                    let (product, at) = (this.binary(Op::Mul, factor, other)?, row * columns + column);
                    if k == 0 {
                        results.push(product);
                    } else {
                        results[at] = this.binary(Op::Add, &results[at], &product)?;
                    }
                }
            }
        }
        Kind::Interval { .. } => {
            let knots = this.constants(&structure.data);
            results = select_interval(&knots, &arguments[0], &arguments[1..], |op, operands| this.apply(op, operands))?;
        }
        Kind::Solve { .. }
        | Kind::Tridiagonal { .. }
        | Kind::Root { .. }
        | Kind::Minimum { .. }
        | Kind::FixedPoint { .. }
        | Kind::External { .. } => return Ok(None),
    }
    Ok(Some(results))
}

/// Bounds the analyses that unroll a tape and hold the slopes of all its operations in memory.
pub struct Quota {
    used: u64,
    most: u64,
    /// What a larger tape is too large to do.
    purpose: &'static str,
}

impl Quota {
    /// Allows `most` operations.
    pub fn new(most: u64, purpose: &'static str) -> Quota {
        Quota { used: 0, most, purpose }
    }

    /// Counts one operation.
    #[inline]
    pub fn count(&mut self) {
        self.used += 1;
    }

    /// Refuses a body that would pass the limit. Entering counts, so that an empty loop ends too.
    pub fn enter(&mut self, body: &Program) -> Result<()> {
        self.count();
        let Quota { used, most, purpose } = *self;
        if used.saturating_add(body.work) <= most {
            return Ok(());
        }
        Err(Error::Invalid(format!("the tape is too large to {purpose}: unrolled, it has more than {most} operations")))
    }
}
