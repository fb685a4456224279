//! The gradient tape: the slopes at one point, for many products with the Jacobian.

use super::workspace::Workspace;
use super::{Mode, Vm};
use crate::plan::Goal;
use crate::runtime::Context;
use crate::structures::engine;
use advm_ir::{Error, Result};
use std::fmt;

/// A tape's Jacobian at one point, held as the slopes of its operations. Products with it do no
/// primal work, except inside structures that recompute by their nature, and except that the
/// tangent of a tape with structures is an ordinary replay.
pub struct Linearization {
    saved: Workspace,
    context: Context,
    outputs: Vec<f64>,
    tangent: Vec<f64>,
    /// For the tangents of a tape with structures.
    replay: Vm,
    point: Vec<f64>,
}

impl Vm {
    /// Runs forward once at `x` and keeps every slope. Fails with [`Error::Budget`] if they do not fit.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// let mut linear = tape.vm().linearize(&[2.0, 3.0])?;
    /// assert_eq!(linear.tangent(&[1.0, 0.0])?, [3.0]);
    /// assert_eq!(linear.adjoint(&[1.0])?, [3.0, 2.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn linearize(&mut self, x: &[f64]) -> Result<Linearization> {
        Error::check_length("the point", self.tape.inputs().len(), x.len())?;
        if self.members.is_some() {
            return Err(Error::Invalid("a part of an ensemble cannot be linearized: run all members".into()));
        }
        let mut saved = Workspace::new(engine(self.tape.program()));
        saved.prepare(Mode::Adjoint.width(1), Goal { budget: self.budget, ..Goal::REPEATABLE })?;
        self.context.watch.start(self.tape.program().work);
        saved.linearize(&mut self.context, x, &self.parameters)?;
        let outputs = saved.results(Mode::Primal.lengths(&self.tape))[0].to_vec();
        let context = || Context { threads: self.context.threads, ..Context::worker(self.context.settings) };
        let replay =
            Vm { parameters: self.parameters.clone(), budget: self.budget, context: context(), ..self.tape.vm() };
        Ok(Linearization {
            saved,
            context: context(),
            tangent: vec![0.0; outputs.len()],
            outputs,
            replay,
            point: x.to_vec(),
        })
    }
}

impl Linearization {
    /// The outputs at the point.
    pub fn outputs(&self) -> &[f64] {
        &self.outputs
    }

    /// J v.
    pub fn tangent(&mut self, v: &[f64]) -> Result<&[f64]> {
        if !self.saved.engine.program().is_plain() {
            return Ok(self.replay.tangent(&self.point, v)?.tangent);
        }
        Error::check_length("the direction", self.point.len(), v.len())?;
        let (engine, tangent) = (&mut self.saved.engine, &mut self.tangent);
        self.context
            .with_zero_rule(|context| engine.push(context, v, tangent).map(|()| crate::runtime::undefined(tangent)))?;
        self.tangent.iter_mut().for_each(|tangent| *tangent += 0.0);
        Ok(&self.tangent)
    }

    /// Jᵀ w.
    pub fn adjoint(&mut self, w: &[f64]) -> Result<&[f64]> {
        Error::check_length("the weights", self.outputs.len(), w.len())?;
        self.saved.pull(&mut self.context, w)?;
        Ok(self.saved.results([0, 0, self.point.len(), 0])[2])
    }

    /// The memory that the slopes take.
    pub fn bytes(&self) -> u64 {
        self.saved.engine.saved_bytes()
    }
}

impl fmt::Debug for Linearization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Linearization").field("bytes", &self.bytes()).finish_non_exhaustive()
    }
}
