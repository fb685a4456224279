//! The trips of a loop, as a chain that can be checkpointed.

use super::{Context, Routine};
use crate::plan::{Chain, Scheme};
use advm_backend::Stack;
use advm_ir::Result;
use std::ops::Range;

/// The body's inputs are the step's number, the state, and values that stay
/// the same; the last two are the loop's arguments.
pub(crate) struct Loop<'a> {
    body: Routine<'a>,
    inputs: &'a mut [f64],
    /// The adjoints of the body's inputs in one trip.
    adjoints: &'a mut [f64],
    /// The adjoints of the arguments so far.
    totals: &'a mut [f64],
    /// The state after a trip, or its adjoint.
    state: &'a mut [f64],
    /// Words in a plane: of the step's number, of the state, and of all inputs.
    lanes: usize,
    state_len: usize,
    input_len: usize,
}

impl<'a> Loop<'a> {
    pub fn new(body: Routine<'a>, spare: &'a mut [f64]) -> Loop<'a> {
        let (width, program) = (body.width(), body.program);
        let (inputs, spare) = spare.split_at_mut(width.words(program.inputs));
        let (adjoints, spare) = spare.split_at_mut(inputs.len());
        let (totals, spare) = spare.split_at_mut(inputs.len());
        let state = &mut spare[..width.words(program.output_count)];
        let (lanes, state_len, input_len) =
            (width.lanes, program.output_count * width.lanes, program.inputs * width.lanes);
        Loop { body, inputs, adjoints, totals, state, lanes, state_len, input_len }
    }

    pub fn context(&mut self) -> &mut Context {
        self.body.context
    }

    /// For each plane, where the first `len` words of the arguments lie among the body's inputs, and in a dense array.
    fn spread(&self, len: usize) -> impl Iterator<Item = (Range<usize>, Range<usize>)> + use<> {
        let (lanes, input_len) = (self.lanes, self.input_len);
        (0..self.body.width().planes).map(move |plane| {
            let inside = plane * input_len + lanes;
            (inside..inside + len, plane * len..(plane + 1) * len)
        })
    }

    pub fn set_arguments(&mut self, arguments: &[f64]) {
        self.inputs.fill(0.0);
        self.spread(self.input_len - self.lanes)
            .for_each(|(inside, dense)| self.inputs[inside].copy_from_slice(&arguments[dense]));
    }

    pub fn set_state(&mut self, state: &[f64]) {
        self.spread(self.state_len).for_each(|(inside, dense)| self.inputs[inside].copy_from_slice(&state[dense]));
    }

    pub fn read_state(&self, state: &mut [f64]) {
        self.spread(self.state_len).for_each(|(inside, dense)| state[dense].copy_from_slice(&self.inputs[inside]));
    }

    /// Starts the reverse sweep from the adjoints of the final state.
    pub fn set_weights(&mut self, weights: &[f64]) {
        self.totals.fill(0.0);
        self.spread(self.state_len).for_each(|(inside, dense)| self.totals[inside].copy_from_slice(&weights[dense]));
    }

    pub fn read_adjoints(&self, adjoints: &mut [f64]) {
        self.spread(self.input_len - self.lanes)
            .for_each(|(inside, dense)| adjoints[dense].copy_from_slice(&self.totals[inside]));
    }

    pub fn forward(
        &mut self,
        count: u64,
        saving: Option<Scheme>,
        arguments: &[f64],
        results: &mut [f64],
    ) -> Result<()> {
        self.set_arguments(arguments);
        match saving {
            Some(scheme) => {
                scheme.forward(self, count)?;
                self.stack().push_copy(arguments)?;
            }
            None => (0..count).try_for_each(|step| self.advance(step, false))?,
        }
        self.read_state(results);
        Ok(())
    }

    pub(super) fn reverse(&mut self, count: u64, scheme: Scheme, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        adjoints.copy_from_slice(self.stack().pop(adjoints.len()));
        self.set_arguments(adjoints);
        self.set_weights(weights);
        scheme.reverse(self, count)?;
        self.read_adjoints(adjoints);
        Ok(())
    }

    /// Reverses `count` trips from the current state, which is that before trip `first`.
    pub fn reverse_span(&mut self, first: u64, count: u64, scheme: Scheme) -> Result<()> {
        let mut later = Later { trips: self, first };
        scheme.forward(&mut later, count)?;
        scheme.reverse(&mut later, count)
    }
}

impl Chain for Loop<'_> {
    fn stack(&mut self) -> &mut Stack {
        self.body.stack()
    }

    fn push_state(&mut self, _: u64, _: bool) -> Result<()> {
        self.spread(self.state_len).for_each(|(inside, dense)| self.state[dense].copy_from_slice(&self.inputs[inside]));
        self.body.stack().push_copy(self.state)
    }

    fn pop_state(&mut self, _: u64, _: bool) -> Result<()> {
        let planes = self.spread(self.state_len);
        let state = self.body.stack().pop(self.state.len());
        planes.for_each(|(inside, dense)| self.inputs[inside].copy_from_slice(&state[dense]));
        Ok(())
    }

    fn advance(&mut self, step: u64, saving: bool) -> Result<()> {
        self.inputs[..self.lanes].fill(step as f64);
        self.body.write_inputs(self.inputs);
        self.body.forward(saving)?;
        self.body.read_outputs(self.state);
        self.spread(self.state_len).for_each(|(inside, dense)| self.inputs[inside].copy_from_slice(&self.state[dense]));
        Ok(())
    }

    fn retreat(&mut self, _: u64) -> Result<()> {
        for (inside, dense) in self.spread(self.state_len) {
            self.state[dense].copy_from_slice(&self.totals[inside.clone()]);
            self.totals[inside].fill(0.0);
        }
        self.body.reverse(self.state, self.adjoints)?;
        self.totals.iter_mut().zip(&*self.adjoints).for_each(|(total, adjoint)| *total += adjoint);
        Ok(())
    }
}

/// The trips of a loop from one on.
struct Later<'a, 'b> {
    trips: &'a mut Loop<'b>,
    first: u64,
}

impl Chain for Later<'_, '_> {
    fn stack(&mut self) -> &mut Stack {
        self.trips.stack()
    }

    fn push_state(&mut self, step: u64, alone: bool) -> Result<()> {
        self.trips.push_state(step, alone)
    }

    fn pop_state(&mut self, step: u64, alone: bool) -> Result<()> {
        self.trips.pop_state(step, alone)
    }

    fn advance(&mut self, step: u64, saving: bool) -> Result<()> {
        self.trips.advance(self.first + step, saving)
    }

    fn retreat(&mut self, step: u64) -> Result<()> {
        self.trips.retreat(step)
    }
}
