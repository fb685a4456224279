//! Turns a followed loop into a node with a body, once it is known which of its values later code reads.
//!
//! A step that a later trip reads becomes state, or a sum if it only adds to itself. One that later code reads in any trip but
//! the last ones is collected. What no trip changes is recorded before the loop.

use super::compile;
use super::tables::Marks;
use crate::follow::{Operand, Run, most_values};
use crate::operation::Operation;
use crate::roll::Stretch;
use crate::trace::{Role, Trace};
use crate::value::{Id, Var};
use crate::window::Position;
use advm_ir::block::MAX_SLOTS;
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Loop, Order, Origin, Structure};
use advm_vm::Error;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// A trip of so few steps is quicker as one kernel, however serial it is.
const SHORT_TRIP: usize = 64;

#[derive(Clone, Copy, Default)]
struct Step {
    is_live: bool,
    /// How often trips read it.
    reads: u32,
    /// For how many trips it must be kept, and for how many of those a trip reads it.
    lags: usize,
    starts: usize,
    /// How many trips before the end later code reads it, at most. The last trip counts as 1.
    age: usize,
    /// If it only adds to itself: the operand that is the term.
    term: Option<usize>,
    /// Its place among the sums, or among what is collected.
    place: usize,
    collected: Option<usize>,
}

struct Plan {
    steps: Vec<Step>,
    operands: Vec<[Operand; MAX_ARITY]>,
    /// Steps, in the order of the body's outputs. One of the state comes once for each of its lags.
    state: Vec<(usize, usize)>,
    collected: Vec<usize>,
    sums: Vec<usize>,
    /// Columns of the run, in the order of the body's inputs. Those of values come with whether they have a derivative.
    data: Vec<usize>,
    values: Vec<(usize, bool)>,
}

impl Plan {
    fn new(run: &Run, wanted: &[usize]) -> Plan {
        let (template, operands, period) = (run.template(), run.operands(), run.period());
        let mut steps = vec![Step::default(); period];
        wanted.iter().for_each(|at| steps[at % period].age = steps[at % period].age.max(run.trips - at / period));
        let mut needed: Vec<usize> =
            (0..period).filter(|&at| steps[at].age > 0 || template[at].key.op().is_guard()).collect();
        // For each column: how its first reader uses it.
        let mut readers = vec![None; run.column_count()];
        while let Some(at) = needed.pop() {
            if std::mem::replace(&mut steps[at].is_live, true) {
                continue;
            }
            for (k, &operand) in operands[at].iter().enumerate() {
                match operand {
                    Operand::Step { step, lag } => {
                        let read = &mut steps[step as usize];
                        (read.reads, read.lags) = (read.reads + 1, read.lags.max(lag.into()));
                        needed.extend((!read.is_live).then_some(step as usize));
                    }
                    Operand::Column(column) => readers[column] = Some((template[at].key.0, k, template[at].id(k))),
                    Operand::Constant(_) | Operand::Shared(_) => {}
                }
            }
        }
        for (at, step) in steps.iter_mut().enumerate().filter(|(_, step)| step.reads == 1 && step.age <= 1) {
            let is_own = |&k: &usize| matches!(operands[at][k], Operand::Step { step, lag: 1 } if step as usize == at);
            let sides = match template[at].key.op() {
                Op::Add => 0..2,
                Op::Sub => 0..1,
                _ => 0..0,
            };
            step.term = sides.into_iter().find(is_own).map(|side| 1 - side);
        }
        steps.iter_mut().for_each(|step| step.starts = step.lags);
        let is_serial = steps.iter().any(|step| step.lags > 0 && step.term.is_none());
        steps.iter_mut().filter(|step| is_serial && step.age == 1).for_each(|step| step.lags = step.lags.max(1));

        // What one site computes lies side by side, as an array would.
        let mut order: Vec<usize> = (0..period).filter(|&at| steps[at].lags.max(steps[at].age) > 0).collect();
        order.sort_by_key(|&at| template[at].key.label().0);
        let (mut state, mut collected, mut sums) = (Vec::new(), Vec::new(), Vec::new());
        for &at in &order {
            if steps[at].term.is_some() {
                steps[at].place = sums.len();
                sums.push(at);
            } else if steps[at].age > steps[at].lags {
                steps[at].collected = Some(collected.len());
                collected.push(at);
            }
        }
        order.retain(|&at| steps[at].term.is_none());
        for lag in 1..=order.iter().map(|&at| steps[at].lags).max().unwrap_or(0) {
            state.extend(order.iter().filter(|&&at| steps[at].lags >= lag).map(|&at| (at, lag)));
        }
        let mut columns: Vec<_> =
            readers.into_iter().enumerate().filter_map(|(column, reader)| Some((reader?, column))).collect();
        if is_serial {
            columns.sort_by_key(|&((key, k, _), column)| (key, k, column));
        }
        let data = columns.iter().filter(|(reader, _)| reader.2.is_none()).map(|&(_, column)| column).collect();
        let values = columns.iter().filter_map(|&(reader, column)| Some((column, reader.2?.is_active()))).collect();
        Plan { steps, operands, state, collected, sums, data, values }
    }

    /// Whether most of a trip can run in lanes across the trips.
    fn has_lanes(&self, trips: usize) -> bool {
        let mut is_serial = vec![false; self.steps.len()];
        for at in (0..self.steps.len()).filter(|&at| self.steps[at].is_live && self.steps[at].term.is_none()) {
            is_serial[at] = self.operands[at].iter().any(|&operand| match operand {
                Operand::Step { step, lag } => lag > 0 || is_serial[step as usize],
                _ => false,
            });
        }
        let serial = is_serial.iter().filter(|&&is_serial| is_serial).count();
        trips >= LANES && serial <= SHORT_TRIP.max(self.steps.len() / 2)
    }
}

fn var(id: Id) -> Var {
    Var { value: 0.0, id }
}

/// A trip being recorded again, partly as a body and partly before the loop.
struct Recording<'a> {
    trace: &'a mut Trace,
    body: Trace,
}

impl Recording<'_> {
    fn push(&mut self, op: Op, origin: u64, operands: [Var; MAX_ARITY], may_hoist: bool) -> Var {
        let operation = Operation::new(op, origin, &operands);
        let varies = !may_hoist || operands.iter().any(|operand| self.body.numbering.owns(operand.id));
        var(if varies { &mut self.body } else { &mut *self.trace }.push(operation, operation.active() != 0))
    }
}

/// Writes the trips as if the loop had not been followed.
fn write_plainly(trace: &mut Trace, run: &mut Run) {
    let (trips, step, mut operations) =
        (run.trips, (trace.options.window / 8).div_ceil(run.period()).max(1), Vec::new());
    for start in (0..trips).step_by(step) {
        operations.clear();
        run.expand(start..trips.min(start + step), &mut operations);
        trace.write(Stretch { operations: &operations, first: run.first + (start * run.period()) as u64 }, false);
    }
    trace.end_window();
}

/// Adds what stands for the loop to the trace. Returns its values that are wanted, each with the result that has it.
pub(super) fn record(trace: &mut Trace, mut run: Run, marks: &Marks) -> Result<Vec<[Position; 2]>, Error> {
    let (first, period, trips) = ((run.first - trace.numbering.first) as Position, run.period(), run.trips);
    let most = most_values(period, run.is_serial).min(MAX_SLOTS as usize / 4 / trips);
    let wanted = marks.wanted_in(first..first + run.len() as Position).map(|position| (position - first) as usize);
    let wanted: Vec<usize> = wanted.take(trips * most + 5 * period).collect();
    let plan = Plan::new(&run, &wanted);
    if wanted.len() == trips * most + 5 * period || plan.values.len() + plan.collected.len() > most {
        write_plainly(trace, &mut run);
        return Ok(Vec::new());
    }
    let Some(origin) = (0..period).find(|&at| plan.steps[at].is_live).map(|at| run.template()[at].key.origin()) else {
        return Ok(Vec::new());
    };

    let role = Role::Trip { has_lanes: plan.has_lanes(trips), may_not_run: false };
    let mut body = Trace::new(trace.options.clone(), role, trace.writer.sites.names.clone());
    body.start_afresh();
    trace.start_afresh();
    let (width, rows) = (run.column_count(), std::mem::take(run.full_rows()));
    let is_active = |at: usize| run.template()[at].active() != 0;
    let of_values = plan.values.iter().map(|value| value.1).chain(plan.state.iter().map(|&(at, _)| is_active(at)));
    let activity: Vec<bool> = std::iter::repeat_n(false, 1 + plan.data.len()).chain(of_values).collect();
    let inputs: Vec<Id> =
        (body.fresh_numbers(activity.len())..).zip(activity).map(|(at, own)| Id::new(at, own)).collect();
    let (of_columns, of_state) = inputs[1..].split_at(plan.data.len() + plan.values.len());
    let mut columns = vec![Var::default(); width];
    plan.data
        .iter()
        .chain(plan.values.iter().map(|value| &value.0))
        .zip(of_columns)
        .for_each(|(&at, &id)| columns[at] = var(id));
    let places: FxHashMap<(usize, usize), usize> = plan.state.iter().copied().zip(0..).collect();

    // A sum stands for its term.
    let (mut recording, mut vars) = (Recording { trace, body }, vec![Var::default(); period]);
    for (at, (step, operation)) in plan.steps.iter().zip(run.template()).enumerate().filter(|(_, own)| own.0.is_live) {
        let operand = |k: usize| match plan.operands[at][k] {
            Operand::Constant(value) => Var::constant(value),
            Operand::Shared(id) => var(id),
            Operand::Column(column) => columns[column],
            Operand::Step { step, lag: 0 } => vars[step as usize],
            Operand::Step { step, lag } => var(of_state[places[&(step as usize, lag.into())]]),
        };
        let (op, origin, none) = (operation.key.op(), operation.key.origin(), Var::default());
        vars[at] = match step.term.map(operand) {
            Some(term) if op == Op::Sub => recording.push(Op::Neg, origin, [term, none, none], false),
            Some(term) if term.id == Id::CONSTANT => recording.push(Op::Copy, origin, [term, none, none], false),
            Some(term) => term,
            None => recording.push(op, origin, [0, 1, 2].map(operand), true),
        };
    }
    let next = |&(at, lag): &(usize, usize)| if lag == 1 { vars[at] } else { var(of_state[places[&(at, lag - 1)]]) };
    let outputs: Vec<Var> =
        plan.state.iter().map(next).chain(plan.collected.iter().chain(&plan.sums).map(|&at| vars[at])).collect();
    drop(vars);
    let (mut body, shared) = compile(recording.body, &inputs, &outputs)?;
    (body.outline.recorded, body.outline.longest_edge) = (0, 0);

    let rows_of = |trip: usize| &rows[trip * width..][..width];
    let mut arguments: Vec<Var> = Vec::new();
    for trip in (0..trips).filter(|_| !plan.values.is_empty()) {
        arguments.extend(plan.values.iter().map(|value| var(Id(rows_of(trip)[value.0]))));
    }
    // What only later code reads has no value before the first trip.
    let start = |at: usize, lag: usize| match plan.steps[at].starts >= lag {
        true => var(Id::new(run.first + at as u64 - (lag * period) as u64, is_active(at))),
        false => Var::constant(0.0),
    };
    arguments.extend(plan.state.iter().map(|&(at, lag)| start(at, lag)));
    arguments.extend(shared);
    arguments.extend(plan.sums.iter().map(|&at| start(at, 1)));
    for argument in arguments.iter().filter(|argument| argument.id != Id::CONSTANT) {
        trace.writer.note_edge(argument.id, run.first + run.len());
    }
    let data = if plan.data.iter().copied().eq(0..width) {
        rows.into_iter().map(f64::from_bits).collect()
    } else {
        (0..trips).flat_map(|trip| plan.data.iter().map(move |&column| f64::from_bits(rows_of(trip)[column]))).collect()
    };
    let [data_columns, values, state, collected] =
        [plan.data.len(), plan.values.len(), plan.state.len(), plan.collected.len()];
    let counts = Loop {
        origin: Origin::Found,
        trips: trips as u64,
        data: data_columns,
        values,
        state,
        collected,
        order: Order::Strict,
    };
    let structure = Structure::new(Kind::Loop(counts), vec![Arc::new(body)], Arc::new(data), 0)?;
    let results = (trace.push_node(structure, &arguments, origin).number() - trace.numbering.first) as Position;
    let result = |&place: &usize| {
        let (trip, at) = (place / period, place % period);
        let number = match plan.steps[at] {
            Step { term: Some(_), place, .. } => state + trips * collected + place,
            Step { collected: Some(column), .. } => state + trip * collected + column,
            _ => places[&(at, trips - trip)],
        };
        [first + place as Position, results + number as Position]
    };
    Ok(wanted.iter().map(result).collect())
}
