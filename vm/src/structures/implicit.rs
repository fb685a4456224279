//! The x that solves F(x, p) = 0, differentiated by the implicit function theorem.
//!
//! F is a root's residual, a minimiser's gradient, or G(x, p) - x for a fixed point. With J = ∂F/∂x,
//! the tangent is -J⁻¹ (∂F/∂p) ṗ, and the adjoint is (∂F/∂p)ᵀ λ where λ = -J⁻ᵀ w. Systems with J are
//! solved by its factors, or for a fixed point by iterating on the linearised step.

use super::contraction::iterate;
use super::factor::{Dense, Storage};
use super::newton::Newton;
use super::{Call, Demand, Rule};
use crate::plan::{Goal, Width};
use crate::runtime::{Context, Engine, Excused};
use crate::structures::{engine, excuse, needs};
use advm_backend::{Buffer, Stack};
use advm_ir::program::{Iteration, Kind, Structure};
use advm_ir::{Error, Result};
use std::sync::Arc;

/// The body. Its inputs are the unknowns and what it captures, and its last outputs are F or G.
pub struct Equations {
    engine: Engine,
    unknowns: usize,
    /// Two planes of the body's outputs, or of their weights.
    outputs: Buffer,
    /// What the last forward sweep left out.
    excused: Option<Arc<Excused>>,
}

impl Equations {
    fn own(&mut self, plane: usize) -> &mut [f64] {
        let len = self.outputs.len() / 2;
        &mut self.outputs[(plane + 1) * len - self.unknowns..][..self.unknowns]
    }

    /// The direction is for the first inputs; the rest of it is zero.
    fn forward(&mut self, context: &mut Context, point: &[f64], direction: Option<&[f64]>, saving: bool) -> Result<()> {
        let width = Width { lanes: 1, planes: 1 + usize::from(direction.is_some()) };
        self.engine.prepare(width, if saving { Goal::REPEATABLE } else { Goal::new(false, None) })?;
        self.outputs.cover(2 * self.engine.program().output_count)?;
        let sweep = |this: &mut Equations, context: &mut Context| {
            this.engine.inputs(0).copy_from_slice(point);
            if let Some(direction) = direction {
                this.engine.inputs(1).fill(0.0);
                this.engine.inputs(1)[..direction.len()].copy_from_slice(direction);
            }
            context
                .excusing(this.excused.clone(), |context| this.engine.sweep_forward(context, saving, &mut this.outputs))
        };
        self.excused = None;
        sweep(self, context).or_else(|error| {
            self.excused = Some(excuse(error, self.engine.program(), point, saving || direction.is_some(), context)?);
            sweep(self, context)
        })
    }

    fn reverse(&mut self, context: &mut Context, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        self.outputs.fill(0.0);
        for (plane, weights) in weights.chunks(self.unknowns.max(1)).enumerate() {
            self.own(plane).copy_from_slice(weights);
        }
        context.excusing(self.excused.clone(), |context| self.engine.reverse(context, &self.outputs, adjoints))
    }

    /// Returns a minimiser's objective, and otherwise zero.
    pub fn residual(&mut self, context: &mut Context, point: &[f64], residual: &mut [f64]) -> Result<f64> {
        self.forward(context, point, None, false)?;
        residual.copy_from_slice(self.own(0));
        Ok(if self.outputs.len() > 2 * self.unknowns { self.outputs[0] } else { 0.0 })
    }

    pub fn jacobian(&mut self, context: &mut Context, point: &[f64], matrix: &mut [f64]) -> Result<()> {
        let n = self.unknowns;
        // Each row holds a unit vector until it is replaced by a column of J.
        for (column, row) in matrix.chunks_exact_mut(n).enumerate() {
            row.iter_mut().enumerate().for_each(|(at, entry)| *entry = f64::from(at == column));
            self.forward(context, point, Some(row), false)?;
            row.copy_from_slice(self.own(1));
        }
        (0..n).for_each(|row| (0..row).for_each(|column| matrix.swap(row * n + column, column * n + row)));
        Ok(())
    }
}

/// The arguments are the guess, then what the body captures. The memo is the same with the solution
/// in place of the guess, and the factors of J.
pub struct Implicit {
    equations: Equations,
    iteration: Iteration,
    /// None for a fixed point.
    dense: Option<Dense>,
    memory: Buffer,
}

/// The point and its direction, their adjoints, seven vectors of unknowns, J, and its factors.
fn memory_parts(structure: &Structure) -> [usize; 5] {
    let (all, n) = (structure.arguments, structure.results);
    let order = if matches!(structure.kind, Kind::FixedPoint { .. }) { 0 } else { n };
    [2 * all, 2 * all, 7 * n, order * order, order * (order + 1)]
}

pub fn demand(structure: &Structure) -> Demand {
    let parts = memory_parts(structure);
    let body = needs(&structure.bodies[0]).repeatable.saturating_mul(2);
    Demand::fixed(structure.arguments + parts[4] + 16, body.saturating_add(parts.iter().sum::<usize>() as u64))
}

impl Implicit {
    pub fn new(structure: &Structure) -> Implicit {
        let (Kind::Root { unknowns, iteration }
        | Kind::Minimum { unknowns, iteration }
        | Kind::FixedPoint { unknowns, iteration }) = structure.kind
        else {
            unreachable!("the rule was chosen by kind")
        };
        let body = &structure.bodies[0];
        let equations = Equations { engine: engine(body), unknowns, outputs: Buffer::default(), excused: None };
        let dense = (!matches!(structure.kind, Kind::FixedPoint { .. })).then(|| Dense::new(unknowns));
        Implicit { equations, iteration, dense, memory: Buffer::default() }
    }
}

/// Multiplies by -J⁻¹ or by -J⁻ᵀ.
struct Inverse<'a> {
    equations: &'a mut Equations,
    dense: Option<&'a Dense>,
    factors: &'a [f64],
    iteration: Iteration,
    point: &'a [f64],
    adjoints: &'a mut [f64],
    spare: &'a mut [f64],
}

impl Inverse<'_> {
    fn apply(&mut self, context: &mut Context, transposed: bool, vector: &mut [f64]) -> Result<()> {
        if let Some(dense) = self.dense {
            vector.iter_mut().for_each(|entry| *entry = -*entry);
            dense.solve(self.factors, transposed, vector);
            return Ok(());
        }
        let (given, spare) = self.spare.split_at_mut(vector.len());
        given.copy_from_slice(vector);
        if transposed {
            self.equations.forward(context, self.point, None, true)?;
        }
        iterate("the derivative of the fixed point", self.iteration, vector, spare, |z, next| {
            let product = if transposed {
                self.equations.reverse(context, z, self.adjoints)?;
                &*self.adjoints
            } else {
                self.equations.forward(context, self.point, Some(z), false)?;
                self.equations.own(1)
            };
            next.iter_mut()
                .zip(product.iter().zip(&*given))
                .for_each(|(next, (product, given))| *next = product + given);
            Ok(())
        })
    }
}

impl Rule for Implicit {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        let (all, n, differentiates) =
            (call.structure.arguments, call.structure.results, call.wants(0..arguments.len()));
        let [solution, adjoints, spare, matrix, factors] = self.memory.divide(memory_parts(call.structure))?;
        let solution = &mut solution[..arguments.len()];
        solution.copy_from_slice(arguments);
        let ((point, direction), (x, tangent)) = (solution.split_at_mut(all), results.split_at_mut(n));
        let (equations, context, iteration) = (&mut self.equations, &mut *call.context, self.iteration);
        if let Some(dense) = &mut self.dense {
            let minimises = matches!(call.structure.kind, Kind::Minimum { .. });
            Newton { equations, context, dense, matrix, factors, minimises }.solve(iteration, point, spare)?;
            if differentiates && (!tangent.is_empty() || memo.is_some()) {
                equations.jacobian(context, point, matrix)?;
                dense
                    .factor(matrix, factors)
                    .map_err(|_| Error::solver("the solution has no derivative: its Jacobian is singular"))?;
            }
            x.copy_from_slice(&point[..n]);
        } else {
            x.copy_from_slice(&point[..n]);
            iterate("the fixed point", iteration, x, spare, |x, next| {
                point[..n].copy_from_slice(x);
                equations.residual(context, point, next).map(drop)
            })?;
            point[..n].copy_from_slice(x);
        }
        tangent.fill(0.0);
        if differentiates && !tangent.is_empty() {
            direction[..n].fill(0.0);
            equations.forward(context, point, Some(direction), false)?;
            tangent.copy_from_slice(equations.own(1));
            Inverse { equations, dense: self.dense.as_ref(), factors, iteration, point, adjoints, spare }
                .apply(context, false, tangent)?;
            direction[..n].copy_from_slice(tangent);
        }
        memo.map_or(Ok(()), |memo| memo.push_copy(solution).and_then(|()| memo.push_copy(factors)))
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let (all, n) = (call.structure.arguments, call.structure.results);
        let [_, scratch, spare, _, factors] = self.memory.divide(memory_parts(call.structure))?;
        factors.copy_from_slice(memo.pop(factors.len()));
        let (point, direction) = memo.pop(adjoints.len()).split_at(all);
        let (multipliers, spare) = spare.split_at_mut(2 * n);
        let (equations, dense, iteration) = (&mut self.equations, self.dense.as_ref(), self.iteration);
        let (mut inverse, context) =
            (Inverse { equations, dense, factors, iteration, point, adjoints: scratch, spare }, &mut *call.context);
        multipliers.fill(0.0);
        multipliers[..n].copy_from_slice(&weights[..n]);
        inverse.apply(context, true, &mut multipliers[..n])?;
        let direction = Some(direction).filter(|_| call.planes == 2);
        inverse.equations.forward(context, point, direction, true)?;
        inverse.equations.reverse(context, multipliers, adjoints)?;
        if direction.is_some() {
            // With the tangent of λ still zero, that sweep gave the tangent of Jᵀ times λ.
            multipliers[n..]
                .iter_mut()
                .zip(weights[n..].iter().zip(&adjoints[all..]))
                .for_each(|(sum, (a, b))| *sum = a + b);
            inverse.apply(context, true, &mut multipliers[n..])?;
            inverse.equations.forward(context, point, direction, true)?;
            inverse.equations.reverse(context, multipliers, adjoints)?;
        }
        // The guess has no effect.
        adjoints.chunks_exact_mut(all).for_each(|adjoints| adjoints[..n].fill(0.0));
        Ok(())
    }
}
