//! Calls the functions that the host program supplies.

use super::{Call, Rule, pull_through};
use advm_backend::{Buffer, Stack};
use advm_ir::program::{Kind, Outcome, Rules};
use advm_ir::real::Real;
use advm_ir::site::Printable;
use advm_ir::{Error, Result};

/// What can be computed with the rules of an external function.
trait Derivatives {
    fn value(&self, x: &[f64], y: &mut [f64]) -> Outcome;
    fn first(&self, x: &[f64], jacobian: &mut [f64], spare: &mut [f64], step: f64) -> Outcome;
    fn second(&self, x: &[f64], w: &[f64], hessian: &mut [f64], spare: &mut [f64]) -> Outcome;
}

impl Derivatives for Rules {
    fn value(&self, x: &[f64], y: &mut [f64]) -> Outcome {
        y.fill(0.0);
        (self.primal)(x, y).map_err(|reason| format!("failed: {reason}"))
    }

    /// `spare` holds the inputs and twice the outputs.
    fn first(&self, x: &[f64], jacobian: &mut [f64], spare: &mut [f64], step: f64) -> Outcome {
        jacobian.fill(0.0);
        if let Some(rule) = &self.jacobian {
            return rule(x, jacobian).map_err(|reason| format!("failed in its Jacobian: {reason}"));
        }
        if !self.differences {
            return Err("has no Jacobian rule: give it one, or ask for central differences".into());
        }
        differences(x, step, self.outputs, spare, jacobian, |x, y| self.value(x, y))
    }

    fn second(&self, x: &[f64], w: &[f64], hessian: &mut [f64], spare: &mut [f64]) -> Outcome {
        hessian.fill(0.0);
        if let Some(rule) = &self.hessian {
            return rule(x, w, hessian).map_err(|reason| format!("failed in its Hessian: {reason}"));
        }
        if !self.differences {
            return Err("has no second-order rule: give it a Hessian, or ask for central differences".into());
        }
        let step = if self.jacobian.is_some() { FIRST_STEP } else { SECOND_STEP };
        let (outer, spare) = spare.split_at_mut(3 * self.inputs);
        let (jacobian, spare) = spare.split_at_mut(self.inputs * self.outputs);
        differences(x, step, self.inputs, outer, hessian, |x, gradient| {
            gradient.fill(0.0);
            self.first(x, jacobian, spare, step).map(|()| pull_through(jacobian, w, gradient))
        })
    }
}

/// The cube root and the fourth root of the machine epsilon, which balance truncation and rounding.
const FIRST_STEP: f64 = 6e-6;
const SECOND_STEP: f64 = 1.2e-4;

fn differences(
    x: &[f64],
    step: f64,
    rows: usize,
    spare: &mut [f64],
    matrix: &mut [f64],
    mut function: impl FnMut(&[f64], &mut [f64]) -> Outcome,
) -> Outcome {
    let (moved, spare) = spare.split_at_mut(x.len());
    let (above, below) = spare[..2 * rows].split_at_mut(rows);
    moved.copy_from_slice(x);
    for (column, &centre) in x.iter().enumerate() {
        let step = step * centre.abs().max(1.0);
        for (side, values) in [(centre + step, &mut *above), (centre - step, &mut *below)] {
            moved[column] = side;
            function(moved, values)?;
        }
        moved[column] = centre;
        let width = (centre + step) - (centre - step);
        (0..rows).for_each(|row| matrix[row * x.len() + column] = (above[row] - below[row]) / width);
    }
    Ok(())
}

/// The memo is the arguments.
#[derive(Default)]
pub struct Caller {
    memory: Buffer,
}

impl Caller {
    /// Runs `work` with the function, room for a Jacobian and for a Hessian, and spare memory.
    fn with(
        &mut self,
        call: &Call<'_>,
        order: usize,
        work: impl FnOnce(&Rules, [&mut [f64]; 3]) -> Outcome,
    ) -> Result<()> {
        let (Kind::External { name, inputs, outputs }, Some(function)) =
            (&call.structure.kind, &call.structure.external)
        else {
            unreachable!("the rule was chosen by kind")
        };
        let (first, second) = (usize::from(order >= 1), usize::from(order >= 2));
        let parts =
            [first * inputs * outputs, second * inputs * inputs, 4 * inputs + 2 * outputs + second * inputs * outputs];
        work(function.rules(), self.memory.divide(parts)?)
            .map_err(|what| Error::solver(format!("the external function `{}` {what}", Printable(name))))
    }
}

impl Rule for Caller {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        let ((x, direction), (y, tangents)) =
            (arguments.split_at(call.structure.arguments), results.split_at_mut(call.structure.results));
        let differentiates = call.is_dual() && call.wants(0..x.len());
        tangents.fill(0.0);
        self.with(call, usize::from(differentiates), |function, [jacobian, _, spare]| {
            function.value(x, y)?;
            if differentiates {
                function.first(x, jacobian, spare, FIRST_STEP)?;
                for (tangent, row) in tangents.iter_mut().zip(jacobian.chunks_exact(x.len())) {
                    *tangent = row.iter().zip(direction).map(|(&slope, &along)| slope.chain(along)).sum();
                }
            }
            Ok(())
        })?;
        memo.map_or(Ok(()), |memo| memo.push_copy(arguments))
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        adjoints.fill(0.0);
        let (x, direction) = memo.pop(adjoints.len()).split_at(call.structure.arguments);
        let ((w, w_tangent), (first, second)) =
            (weights.split_at(call.structure.results), adjoints.split_at_mut(x.len()));
        self.with(call, call.planes, |function, [jacobian, hessian, spare]| {
            function.first(x, jacobian, spare, FIRST_STEP)?;
            pull_through(jacobian, w, first);
            if call.is_dual() {
                pull_through(jacobian, w_tangent, second);
                function.second(x, w, hessian, spare)?;
                pull_through(hessian, direction, second);
            }
            Ok(())
        })
    }
}
