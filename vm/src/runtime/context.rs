//! What a replay runs with: its settings, and the monitor that watches it.

use super::code::Settings;
use super::excused::Excused;
use advm_ir::{Error, Result};
use std::ops::Range;
use std::sync::Arc;

/// How far long work has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Work done, in no particular unit.
    pub done: u64,
    /// Work in all, or 0 if that is not known.
    pub total: u64,
}

/// Is told of progress now and then, on the calling thread. Returning `false` stops the work with
/// [`Error::Interrupted`].
pub type Monitor = Arc<dyn Fn(Progress) -> bool + Send + Sync>;

/// Counts work, and calls a monitor once in a while.
#[derive(Clone, Default)]
#[doc(hidden)]
pub struct Watch {
    monitor: Option<Monitor>,
    done: u64,
    total: u64,
    next_call: u64,
}

impl Watch {
    const INTERVAL: u64 = 1 << 20;

    pub fn new(monitor: Option<Monitor>) -> Watch {
        Watch { monitor, done: 0, total: 0, next_call: Self::INTERVAL }
    }

    #[inline]
    pub fn start(&mut self, total: u64) {
        (self.done, self.total, self.next_call) = (0, total, Self::INTERVAL);
    }

    #[inline]
    pub fn count(&mut self, work: u64) -> Result<()> {
        self.done = self.done.saturating_add(work);
        if self.done < self.next_call { Ok(()) } else { self.call() }
    }

    #[cold]
    fn call(&mut self) -> Result<()> {
        self.next_call = self.done.saturating_add(Self::INTERVAL);
        // The total is an estimate.
        let done = if self.total == 0 { self.done } else { self.done.min(self.total) };
        let go_on = self.monitor.as_ref().is_none_or(|monitor| monitor(Progress { done, total: self.total }));
        if go_on { Ok(()) } else { Err(Error::Interrupted) }
    }
}

/// What a replay runs with, which structures hand on to their bodies.
#[derive(Default)]
pub(crate) struct Context {
    pub settings: Settings,
    /// 0 for all.
    pub threads: usize,
    pub watch: Watch,
    /// The members to run of the next ensemble that is met.
    pub members: Option<Range<u64>>,
    /// It must be the same for a forward sweep and for its reverse sweeps.
    pub excused: Option<Arc<Excused>>,
}

impl Context {
    /// For work on another thread.
    pub fn worker(settings: Settings) -> Context {
        Context { settings, threads: 1, watch: Watch::new(None), members: None, excused: None }
    }

    /// Runs sweeps that leave these out.
    #[inline]
    pub fn excusing<T>(&mut self, excused: Option<Arc<Excused>>, sweeps: impl FnOnce(&mut Context) -> T) -> T {
        let outer = std::mem::replace(&mut self.excused, excused);
        let outcome = sweeps(self);
        self.excused = outer;
        outcome
    }

    /// Runs sweeps that return how many of their derivatives are NaN. If there are any, it runs them again with code in
    /// which zero absorbs. Where that helps it will next time too, so then that code stays.
    #[inline]
    pub fn with_zero_rule(&mut self, mut sweeps: impl FnMut(&mut Context) -> Result<usize>) -> Result<()> {
        let mut first = None;
        loop {
            match (sweeps(self), first) {
                (Ok(undefined @ 1..), None) if !self.settings.absorbs => {
                    (first, self.settings.absorbs) = (Some(undefined), true)
                }
                (outcome, None) => return outcome.map(drop),
                (outcome, Some(first)) => {
                    self.settings.absorbs = outcome.as_ref().is_ok_and(|&undefined| undefined < first);
                    return outcome.map(drop);
                }
            }
        }
    }
}

/// How many are NaN.
#[inline]
pub(crate) fn undefined(numbers: &[f64]) -> usize {
    numbers.iter().filter(|number| number.is_nan()).count()
}
