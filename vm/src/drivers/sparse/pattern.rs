//! Sparsity patterns that hold at every point, by following which inputs each value depends on.

use super::set::{Set, Sorted};
use crate::tape::Tape;
use advm_ir::elemental::{Elemental, MAX_ARITY, Op, Scalar};
use advm_ir::program::{Interpreter, Kind, Layout, Loop, Operation, Program, Structure};
use advm_ir::{Error, Result};
use std::collections::HashMap;
use std::ops::{Add, Div, Mul, Neg, Sub};

/// A pattern with more entries than this is not sparse, and would exhaust memory.
const MOST_ENTRIES: usize = 1 << 28;

/// Compressed rows, each in rising order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    pub columns: usize,
    pub row_starts: Vec<usize>,
    pub indices: Vec<usize>,
}

fn too_dense() -> Error {
    Error::Invalid(format!("the matrix is not sparse: it has more than {MOST_ENTRIES} entries"))
}

fn pattern<R: AsRef<[u32]>>(columns: usize, rows: impl Iterator<Item = R>) -> Result<Pattern> {
    let mut pattern = Pattern { columns, row_starts: vec![0], indices: Vec::new() };
    for row in rows {
        if pattern.indices.len() + row.as_ref().len() > MOST_ENTRIES {
            return Err(too_dense());
        }
        pattern.indices.extend(row.as_ref().iter().map(|&column| column as usize));
        pattern.row_starts.push(pattern.indices.len());
    }
    Ok(pattern)
}

pub(crate) fn jacobian_pattern(tape: &Tape) -> Result<Pattern> {
    pattern(tape.inputs().len(), Dependence::default().run(tape)?.iter().map(Set::sorted))
}

/// Of any weighted sum of the outputs, with both triangles.
pub(crate) fn hessian_pattern(tape: &Tape) -> Result<Pattern> {
    let curvatures = Op::ALL.iter().map(|&op| curvature(op)).collect();
    let mut dependence =
        Dependence { rows: vec![Row::default(); tape.inputs().len()], curvatures, ..Dependence::default() };
    dependence.run(tape)?;
    pattern(
        tape.inputs().len(),
        dependence.rows.into_iter().map(|mut row| {
            row.tidy();
            row.columns
        }),
    )
}

/// A bit for each operand that a number depends on differentiably.
#[derive(Clone, Copy)]
struct Operands(u8);

impl Scalar for Operands {
    fn constant(_: f64) -> Operands {
        Operands(0)
    }

    fn apply<E: Elemental>(operands: [Operands; MAX_ARITY]) -> Operands {
        Operands(
            (0..MAX_ARITY).filter(|k| E::OP.differentiable() >> k & 1 != 0).fold(0, |bits, k| bits | operands[k].0),
        )
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident),*) => {$(
        impl $operator for Operands {
            type Output = Operands;
            #[allow(clippy::suspicious_arithmetic_impl)]
            fn $method(self, other: Operands) -> Operands {
                Operands(self.0 | other.0)
            }
        }
    )*};
}
operators!(Add add, Sub sub, Mul mul, Div div);

impl Neg for Operands {
    type Output = Operands;

    fn neg(self) -> Operands {
        self
    }
}

/// For each operand, those that its slope depends on.
fn curvature(op: Op) -> [u8; MAX_ARITY] {
    let operands = [1, 2, 4].map(Operands);
    std::array::from_fn(|k| op.slope(k, operands, Operands(op.differentiable())).number(k, operands).0)
}

#[derive(Clone, Default)]
struct Row {
    columns: Vec<u32>,
    /// Its length when it last had no repeats.
    tidied: usize,
}

impl Row {
    fn tidy(&mut self) {
        self.columns.sort();
        self.columns.dedup();
        self.tidied = self.columns.len();
    }
}

#[derive(Default)]
struct Dependence {
    /// Of the Hessian. Empty for a Jacobian.
    rows: Vec<Row>,
    entries: usize,
    /// By opcode.
    curvatures: Vec<[u8; MAX_ARITY]>,
    /// Large pairs that have been entered. Holding them keeps their addresses from being reused.
    entered: HashMap<[*const u32; 2], [Sorted; 2]>,
}

fn union_of(sets: &[Set]) -> Set {
    sets.iter().fold(Set::Empty, |all, set| all.union(set))
}

impl Dependence {
    fn run(&mut self, tape: &Tape) -> Result<Vec<Set>> {
        let mut inputs: Vec<Set> = (0..tape.inputs().len() as u32).map(Set::of).collect();
        inputs.resize(tape.program().inputs, Set::Empty);
        tape.program().walk(self, inputs)
    }

    /// Enters the second derivatives between two sets of inputs.
    fn couple(&mut self, a: &Set, b: &Set) -> Result<()> {
        if self.rows.is_empty() || a.is_empty() || b.is_empty() {
            return Ok(());
        }
        let (a, b) = (a.sorted(), b.sorted());
        if a.len() * b.len() > MOST_ENTRIES {
            return Err(too_dense());
        }
        if a.len() * b.len() > 64 && self.entered.insert([a.as_ptr(), b.as_ptr()], [a.clone(), b.clone()]).is_some() {
            return Ok(());
        }
        for (rows, columns) in [(&a, &b), (&b, &a)].into_iter().take(if a == b { 1 } else { 2 }) {
            for &row in rows.iter() {
                let row = &mut self.rows[row as usize];
                self.entries -= row.columns.len();
                row.columns.extend(columns.iter());
                if row.columns.len() > 2 * row.tidied + 16 {
                    row.tidy();
                }
                self.entries += row.columns.len();
            }
        }
        if self.entries > 3 * MOST_ENTRIES { Err(too_dense()) } else { Ok(()) }
    }

    fn unroll(&mut self, body: &Program, layout: Layout, data: &[f64], arguments: &[Set]) -> Result<Vec<Set>> {
        let add = |_: &mut Self, sum: Set, term: Set| Ok(sum.union(&term));
        layout.unroll(self, (data, arguments), |_, _| Set::Empty, add, |this, inputs| body.walk(this, inputs))
    }

    /// Runs trips until one changes nothing. With `may_stop`, the state may be that of any trip.
    fn trips(
        &mut self,
        body: &Program,
        layout: Layout,
        count: u64,
        may_stop: bool,
        arguments: &[Set],
    ) -> Result<Vec<Set>> {
        let (mut state, captured) =
            (arguments[layout.state_arguments()].to_vec(), &arguments[layout.shared_arguments()]);
        for _ in 0..count {
            let mut next = body.walk(self, [&vec![Set::Empty; 1 + layout.data], &state[..], captured].concat())?;
            if may_stop {
                next.iter_mut().zip(&state).for_each(|(next, earlier)| *next = next.union(earlier));
            }
            if next.iter().zip(&state).all(|(next, earlier)| next.sorted() == earlier.sorted()) {
                break;
            }
            state = next;
        }
        Ok(state)
    }
}

impl Interpreter for Dependence {
    type Value = Set;
    const UNROLLS: bool = false;

    fn constant(&mut self, _: f64) -> Set {
        Set::Empty
    }

    fn passive(&mut self, _: Set) -> Set {
        Set::Empty
    }

    fn apply(&mut self, _: &Program, step: Operation, operands: [Set; MAX_ARITY]) -> Result<Set> {
        let active = || (0..MAX_ARITY).filter(|k| step.active >> k & 1 != 0);
        if let Some(&curvature) = self.curvatures.get(step.op as usize) {
            for (k, other) in active().flat_map(|k| active().map(move |other| (k, other))) {
                if other >= k && (curvature[k] >> other | curvature[other] >> k) & 1 != 0 {
                    self.couple(&operands[k], &operands[other])?;
                }
            }
        }
        Ok(active().fold(Set::Empty, |all, k| all.union(&operands[k])))
    }

    fn structure(
        &mut self,
        _: &Program,
        structure: &Structure,
        _: u32,
        _: u32,
        arguments: Vec<Set>,
    ) -> Result<Vec<Set>> {
        let (bodies, results) = (&structure.bodies, structure.results);
        // Every result depends on the arguments from `first` on, and linearly on those from `linear` on.
        let (first, linear) = match structure.kind {
            Kind::Call { .. } | Kind::Regions {} => {
                let mut arguments = arguments.into_iter();
                let outputs = bodies.iter().map(|body| body.walk(self, arguments.by_ref().take(body.inputs).collect()));
                return Ok(outputs.collect::<Result<Vec<_>>>()?.concat());
            }
            Kind::While { limit } => {
                let layout = Loop::repeat(0, results).layout(&bodies[1]).expect("a valid loop fits its body");
                return self.trips(&bodies[1], layout, limit, true, &arguments);
            }
            Kind::Loop(counts) => {
                let (body, layout) = (&bodies[0], counts.layout(&bodies[0]).expect("a valid loop fits its body"));
                if layout.values == 0 && layout.state == 0 {
                    // All trips are alike.
                    let data = &structure.data[..layout.data * layout.trips.min(1)];
                    let once = self.unroll(body, Layout { trips: layout.trips.min(1), ..layout }, data, &arguments)?;
                    let (collected, sums) = once.split_at(once.len() - layout.sums);
                    return Ok(collected.iter().cycle().take(results - layout.sums).chain(sums).cloned().collect());
                }
                if layout.values + layout.collected + layout.sums == 0 {
                    return self.trips(body, layout, counts.trips, false, &arguments);
                }
                return self.unroll(body, layout, &structure.data, &arguments);
            }
            Kind::Matmul { rows, inner, columns } => {
                let (left, right) = arguments.split_at(rows * inner);
                let column = |matrix: &[Set], first, step| {
                    union_of(&matrix[first..].iter().step_by(step).cloned().collect::<Vec<_>>())
                };
                (0..inner).try_for_each(|k| {
                    self.couple(&column(left, k, inner), &union_of(&right[k * columns..][..columns]))
                })?;
                let by_column: Vec<Set> = (0..columns).map(|first| column(right, first, columns)).collect();
                let by_row = left.chunks_exact(inner).map(union_of);
                return Ok(by_row.flat_map(|row| by_column.iter().map(move |column| row.union(column))).collect());
            }
            Kind::Interval { .. } => {
                let mut all = vec![union_of(&arguments[1..]); results];
                all[..2].fill(Set::Empty);
                return Ok(all);
            }
            Kind::Solve { order } | Kind::Tridiagonal { order } => (0, arguments.len() - order),
            Kind::Root { unknowns, .. } | Kind::Minimum { unknowns, .. } | Kind::FixedPoint { unknowns, .. } => {
                (unknowns, arguments.len())
            }
            Kind::External { .. } => (0, arguments.len()),
        };
        let all = union_of(&arguments[first..]);
        self.couple(&union_of(&arguments[first..linear]), &all)?;
        Ok(vec![all; results])
    }
}
