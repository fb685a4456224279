//! Equations that each replay solves afresh, and that are differentiated at their solution.

use super::{Body, Use, refuse};
use crate::derive;
use crate::trace::{Role, fail};
use crate::value::Var;
use advm_ir::program::{Iteration, Kind};

const NEWTON_ITERATIONS: u64 = 200;
const FIXED_POINT_ITERATIONS: u64 = 100_000;

/// The options of [`find_root`], [`minimize`] and [`fixed_point`].
///
/// ```
/// let solver = advm::Solver::new().tolerance(1e-8).iterations(10);
/// let tape = advm::record(&[2.0], |p| solver.find_root(&[1.0.into()], |x| vec![x[0] * x[0] - p[0]]))?;
/// assert!((tape.vm().primal(&[9.0])?.outputs[0] - 3.0).abs() < 1e-8);
/// assert!(matches!(tape.vm().primal(&[-1.0]), Err(advm::Error::Solver { .. })));
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Solver {
    tolerance: f64,
    iterations: Option<u64>,
}

impl Default for Solver {
    fn default() -> Solver {
        Solver { tolerance: 1e-13, iterations: None }
    }
}

/// The x at which `residual` is zero, by Newton's method with a line search from `guess`. It is
/// differentiated with respect to what the closure captures, by the implicit function theorem.
///
/// ```
/// let tape = advm::record(&[2.0], |p| advm::find_root(&[1.0.into()], |x| vec![x[0] * x[0] - p[0]]))?;
/// assert_eq!(tape.vm().gradient(&[16.0])?, [0.125]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn find_root(guess: &[Var], residual: impl FnOnce(&[Var]) -> Vec<Var>) -> Vec<Var> {
    Solver::new().find_root(guess, residual)
}

/// A strict local minimiser of `objective`, by Newton's method from `guess`, differentiated as
/// [`find_root`] is. The objective must be one that [`derive()`](crate::derive()) accepts.
///
/// ```
/// let tape = advm::record(&[1.0], |p| advm::minimize(&[0.0.into()], |x| (x[0] - 3.0 * p[0]).powi(2)))?;
/// assert_eq!(tape.vm().gradient(&[5.0])?, [3.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn minimize(guess: &[Var], objective: impl FnOnce(&[Var]) -> Var) -> Vec<Var> {
    Solver::new().minimize(guess, objective)
}

/// The x that a contraction `step` maps to itself, by iteration from `guess`. The adjoint iterates on
/// one linearised step, so its memory does not grow with the number of iterations.
///
/// ```
/// let tape = advm::record(&[1.0], |p| advm::fixed_point(&[0.0.into()], |x| vec![x[0] / 2.0 + p[0]]))?;
/// assert!((tape.vm().gradient(&[5.0])?[0] - 2.0).abs() < 1e-12);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn fixed_point(guess: &[Var], step: impl FnOnce(&[Var]) -> Vec<Var>) -> Vec<Var> {
    Solver::new().fixed_point(guess, step)
}

impl Solver {
    /// With the default options.
    pub fn new() -> Solver {
        Solver::default()
    }

    /// The relative error in the solution at which to stop, in place of 1e-13. A solver also stops
    /// when only rounding noise is left.
    pub fn tolerance(self, tolerance: f64) -> Solver {
        Solver { tolerance, ..self }
    }

    /// The iterations after which to fail, in place of 200 for Newton's method and 100,000 for a fixed point.
    pub fn iterations(self, limit: usize) -> Solver {
        Solver { iterations: Some((limit as u64).min(1 << 40)), ..self }
    }

    /// As [`find_root`].
    #[track_caller]
    pub fn find_root(&self, guess: &[Var], residual: impl FnOnce(&[Var]) -> Vec<Var>) -> Vec<Var> {
        let kind = Kind::Root { unknowns: guess.len(), iteration: self.iteration(NEWTON_ITERATIONS) };
        self.record(kind, guess, guess.len(), Body::record(Role::Body, &[], guess, |_, x| residual(x)))
    }

    /// As [`minimize`].
    #[track_caller]
    pub fn minimize(&self, guess: &[Var], objective: impl FnOnce(&[Var]) -> Var) -> Vec<Var> {
        let objective = Body::record(Role::Body, &[], guess, |_, x| vec![objective(x)]);
        let with_gradient = Body::record(Role::Body, &[], guess, |_, x| {
            let Some(program) = &objective.program else { return super::failed(x.len() + 1) };
            derive::adjoint(program, x, &objective.captured, &[Var::constant(1.0)]).map_or_else(
                |error| {
                    fail(error);
                    super::failed(x.len() + 1)
                },
                |results| results.concat(),
            )
        });
        let kind = Kind::Minimum { unknowns: guess.len(), iteration: self.iteration(NEWTON_ITERATIONS) };
        self.record(kind, guess, guess.len() + 1, with_gradient)
    }

    /// As [`fixed_point`].
    #[track_caller]
    pub fn fixed_point(&self, guess: &[Var], step: impl FnOnce(&[Var]) -> Vec<Var>) -> Vec<Var> {
        let kind = Kind::FixedPoint { unknowns: guess.len(), iteration: self.iteration(FIXED_POINT_ITERATIONS) };
        self.record(kind, guess, guess.len(), Body::record(Role::Body, &[], guess, |_, x| step(x)))
    }

    fn iteration(&self, default_limit: u64) -> Iteration {
        Iteration { tolerance: self.tolerance, limit: self.iterations.unwrap_or(default_limit) }
    }

    #[track_caller]
    fn record(&self, kind: Kind, guess: &[Var], outputs: usize, body: Body) -> Vec<Var> {
        let (name, unknowns) = (kind.name(), guess.len());
        if body.outputs != outputs {
            return refuse(
                format!("{name} has {unknowns} unknowns, but its function returns {} values", body.outputs),
                unknowns,
            );
        }
        if self.tolerance.is_nan() || self.tolerance < 0.0 {
            return refuse(format!("the tolerance of {name} is {}, but must be at least 0", self.tolerance), unknowns);
        }
        if unknowns == 0 { Vec::new() } else { Use::new(kind, &[body], &[guess], unknowns).record() }
    }
}
