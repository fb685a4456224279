//! Checks a tape's derivatives at a point against each other and against finite differences.

use super::diagnose::{Finding, diagnose, with_stops_held};
use super::frozen::{frozen_values, has_stops};
use crate::drivers::{Mode, Vm};
use advm_ir::math::uniform;
use advm_ir::{Error, Result};
use serde::Serialize;
use std::fmt;

/// For what differs by rounding alone.
const IDENTITY_TOLERANCE: f64 = 1e-9;
/// The rounding error that a result is assumed to have, in units of its last place.
const NOISE_ULPS: f64 = 100.0;

/// How [`Vm::check`] takes central differences.
///
/// ```
/// let mut options = advm::CheckOptions::default();
/// options.step = 1e-9;
/// let tape = advm::record(&[1.0], |x| vec![(1e6 * x[0]).sin()])?;
/// assert!(tape.vm().check(&[1.0], &options)?.passed());
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct CheckOptions {
    /// The step, relative to each input, or absolute for an input that is zero. The default is 1e-6.
    pub step: f64,
    /// The relative error allowed beyond the differences' own rounding. The default is 1e-4.
    pub tolerance: f64,
    /// Whether a comparison that cannot be made, as at a kink, fails the check. By default it does not.
    pub strict: bool,
}

impl Default for CheckOptions {
    fn default() -> CheckOptions {
        CheckOptions { step: 1e-6, tolerance: 1e-4, strict: false }
    }
}

/// One comparison of a [`CheckReport`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// What was compared.
    pub name: &'static str,
    /// The relative error, or `None` if the comparison could not be made.
    pub error: Option<f64>,
    /// The error allowed.
    pub tolerance: f64,
    /// Why it could not be made.
    pub skipped: Option<String>,
}

impl Comparison {
    fn failed(&self) -> bool {
        self.error.is_some_and(|error| error.is_nan() || error > self.tolerance)
    }
}

/// What [`Vm::check`] found. It displays as a report for people.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// The step of the differences.
    pub step: f64,
    /// Whether all results of all four modes are finite.
    pub finite: bool,
    /// Whether a comparison that was skipped counts as failed.
    pub strict: bool,
    /// Where a value that has a derivative was read as a plain number, which has none.
    pub frozen: Vec<Finding>,
    /// The comparisons, in the order made.
    pub comparisons: Vec<Comparison>,
    /// The first operation that made a result NaN or infinite, kinks, and absorbed slopes.
    pub findings: Vec<Finding>,
}

impl CheckReport {
    /// Whether the results are finite, no derivative was frozen, and no comparison failed. A kink alone is no failure,
    /// unless the check is strict.
    pub fn passed(&self) -> bool {
        let fails = |comparison: &Comparison| comparison.failed() || (self.strict && comparison.error.is_none());
        self.finite && self.frozen.is_empty() && !self.comparisons.iter().any(fails)
    }
}

impl fmt::Display for CheckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:7} all results are finite", if self.finite { "ok" } else { "FAILED" })?;
        self.frozen.iter().try_for_each(|finding| writeln!(f, "FAILED  {finding}"))?;
        for comparison @ Comparison { name, error, tolerance, skipped } in &self.comparisons {
            match error {
                Some(error) => {
                    let verdict = if comparison.failed() { "FAILED" } else { "ok" };
                    writeln!(f, "{verdict:7} {name}: relative error {error:.1e}, tolerance {tolerance:e}")?;
                }
                None => {
                    let verdict = if self.strict { "FAILED  to compare the" } else { "skipped" };
                    writeln!(f, "{verdict} {name}: {}", skipped.as_deref().unwrap_or_default())?;
                }
            }
        }
        write!(f, "Differences are central, along a random direction, with a relative step of {:e}.", self.step)?;
        self.findings.iter().try_for_each(|finding| write!(f, "\nnote: {finding}"))
    }
}

/// How far two inner products are apart, against the size of their terms.
fn disagreement(left: [&[f64]; 2], right: [&[f64]; 2]) -> f64 {
    let total = |[a, b]: [&[f64]; 2], of: fn(f64) -> f64| a.iter().zip(b).map(|(a, b)| of(a * b)).sum::<f64>();
    let gap = (total(left, |term| term) - total(right, |term| term)).abs();
    if gap == 0.0 { 0.0 } else { gap / (total(left, f64::abs) + total(right, f64::abs)) }
}

/// The largest error of a derivative against the central difference of its values.
fn against_differences(exact: &[f64], [above, below]: [&[f64]; 2], step: f64) -> f64 {
    let largest = exact.iter().fold(0.0, |largest, entry| entry.abs().max(largest));
    let errors = exact.iter().zip(above.iter().zip(below)).map(|(&exact, (&above, &below))| {
        let (estimate, noise) =
            ((above - below) / (2.0 * step), NOISE_ULPS * f64::EPSILON * above.abs().max(below.abs()) / step);
        // A derivative that vanishes has no size of its own to compare with.
        let floor = if exact == 0.0 { largest.max(1.0) } else { 1e-3 * largest };
        ((estimate - exact).abs() - noise).max(0.0) / exact.abs().max(estimate.abs()).max(floor)
    });
    errors.fold(0.0, f64::max)
}

impl Vm {
    /// Checks the derivatives at `x`: the identity ⟨w, J v⟩ = ⟨Jᵀ w, v⟩, the symmetry of the Hessian, and
    /// both orders against finite differences. It also names the first operation that makes a result
    /// NaN or infinite, and tells of kinks and of zeros that absorb an infinite slope.
    ///
    /// It fails if the program read a value that has a derivative as a plain number. The differences hold the results of
    /// `stop_gradient` fixed.
    ///
    /// ```
    /// let tape = advm::record(&[1.0], |x| vec![x[0].sqrt()])?;
    /// assert!(tape.vm().check(&[4.0], &Default::default())?.passed());
    /// let report = tape.vm().check(&[0.0], &Default::default())?;
    /// assert!(!report.passed() && report.to_string().contains("sqrt(0.0)"));
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn check(&mut self, x: &[f64], options: &CheckOptions) -> Result<CheckReport> {
        let CheckOptions { step, tolerance, strict } = *options;
        if !(step.is_finite() && step > 0.0 && tolerance >= 0.0) {
            return Err(Error::Invalid(format!(
                "the step must be above 0 and the tolerance at least 0, not {step} and {tolerance}"
            )));
        }
        let random = |stream: f64, at: usize| {
            let draw = uniform(0.0, stream, at as f64) - 0.5;
            draw + 0.5f64.copysign(draw)
        };
        let direction = |stream| {
            x.iter().enumerate().map(move |(at, x)| random(stream, at) * if x.is_normal() { x.abs() } else { 1.0 })
        };
        let (u, v): (Vec<f64>, Vec<f64>) = (direction(0.0).collect(), direction(1.0).collect());
        let w: Vec<f64> = (0..self.tape.outputs().len()).map(|at| random(2.0, at).abs()).collect();
        let (program, parameters) = (self.tape.program().clone(), self.parameters.clone());
        let mut run = |mode, x: &[f64], v: &[f64]| {
            self.run(mode, x, v, &w)
                .map(|all| [all.outputs, all.tangent, all.adjoint, all.tangent_over_adjoint].map(<[f64]>::to_vec))
        };
        let ([y, tangent, ..], [.., adjoint, _]) = (run(Mode::Tangent, x, &v)?, run(Mode::Adjoint, x, &v)?);
        let second = [&v, &u].map(|direction| run(Mode::TangentOverAdjoint, x, direction).map(|[.., second]| second));
        let points = [step, -step].map(|step| x.iter().zip(&v).map(|(x, v)| x + step * v).collect::<Vec<_>>());
        let near = points.map(|point| {
            if has_stops(&program) {
                with_stops_held(&program, [x, &point, &parameters], &w)
            } else {
                run(Mode::Adjoint, &point, &v).map(|[y, _, adjoint, _]| [y, adjoint])
            }
        });

        let is_finite = |numbers: &[f64]| numbers.iter().all(|number| number.is_finite());
        let finite =
            [&y, &tangent, &adjoint].into_iter().chain(second.iter().flatten()).all(|numbers| is_finite(numbers));
        let usable = |numbers: &[&[f64]]| {
            numbers.iter().all(|numbers| is_finite(numbers)).then_some(()).ok_or("a result is not finite".to_owned())
        };
        let second_of = |which: usize| second[which].as_deref().map_err(ToString::to_string);
        let near_of = |part: usize| match &near {
            [Ok(above), Ok(below)] => usable(&[&above[part], &below[part]])
                .map(|()| [&above[part][..], &below[part]])
                .map_err(|why| format!("a step away, {why}")),
            [Err(error), _] | [_, Err(error)] => Err(format!("a step away, {error}")),
        };
        let identity = usable(&[&tangent, &adjoint]).map(|()| disagreement([&w, &tangent], [&adjoint, &v]));
        let symmetry = second_of(0).and_then(|along_v| {
            let along_u = second_of(1)?;
            usable(&[along_v, along_u]).map(|()| disagreement([&u, along_v], [&v, along_u]))
        });
        let first_order =
            usable(&[&tangent]).and_then(|()| near_of(0)).map(|near| against_differences(&tangent, near, step));
        let second_order = second_of(0).and_then(|exact| {
            usable(&[exact]).and_then(|()| near_of(1)).map(|near| against_differences(exact, near, step))
        });
        let planes = 1 + usize::from(second[0].is_ok());
        let (findings, on_kink) = diagnose(&program, &[x, &parameters].concat(), &v, &w, planes)
            .unwrap_or_else(|error| (vec![Finding { message: error.to_string(), site: None }], false));
        let [first_order, second_order] = [first_order, second_order].map(|outcome| match outcome {
            Ok(error) if on_kink && error > tolerance => {
                Err(format!("the differences straddle a kink, and are off by {error:.1e}"))
            }
            other => other,
        });
        let comparisons = [
            ("inner-product identity of tangent and adjoint", identity, IDENTITY_TOLERANCE),
            ("symmetry of the Hessian", symmetry, IDENTITY_TOLERANCE),
            ("tangent against finite differences", first_order, tolerance),
            ("Hessian product against finite differences", second_order, tolerance),
        ];
        let comparisons = comparisons.map(|(name, outcome, tolerance)| Comparison {
            name,
            error: outcome.clone().ok(),
            tolerance,
            skipped: outcome.err(),
        });
        let frozen = frozen_values(&program, x.len())?;
        Ok(CheckReport { step, finite, strict, frozen, comparisons: comparisons.into(), findings })
    }
}
