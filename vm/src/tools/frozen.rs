//! Finds where a program gave up a derivative: on purpose, or by reading a value as a plain number.

use super::diagnose::{Finding, MOST_FINDINGS};
use advm_ir::Result;
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::program::{Interpreter, Kind, Operation, Program, Structure};
use std::collections::HashMap;

/// Whether a program or one of its bodies uses `stop_gradient`.
pub(super) fn has_stops(program: &Program) -> bool {
    let stops = |program: &&Program| {
        (0..program.kernels.len())
            .any(|kernel| program.kernels[kernel].steps.iter().any(|step| step.op == Op::StopGradient))
    };
    program.family().iter().any(stops)
}

/// A value is whether it has a derivative. That holds at every point, so a body is not walked for each trip.
#[derive(Default)]
struct Activity {
    findings: Vec<Finding>,
    /// For each body: the inputs that have had a derivative so far, and the outputs that then do.
    bodies: HashMap<*const Program, [Vec<bool>; 2]>,
}

impl Activity {
    fn body(&mut self, body: &Program, inputs: &[&[bool]]) -> Result<Vec<bool>> {
        let inputs = inputs.concat();
        if let Some([_, outputs]) = self.bodies.get(&std::ptr::from_ref(body)).filter(|[known, _]| *known == inputs) {
            return Ok(outputs.clone());
        }
        let outputs = body.walk(self, inputs.clone())?;
        self.bodies.insert(body, [inputs, outputs.clone()]);
        Ok(outputs)
    }

    /// Runs a body whose first outputs feed its state, until no more of that gains a derivative.
    fn settle(&mut self, body: &Program, before: &[bool], state: &[bool], after: &[bool]) -> Result<Vec<bool>> {
        /// A derivative can take as many trips to spread as the state is long. After so many, all of it is taken to have one.
        const MOST_TRIPS: usize = 8;
        let mut state = state.to_vec();
        for trip in 0.. {
            let mut outputs = self.body(body, &[before, &state, after])?;
            outputs.iter_mut().zip(&state).for_each(|(output, state)| *output |= state);
            if outputs.starts_with(&state) {
                return Ok(outputs);
            }
            state.iter_mut().zip(outputs).for_each(|(state, output)| *state = output || trip == MOST_TRIPS);
        }
        unreachable!("the state only gains")
    }
}

impl Interpreter for Activity {
    type Value = bool;
    const UNROLLS: bool = false;

    fn constant(&mut self, _: f64) -> bool {
        false
    }

    fn apply(&mut self, program: &Program, step: Operation, operands: [bool; MAX_ARITY]) -> Result<bool> {
        if step.op == Op::GuardSame && operands[0] && self.findings.len() < MOST_FINDINGS {
            let site = program.site(step.site).cloned();
            if self.findings.iter().all(|finding| finding.site != site) {
                let message = "a value was frozen as a plain number, which drops its derivative; \
                               if that is meant, pass it through `stop_gradient` first";
                self.findings.push(Finding { message: message.into(), site });
            }
        }
        Ok((0..step.op.arity()).any(|k| step.op.differentiable() >> k & 1 != 0 && operands[k]))
    }

    fn structure(&mut self, _: &Program, structure: &Structure, _: u32, _: u32, given: Vec<bool>) -> Result<Vec<bool>> {
        let (bodies, count) = (&structure.bodies, structure.results);
        match (&structure.kind, structure.layout()) {
            (_, Some(layout)) => {
                let mut own = vec![false; 1 + layout.data + layout.values];
                for (at, &value) in given[layout.value_arguments(0..layout.trips)].iter().enumerate() {
                    own[1 + layout.data + at % layout.values] |= value;
                }
                let outputs =
                    self.settle(&bodies[0], &own, &given[layout.state_arguments()], &given[layout.shared_arguments()])?;
                let (state, rest) = outputs.split_at(layout.state);
                let (collected, terms) = rest.split_at(layout.collected);
                let starts = given[layout.start_arguments()].iter().chain(std::iter::repeat(&false));
                let sums: Vec<bool> = terms.iter().zip(starts).map(|(term, start)| term | start).collect();
                Ok([state, &collected.repeat(layout.trips), &sums].concat())
            }
            (Kind::While { .. }, _) => {
                let (shared, tested) = given[count..].split_at(bodies[1].inputs - 1 - count);
                let state = self.settle(&bodies[1], &[false], &given[..count], shared)?;
                self.body(&bodies[0], &[&state, tested]).map(|_| state)
            }
            (Kind::Call { .. } | Kind::Regions {}, _) => {
                let mut rest = &given[..];
                let mut own = |body: &Program| self.body(body, &[rest.split_off(..body.inputs).unwrap_or_default()]);
                bodies.iter().map(|body| own(body)).collect::<Result<Vec<_>>>().map(|outputs| outputs.concat())
            }
            (Kind::Root { .. } | Kind::Minimum { .. } | Kind::FixedPoint { .. }, _) => {
                let has_derivative = given[count..].contains(&true);
                self.body(&bodies[0], &[&vec![has_derivative; count], &given[count..]])
                    .map(|_| vec![has_derivative; count])
            }
            _ => Ok(vec![given.contains(&true); count]),
        }
    }
}

/// The first `inputs` of the program are differentiated.
pub(super) fn frozen_values(program: &Program, inputs: usize) -> Result<Vec<Finding>> {
    let mut activity = Activity::default();
    program.walk(&mut activity, (0..program.inputs).map(|at| at < inputs).collect())?;
    Ok(activity.findings)
}
