//! The iterations that find a root, a minimiser or a fixed point.

use super::factor::{Dense, Storage};
use super::implicit::Equations;
use crate::code::Iteration;
use crate::engine::Context;
use crate::error::{Error, Result};

/// A Newton step this small, against the size of the problem, that improves nothing is rounding noise.
const NOISE: f64 = 1e-8;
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

impl Newton<'_> {
    /// Improves the unknowns at the start of `point`. `spare` holds three vectors of them.
    pub fn solve(&mut self, iteration: Iteration, point: &mut [f64], spare: &mut [f64]) -> Result<()> {
        let n = self.dense.order();
        let (residual, spare) = spare.split_at_mut(n);
        let (step, start) = spare[..2 * n].split_at_mut(n);
        let size = largest(&point[..n]).max(1.0);
        let mut objective = self.equations.residual(self.context, point, residual)?;
        for count in 0..iteration.limit {
            let (norm, name) = (length(residual), self.name());
            let stuck = |why: &str| {
                Error::solver(format!(
                    "{name} did not converge: {why} after {count} iterations, with a residual of {norm:e}"
                ))
            };
            if !(norm.is_finite() && objective.is_finite()) {
                return Err(stuck("the function is not finite"));
            }
            if norm == 0.0 && !self.minimises {
                return Ok(());
            }
            let exact = self.factor(point)?.ok_or_else(|| stuck("the derivatives are not finite"))?;
            step.iter_mut().zip(&*residual).for_each(|(step, residual)| *step = -residual);
            self.dense.solve(self.factors, false, step);
            start.copy_from_slice(&point[..n]);
            let converged =
                exact && step.iter().zip(&*start).all(|(step, x)| step.abs() <= iteration.tolerance * x.abs());
            let is_noise = exact && largest(step) <= NOISE * size.max(largest(start));
            let slope: f64 = step.iter().zip(&*residual).map(|(step, gradient)| step * gradient).sum();
            for halvings in 0.. {
                let share = 0.5f64.powi(halvings);
                point.iter_mut().zip(start.iter().zip(&*step)).for_each(|(x, (start, step))| *x = start + share * step);
                if converged {
                    return Ok(());
                }
                let next = self.equations.residual(self.context, point, residual)?;
                let shrinks = length(residual) < (1.0 - SUFFICIENT * share) * norm;
                // Near a minimum the objective is flat to rounding, and only the gradient shows progress.
                let is_level = next <= objective + 16.0 * f64::EPSILON * objective.abs() || is_noise;
                if (self.minimises && next < objective + SUFFICIENT * share * slope) || (shrinks && is_level) {
                    objective = next;
                    break;
                }
                if is_noise {
                    point[..n].copy_from_slice(start);
                    return Ok(());
                }
                if halvings == HALVINGS {
                    return Err(stuck(match (exact, self.minimises) {
                        (true, _) => "no step improves",
                        (false, true) => "the Hessian is not positive definite",
                        (false, false) => "the Jacobian is singular",
                    }));
                }
            }
        }
        let (name, limit, norm) = (self.name(), iteration.limit, length(residual));
        Err(Error::solver(format!("{name} did not converge within {limit} iterations: the residual is {norm:e}")))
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

/// Repeats `step`, which writes the next iterate, until the distance that remains is within the tolerance.
pub fn iterate(
    what: &str,
    iteration: Iteration,
    x: &mut [f64],
    next: &mut [f64],
    mut step: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
) -> Result<()> {
    let (mut change, mut floor) = (f64::NAN, 0.0f64);
    for count in 1..=iteration.limit {
        step(x, next)?;
        x.iter_mut().zip(next.iter_mut()).for_each(|(x, next)| (*x, *next) = (*next, *next - *x));
        let (before, now) = (change, largest(next));
        if !now.is_finite() {
            return Err(Error::solver(format!(
                "{what} did not converge: the residual is {now} after {count} iterations"
            )));
        }
        // The floor lets a fixed point at zero converge.
        (change, floor) = (now, floor.max(now * f64::EPSILON));
        let (size, rate) = (largest(x).max(floor), now / before);
        let remaining = if rate < 1.0 { now / (1.0 - rate) } else { f64::INFINITY };
        let is_noise = now <= 64.0 * f64::EPSILON * size && rate >= 1.0;
        if now == 0.0 || is_noise || remaining <= iteration.tolerance * size {
            return Ok(());
        }
    }
    Err(Error::solver(format!(
        "{what} did not converge within {} iterations: the residual is {change:e}",
        iteration.limit
    )))
}
