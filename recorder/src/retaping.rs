//! Keeps a closure, and records it again wherever its tapes do not hold.

use crate::options::Recorder;
use crate::value::Var;
use advm_vm::{Error, Evaluation, Mode, Vm};
use std::fmt;

const DEFAULT_CAPACITY: usize = 4;

/// A function with branches that is right at every point. It replays the tapes that it used last,
/// and records a new one when each of them fails a guard.
///
/// ```
/// let mut f = advm::Retaping::new(|x| vec![if x[0] > 0.0 { x[0] * x[0] } else { -x[0] }]);
/// assert_eq!(f.gradient(&[3.0])?, [6.0]);
/// assert_eq!(f.gradient(&[-3.0])?, [-1.0]);
/// assert_eq!(f.gradient(&[4.0])?, [8.0]);
/// assert_eq!(f.recordings(), 2);
/// # Ok::<(), advm::Error>(())
/// ```
pub struct Retaping<F> {
    function: F,
    recorder: Recorder,
    capacity: usize,
    /// The one used last is first.
    cache: Vec<Vm>,
    recordings: usize,
}

impl<F: FnMut(&[Var]) -> Vec<Var>> Retaping<F> {
    /// The function must depend on its argument alone.
    pub fn new(function: F) -> Retaping<F> {
        Retaping { function, recorder: Recorder::new(), capacity: DEFAULT_CAPACITY, cache: Vec::new(), recordings: 0 }
    }

    /// Records with these options. [`Schedule::Compact`](crate::Schedule::Compact) suits frequent recording.
    pub fn recorder(self, recorder: Recorder) -> Retaping<F> {
        Retaping { recorder, ..self }
    }

    /// Keeps this many tapes, in place of four.
    pub fn capacity(self, tapes: usize) -> Retaping<F> {
        Retaping { capacity: tapes.max(1), ..self }
    }

    /// How often the function has been recorded.
    pub fn recordings(&self) -> usize {
        self.recordings
    }

    /// As [`Vm::run`].
    pub fn run(&mut self, mode: Mode, x: &[f64], v: &[f64], w: &[f64]) -> Result<Evaluation<'_>, Error> {
        for age in 0..self.cache.len() {
            // Another branch may have other lengths.
            match self.cache[age].run(mode, x, v, w) {
                Err(Error::Guard(_) | Error::Length { .. }) => continue,
                outcome => outcome?,
            };
            self.cache[..=age].rotate_right(1);
            return Ok(self.cache[0].results(mode));
        }
        self.recordings += 1;
        let tape = self.recorder.record(x, &mut self.function)?;
        self.cache.truncate(self.capacity - 1);
        self.cache.insert(0, tape.vm());
        self.cache[0].run(mode, x, v, w)
    }

    /// As [`Vm::primal`].
    pub fn primal(&mut self, x: &[f64]) -> Result<Evaluation<'_>, Error> {
        self.run(Mode::Primal, x, &[], &[])
    }

    /// As [`Vm::tangent`].
    pub fn tangent(&mut self, x: &[f64], v: &[f64]) -> Result<Evaluation<'_>, Error> {
        self.run(Mode::Tangent, x, v, &[])
    }

    /// As [`Vm::adjoint`].
    pub fn adjoint(&mut self, x: &[f64], w: &[f64]) -> Result<Evaluation<'_>, Error> {
        self.run(Mode::Adjoint, x, &[], w)
    }

    /// As [`Vm::tangent_over_adjoint`].
    pub fn tangent_over_adjoint(&mut self, x: &[f64], v: &[f64], w: &[f64]) -> Result<Evaluation<'_>, Error> {
        self.run(Mode::TangentOverAdjoint, x, v, w)
    }

    /// As [`Vm::gradient`].
    pub fn gradient(&mut self, x: &[f64]) -> Result<&[f64], Error> {
        Ok(self.adjoint(x, &[1.0])?.adjoint)
    }
}

impl<F> fmt::Debug for Retaping<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Retaping").field("recordings", &self.recordings).finish_non_exhaustive()
    }
}
