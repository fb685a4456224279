//! The limits of `docs/language.md`, and the count of work that enforces them.

use crate::diagnostic::{Fault, Result, Span};

pub const MAX_SOURCE_BYTES: usize = 64 << 20;
pub const MAX_NESTING: usize = 256;
pub const MAX_CALL_DEPTH: usize = 5_000;
/// Within one call from the top level.
pub const MAX_RECURSIVE_CALLS: u64 = 5_000_000;
/// In all arrays that exist at one time.
pub const MAX_ELEMENTS: usize = 10_000_000;
/// In all inputs, parameters and outputs, which the tape keeps although their arrays may go.
pub const MAX_DECLARED: usize = 2 * MAX_ELEMENTS;
/// About the most that recording and compiling take for each element of an array.
pub const ELEMENT_BYTES: usize = 160;
pub const MAX_RANK: usize = 8;
pub const MAX_UNROLLED_WHILE: u64 = 1_000_000;
const MAX_RECORDED_WHILE: u64 = 10_000_000;
const MAX_UNROLLED: u64 = 2_000_000_000;
const MAX_REPLAYED: u64 = 1_000_000_000_000;

/// Runs `work` with stack enough for [`MAX_NESTING`] levels and the recorder beneath them.
#[inline]
pub fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(1 << 20, 8 << 20, work)
}

/// Counts operators, calls, iterations and array elements.
pub struct Work {
    pub done: u64,
    /// How many times the VM runs the code that is being recorded.
    pub repeats: f64,
    max_unrolled: u64,
    max_replayed: u64,
}

impl Work {
    pub fn new(limit: Option<u64>) -> Self {
        let max_replayed = limit.unwrap_or(MAX_REPLAYED).min(MAX_REPLAYED);
        Self { done: 0, repeats: 1.0, max_unrolled: max_replayed.min(MAX_UNROLLED), max_replayed }
    }

    pub fn max_while_iterations(&self) -> u64 {
        self.max_replayed.min(MAX_RECORDED_WHILE)
    }

    #[inline]
    pub fn charge(&mut self, operations: usize, span: Span) -> Result<()> {
        self.done = self.done.saturating_add(operations as u64);
        self.expect(0, span)
    }

    /// Refuses now what is bound to pass the limit later.
    #[inline]
    pub fn expect(&self, operations: u64, span: Span) -> Result<()> {
        if self.done.saturating_add(operations) > self.max_unrolled {
            return Err(self.too_long(span));
        }
        Ok(())
    }

    #[cold]
    fn too_long(&self, span: Span) -> Box<Fault> {
        let limit = self.max_unrolled;
        span.fault(format!("the model unrolls to more than {limit} operations, the limit"))
            .advise("`repeat` and `ensemble` record their body only once")
    }

    pub fn expect_replayed(&self, operations: f64, span: Span) -> Result<()> {
        let limit = self.max_replayed;
        if self.repeats * operations > limit as f64 {
            return Err(span.fault(format!("this loop runs more than {limit} operations, the limit")));
        }
        Ok(())
    }
}

/// Foresees from its last two iterations that a loop will pass the limit, so that nested loops of
/// absurd length are refused after milliseconds.
pub struct Forecast {
    done_before: u64,
    last_cost: u64,
}

impl Forecast {
    pub fn new(work: &Work) -> Self {
        Self { done_before: work.done, last_cost: 0 }
    }

    #[inline]
    pub fn after_iteration(&mut self, work: &mut Work, remaining: u64, span: Span) -> Result<()> {
        /// Iterations may get cheaper, as those of triangular loops do.
        const MARGIN: u64 = 8;
        work.done += 1;
        let cost = work.done - self.done_before;
        let steady_cost = cost.min(self.last_cost);
        (self.done_before, self.last_cost) = (work.done, cost);
        work.expect(steady_cost.saturating_mul(remaining) / MARGIN, span)
    }
}
