//! Newton's method, for a root or a minimiser.

use super::factor::{Dense, Storage};
use super::implicit::Equations;
use crate::runtime::Context;
use advm_ir::program::Iteration;
use advm_ir::{Error, Result};

/// A Newton step larger than this, against its unknown or 1, is never put down to rounding.
const NOISE: f64 = 1e-8;
/// More than quadratic convergence needs from one digit to all.
const QUADRATIC_STEPS: u32 = 6;
const HALVINGS: i32 = 50;
/// The share of the predicted decrease that a step must deliver.
const SUFFICIENT: f64 = 1e-4;

/// The largest magnitude, or NaN if there is one.
pub fn largest(vector: &[f64]) -> f64 {
    vector
        .iter()
        .fold(0.0, |largest, entry| if entry.abs() > largest || entry.is_nan() { entry.abs() } else { largest })
}

fn length(vector: &[f64]) -> f64 {
    let scale = largest(vector);
    if scale.is_normal() {
        scale * vector.iter().map(|entry| (entry / scale).powi(2)).sum::<f64>().sqrt()
    } else {
        scale
    }
}

/// Cholesky's factorisation exists just when a symmetric matrix is positive definite.
fn is_positive_definite(matrix: &mut [f64], n: usize) -> bool {
    (0..n).all(|row| {
        (0..=row).all(|column| {
            let known: f64 = matrix[row * n..][..column].iter().zip(&matrix[column * n..]).map(|(a, b)| a * b).sum();
            let rest = matrix[row * n + column] - known;
            matrix[row * n + column] = if column < row { rest / matrix[column * n + column] } else { rest.sqrt() };
            column < row || rest > 0.0
        })
    })
}

/// Newton's method with a backtracking line search.
pub struct Newton<'a> {
    pub equations: &'a mut Equations,
    pub context: &'a mut Context,
    pub dense: &'a mut Dense,
    pub matrix: &'a mut [f64],
    pub factors: &'a mut [f64],
    pub minimises: bool,
}

/// The points along a step, the residual at its start, and that at the point last tried.
struct Line<'a> {
    start: &'a [f64],
    step: &'a [f64],
    point: &'a mut [f64],
    residual: &'a [f64],
    trial: &'a mut [f64],
}

impl Line<'_> {
    fn go(&mut self, share: f64) {
        self.point
            .iter_mut()
            .zip(self.start.iter().zip(self.step))
            .for_each(|(x, (start, step))| *x = start + share * step);
    }
}

impl Newton<'_> {
    /// Improves the unknowns at the start of `point`. `spare` holds four vectors of them.
    pub fn solve(&mut self, iteration: Iteration, point: &mut [f64], spare: &mut [f64]) -> Result<()> {
        let (n, name) = (self.dense.order(), self.name());
        let (residual, spare) = spare.split_at_mut(n);
        let (trial, spare) = spare.split_at_mut(n);
        let (step, start) = spare[..2 * n].split_at_mut(n);
        let mut objective = self.equations.residual(self.context, point, residual)?;
        let (mut small_steps, mut linear_steps) = (0, 0);
        for count in 0.. {
            let norm = length(residual);
            let stuck = |why: &str| {
                Error::solver(format!(
                    "{name} did not converge: {why} after {count} iterations, with a residual of {norm:e}"
                ))
            };
            if !(norm.is_finite() && objective.is_finite()) {
                return Err(stuck("the function is not finite"));
            }
            if norm == 0.0 && !self.minimises {
                break;
            }
            let exact = self.factor(point)?.ok_or_else(|| stuck("the derivatives are not finite"))?;
            step.iter_mut().zip(&*residual).for_each(|(step, residual)| *step = -residual);
            self.dense.solve(self.factors, false, step);
            start.copy_from_slice(&point[..n]);
            let mut line = Line { start, step, point, residual, trial };
            let is_within = |line: &Line<'_>, tolerance: f64, floor: f64| {
                exact && line.step.iter().zip(line.start).all(|(step, x)| step.abs() <= tolerance * x.abs().max(floor))
            };
            if is_within(&line, iteration.tolerance, 0.0) {
                line.go(1.0);
                break;
            }
            if count == iteration.limit {
                return Err(stuck("it reached its limit"));
            }
            let is_small = is_within(&line, NOISE, 1.0);
            // Rounding can hide part of a slope, and then steps shrink only linearly, for ever. Where the
            // linear model holds, a few steps would otherwise have finished.
            small_steps = if is_small { small_steps + 1 } else { 0 };
            linear_steps = if small_steps > 2 && self.is_rounding_noise(&mut line)? { linear_steps + 1 } else { 0 };
            if linear_steps == QUADRATIC_STEPS {
                line.go(1.0);
                break;
            }
            match self.search(&mut line, objective, is_small)? {
                Ok(next) => objective = next,
                Err(None) if is_small && self.is_rounding_noise(&mut line)? => {
                    line.go(1.0);
                    break;
                }
                Err(Some(failure)) => return Err(failure),
                Err(None) if exact => return Err(stuck("no step improves")),
                Err(None) if self.minimises => return Err(stuck("the Hessian is not positive definite")),
                Err(None) => return Err(stuck("the Jacobian is singular")),
            }
            residual.copy_from_slice(trial);
        }
        Ok(())
    }

    /// The objective at a share of the step, or else how the body failed there.
    fn try_at(&mut self, line: &mut Line<'_>, share: f64) -> Result<Result<f64>> {
        line.go(share);
        match self.equations.residual(self.context, line.point, line.trial) {
            Err(error) if !matches!(error, Error::Guard(_) | Error::Solver { .. }) => Err(error),
            outcome => Ok(outcome),
        }
    }

    /// Halves the step until it improves, and returns the objective there. If none does, returns how
    /// the body failed, if it did.
    fn search(&mut self, line: &mut Line<'_>, objective: f64, is_small: bool) -> Result<Result<f64, Option<Error>>> {
        let slope: f64 = line.step.iter().zip(line.residual).map(|(step, gradient)| step * gradient).sum();
        let (norm, is_finite, mut failure) = (length(line.residual), largest(line.step).is_finite(), None);
        for share in (0..=HALVINGS).map(|halvings| 0.5f64.powi(halvings)).filter(|_| is_finite) {
            match self.try_at(line, share)? {
                Err(error) => failure = failure.or(Some(error)),
                Ok(next) => {
                    let shrinks = length(line.trial) < (1.0 - SUFFICIENT * share) * norm;
                    // Near a minimum the objective is flat to rounding, and only the gradient shows progress.
                    let is_level = is_small || next <= objective + 16.0 * f64::EPSILON * objective.abs();
                    if (self.minimises && next < objective + SUFFICIENT * share * slope) || (shrinks && is_level) {
                        return Ok(Ok(next));
                    }
                }
            }
        }
        Ok(Err(failure))
    }

    /// Where rounding hides a root, the residual follows its linear model on both sides once the step
    /// is magnified. Where the residual merely has a minimum, it does not.
    fn is_rounding_noise(&mut self, line: &mut Line<'_>) -> Result<bool> {
        let (norm, reach) = (length(line.residual), largest(line.start).max(1.0) / largest(line.step));
        for magnified in (1..256).map(|power| 16f64.powi(power)).take_while(|&magnified| magnified < reach) {
            let mut follows = true;
            for share in [magnified, -magnified] {
                follows &= self.try_at(line, share)?.is_ok();
                line.trial
                    .iter_mut()
                    .zip(line.residual)
                    .for_each(|(trial, residual)| *trial -= (1.0 - share) * residual);
                follows &= length(line.trial) <= 0.25 * magnified * norm;
            }
            if follows {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn name(&self) -> &'static str {
        if self.minimises { "the minimiser" } else { "the root finder" }
    }

    /// Factors the Jacobian, with its diagonal raised until it is regular or, for a minimum, positive
    /// definite. Returns whether it was so already, or nothing if it is not finite.
    fn factor(&mut self, point: &[f64]) -> Result<Option<bool>> {
        let n = self.dense.order();
        self.equations.jacobian(self.context, point, self.matrix)?;
        let mut shift = if largest(self.matrix) > 0.0 { 1e-4 * largest(self.matrix) } else { 1.0 };
        let mut exact = true;
        while largest(self.matrix).is_finite() {
            let scratch = &mut self.factors[..n * n];
            scratch.copy_from_slice(self.matrix);
            if (!self.minimises || is_positive_definite(scratch, n))
                && self.dense.factor(self.matrix, self.factors).is_ok()
            {
                return Ok(Some(exact));
            }
            self.matrix.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal += shift);
            (shift, exact) = ((4.0 * shift).max(f64::MIN_POSITIVE), false);
        }
        Ok(None)
    }
}
