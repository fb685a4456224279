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
/// A solution is verified at so many times the last step from it, and at powers of this.
const MAGNIFIER: f64 = 16.0;
/// A step this small against its unknown says where the iteration was heading as it ended.
const NEAR: f64 = 1e-4;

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

/// Near a minimum the objective is flat to rounding, and only the gradient shows progress.
fn is_level(next: f64, objective: f64) -> bool {
    next <= objective + 16.0 * f64::EPSILON * objective.abs()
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
    /// Two vectors to work in.
    spare: [&'a mut [f64]; 2],
}

/// Between 1 and 2 without a pattern, so that moves by these weights do not cancel.
pub fn irregular(number: usize) -> f64 {
    1.0 + (number as f64 * 0.618_033_988_749_895).fract()
}

/// `|matrix| |vector|`.
fn magnitudes(matrix: &[f64], vector: &[f64], product: &mut [f64]) {
    for (row, entry) in matrix.chunks_exact(vector.len()).zip(product) {
        *entry = row.iter().zip(vector).map(|(a, b)| (a * b).abs()).sum();
    }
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
    /// Improves the unknowns at the start of `point`. `spare` holds seven vectors of them.
    pub fn solve(&mut self, iteration: Iteration, point: &mut [f64], spare: &mut [f64]) -> Result<()> {
        let (n, name) = (self.dense.order(), self.name());
        let mut vectors = spare.chunks_exact_mut(n);
        let [residual, trial, step, start, heading, first, second] =
            [(); 7].map(|()| vectors.next().expect("there are seven"));
        let mut objective = self.equations.residual(self.context, point, residual)?;
        let (mut small_steps, mut linear_steps) = (0, 0);
        heading.fill(0.0);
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
            for (heading, (&step, x)) in heading.iter_mut().zip(step.iter().zip(&*start)) {
                *heading = if step != 0.0 || heading.abs() > NEAR * x.abs() { step } else { *heading };
            }
            let mut line = Line { start, step, point, residual, trial, spare: [first, second] };
            let is_within = |tolerance: f64, floor: f64| {
                exact && line.step.iter().zip(line.start).all(|(step, x)| step.abs() <= tolerance * x.abs().max(floor))
            };
            let (is_close, is_small) = (is_within(iteration.tolerance, 0.0), is_within(NOISE, 1.0));
            // Rounding can hide a root, or part of a slope, and then steps never get within the tolerance. Where the linear
            // model holds, a few full steps leave nothing but that.
            (small_steps, linear_steps) = if is_small { (small_steps + 1, linear_steps) } else { (0, 0) };
            let is_linear = !is_close && small_steps > 1 && self.follows_linear_model(&mut line)?;
            linear_steps += u32::from(is_linear);
            let is_solved =
                (is_close || (is_linear && linear_steps > QUADRATIC_STEPS)) && self.is_at_zero(&mut line)?;
            if is_solved && (!self.minimises || self.is_convex_ahead(&mut line, heading)?) {
                line.go(1.0);
                break;
            }
            if is_solved && line.start.iter().zip(line.step).all(|(x, step)| x + step == *x) {
                return Err(stuck("it has come to an inflection point"));
            }
            if count == iteration.limit {
                return Err(stuck("it reached its limit"));
            }
            let full = if is_linear || is_solved { self.try_at(&mut line, 1.0)?.ok() } else { None };
            let mut next = match full {
                Some(next) => Ok(next),
                None => self.search(&mut line, objective, is_small)?,
            };
            if next.is_err() && exact && !is_solved {
                next = self.search_by_unknowns(&mut line, objective, is_small)?.map_or(next, Ok);
            }
            objective = match next {
                Ok(next) => next,
                Err(None) if is_small && self.follows_linear_model(&mut line)? => self.try_at(&mut line, 1.0)??,
                Err(Some(failure)) => return Err(failure),
                Err(None) if exact => return Err(stuck("no step improves")),
                Err(None) if self.minimises => return Err(stuck("the Hessian is not positive definite")),
                Err(None) => return Err(stuck("the Jacobian is singular")),
            };
            residual.copy_from_slice(trial);
        }
        Ok(())
    }

    /// The objective at the line's point, or else how the body failed there.
    fn evaluate(&mut self, line: &mut Line<'_>) -> Result<Result<f64>> {
        match self.equations.residual(self.context, line.point, line.trial) {
            Err(error) if !matches!(error, Error::Guard(_) | Error::Solver { .. }) => Err(error),
            outcome => Ok(outcome),
        }
    }

    fn try_at(&mut self, line: &mut Line<'_>, share: f64) -> Result<Result<f64>> {
        line.go(share);
        self.evaluate(line)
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
                    let is_level = is_small || is_level(next, objective);
                    if (self.minimises && next < objective + SUFFICIENT * share * slope) || (shrinks && is_level) {
                        return Ok(Ok(next));
                    }
                }
            }
        }
        Ok(Err(failure))
    }

    /// The rounding noise of one equation can hide the progress of a smaller one. This search does not depend on how they
    /// are scaled: it asks that the next step be shorter, against the size of each unknown.
    fn search_by_unknowns(&mut self, line: &mut Line<'_>, objective: f64, is_small: bool) -> Result<Option<f64>> {
        // An unknown that tends to zero has the size of what it is computed from.
        magnitudes(self.matrix, line.start, line.spare[0]);
        self.dense.solve(self.factors, false, line.spare[0]);
        for (size, (x, step)) in line.spare[0].iter_mut().zip(line.start.iter().zip(line.step)) {
            *size = size.abs().max(x.abs()).max(step.abs()).max(f64::MIN_POSITIVE);
        }
        let relative =
            |step: &[f64], sizes: &[f64]| step.iter().zip(sizes).map(|(step, size)| (step / size).powi(2)).sum::<f64>();
        let before = relative(line.step, line.spare[0]);
        for share in [1.0, 0.5, 0.25, 0.125].into_iter().filter(|_| before.is_finite()) {
            let Ok(next) = self.try_at(line, share)? else { continue };
            line.spare[1].copy_from_slice(line.trial);
            self.dense.solve(self.factors, false, line.spare[1]);
            if relative(line.spare[1], line.spare[0]) < (1.0 - 0.5 * share) * before
                && (is_small || is_level(next, objective))
            {
                return Ok(Some(next));
            }
        }
        Ok(None)
    }

    /// Where rounding hides a root, each residual follows its linear model on both sides once the step
    /// is magnified enough. Where a residual merely has a minimum, it does not.
    fn follows_linear_model(&mut self, line: &mut Line<'_>) -> Result<bool> {
        // What each equation may miss by, until it has passed. One at the rounding of its own terms has passed already.
        magnitudes(self.matrix, line.step, line.spare[0]);
        magnitudes(self.matrix, line.start, line.spare[1]);
        let [allowed, terms] = &mut line.spare;
        for at in (0..terms.len()).filter(|&at| line.residual[at].abs() <= f64::EPSILON * terms[at]) {
            allowed[at] = 0.0;
        }
        let reach = largest(line.start).max(1.0) / largest(line.step);
        for magnified in (1..256).map(|power| MAGNIFIER.powi(power)).take_while(|&magnified| magnified < reach) {
            if largest(line.spare[0]) == 0.0 {
                break;
            }
            line.spare[1].fill(0.0);
            for share in [magnified, -magnified] {
                let is_defined = self.try_at(line, share)?.is_ok();
                for at in 0..line.step.len() {
                    let miss = (line.trial[at] - (1.0 - share) * line.residual[at]).abs();
                    line.spare[1][at] += f64::from(is_defined && miss <= 0.25 * magnified * line.spare[0][at]);
                }
            }
            let [allowed, sides] = &mut line.spare;
            allowed
                .iter_mut()
                .zip(&**sides)
                .filter(|(_, sides)| **sides == 2.0)
                .for_each(|(allowed, _)| *allowed = 0.0);
        }
        Ok(largest(line.spare[0]) == 0.0)
    }

    /// A step is also tiny beside a pole, or on a cliff. But at a root, of any order, each residual is far smaller than it is
    /// some steps away, on all sides where it is defined.
    fn is_at_zero(&mut self, line: &mut Line<'_>) -> Result<bool> {
        line.spare[0].copy_from_slice(line.residual);
        for power in 1..=10 {
            if largest(line.spare[0]) == 0.0 {
                break;
            }
            line.spare[1].fill(f64::NAN);
            for side in [1.0, -1.0] {
                for (at, (x, step)) in line.start.iter().zip(line.step).enumerate() {
                    let distance = MAGNIFIER.powi(power) * step.abs().max(f64::EPSILON * x.abs());
                    line.point[at] = x + side * irregular(at) * distance.min(x.abs().max(1.0)).copysign(*step);
                }
                if self.evaluate(line)?.is_ok() {
                    line.spare[1]
                        .iter_mut()
                        .zip(&*line.trial)
                        .for_each(|(least, trial)| *least = least.min(trial.abs()));
                }
            }
            let [open, least] = &mut line.spare;
            open.iter_mut()
                .zip(&**least)
                .filter(|(open, least)| **least >= 4.0 * open.abs())
                .for_each(|(open, _)| *open = 0.0);
        }
        Ok(largest(line.spare[0]) == 0.0)
    }

    /// Newton's method creeps up on an inflection point from its convex side, so this looks past it. It overwrites the Jacobian.
    fn is_convex_ahead(&mut self, line: &mut Line<'_>, heading: &[f64]) -> Result<bool> {
        if largest(heading) == 0.0 {
            return Ok(true);
        }
        line.point
            .iter_mut()
            .zip(line.start.iter().zip(heading))
            .for_each(|(x, (start, on))| *x = start + MAGNIFIER * on);
        match self.equations.jacobian(self.context, line.point, self.matrix) {
            Err(Error::Guard(_) | Error::Solver { .. }) => return Ok(true),
            outcome => outcome?,
        }
        self.matrix.iter_mut().step_by(heading.len() + 1).for_each(|diagonal| *diagonal += f64::MIN_POSITIVE);
        Ok(!largest(self.matrix).is_finite() || is_positive_definite(self.matrix, heading.len()))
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
