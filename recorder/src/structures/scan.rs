//! A loop that reads a row at each step, and returns one.

use super::{Body, Use, refuse};
use crate::trace::Role;
use crate::value::Var;
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Loop};
use std::sync::Arc;

/// A [`repeat`](crate::repeat) whose steps each have a row of data or of recorded values, and each return a row beside the
/// next state. The body is recorded once.
///
/// ```
/// // The balance after each deposit, at the rate x[0].
/// let tape = advm::record(&[0.1], |x| {
///     let (_, balances) = advm::Scan::new(3).data([100.0, 50.0, 0.0]).run(&[0.0.into()], |step, state| {
///         let balance = state[0] * (1.0 + x[0]) + step.data()[0];
///         (vec![balance], vec![balance])
///     });
///     balances
/// })?;
/// assert_eq!(tape.vm().primal(&[1.0])?.outputs, [100.0, 250.0, 500.0]);
/// assert_eq!(tape.vm().jacobian(&[1.0])?, [0.0, 100.0, 450.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Scan {
    rows: Rows,
}

/// What sets one step of a [`Scan`] apart.
#[derive(Debug)]
pub struct Step {
    index: Var,
    data: Vec<Var>,
    values: Vec<Var>,
}

/// What the trips of a declared loop read.
#[derive(Clone, Debug)]
pub(super) struct Rows {
    pub trips: usize,
    pub data: Vec<f64>,
    pub values: Vec<Var>,
}

impl Rows {
    pub fn new(trips: usize) -> Rows {
        Rows { trips, data: Vec::new(), values: Vec::new() }
    }

    /// The columns of the data and of the values. The loop and its trips go by these names in an error.
    #[track_caller]
    pub fn columns(&self, name: &str, trips: &str) -> [usize; 2] {
        for (what, len) in [("data", self.data.len()), ("values", self.values.len())] {
            if !len.is_multiple_of(self.trips) {
                refuse(format!("the {name} has {} {trips}, but {len} numbers as their {what}", self.trips), 0);
            }
        }
        [self.data.len(), self.values.len()].map(|len| len.div_ceil(self.trips.max(1)))
    }

    /// Records a trip on the first row.
    #[track_caller]
    pub fn body(&self, [data, values]: [usize; 2], state: &[Var], body: impl FnOnce(Step, &[Var]) -> Vec<Var>) -> Body {
        let role = Role::Trip { has_lanes: state.is_empty() && self.trips >= LANES, may_not_run: self.trips == 0 };
        let (passive, active) = ([&[0.0], &self.data[..data]].concat(), [&self.values[..values], state].concat());
        Body::record(role, &passive, &active, |passive, active| {
            let (values, state) = active.split_at(values);
            body(Step { index: passive[0], data: passive[1..].to_vec(), values: values.to_vec() }, state)
        })
    }

    #[track_caller]
    pub fn record(self, counts: Loop, body: Body, state: &[Var], results: usize) -> Vec<Var> {
        Use { data: Arc::new(self.data), ..Use::new(Kind::Loop(counts), &[body], &[&self.values, state], results) }
            .record()
    }
}

impl Scan {
    /// So many steps, with no data. With none, the body is not called.
    pub fn new(steps: usize) -> Scan {
        Scan { rows: Rows::new(steps) }
    }

    /// A row of plain numbers for each step, which is stored in the tape.
    pub fn data(self, rows: impl Into<Vec<f64>>) -> Scan {
        Scan { rows: Rows { data: rows.into(), ..self.rows } }
    }

    /// A row of recorded values for each step.
    pub fn values(self, rows: &[Var]) -> Scan {
        Scan { rows: Rows { values: rows.to_vec(), ..self.rows } }
    }

    /// The body returns the next state and the step's row. The result is the last state, and the rows of all steps in order.
    #[track_caller]
    pub fn run(self, state: &[Var], body: impl FnOnce(&Step, &[Var]) -> (Vec<Var>, Vec<Var>)) -> (Vec<Var>, Vec<Var>) {
        let (steps, columns @ [data, values]) = (self.rows.trips, self.rows.columns("scan", "steps"));
        if steps == 0 {
            return (state.to_vec(), Vec::new());
        }
        let mut returned = 0;
        let body = self.rows.body(columns, state, |step, state| {
            let (next, row) = body(&step, state);
            returned = next.len();
            [next, row].concat()
        });
        let collected = body.outputs - returned;
        let counts = Loop { data, values, collected, ..Loop::repeat(steps as u64, state.len()) };
        let results = collected.saturating_mul(steps).saturating_add(state.len());
        let mut last = self.rows.record(counts, body.with_state(state.len(), returned), state, results);
        // Stand-ins for a failure are left out if they would be too many.
        last.resize(last.len().max(state.len()), f64::NAN.into());
        let rows = last.split_off(state.len());
        (last, rows)
    }
}

impl Step {
    /// Its number, from 0.
    pub fn index(&self) -> Var {
        self.index
    }

    /// Its row of [`Scan::data`].
    pub fn data(&self) -> &[Var] {
        &self.data
    }

    /// Its row of [`Scan::values`].
    pub fn values(&self) -> &[Var] {
        &self.values
    }
}
