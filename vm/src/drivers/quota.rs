//! Bounds the analyses that unroll a tape and hold the slopes of all its operations in memory.

use crate::code::Program;
use crate::error::{Error, Result};

/// Counts unrolled operations against a limit.
pub struct Quota {
    used: u64,
    most: u64,
    /// What a larger tape is too large to do.
    purpose: &'static str,
}

impl Quota {
    /// Allows `most` operations.
    pub fn new(most: u64, purpose: &'static str) -> Quota {
        Quota { used: 0, most, purpose }
    }

    /// Counts one operation.
    #[inline]
    pub fn count(&mut self) {
        self.used += 1;
    }

    /// Refuses a body that would pass the limit. Entering counts, so that an empty loop ends too.
    pub fn enter(&mut self, body: &Program) -> Result<()> {
        self.count();
        let Quota { used, most, purpose } = *self;
        if used.saturating_add(body.work) <= most {
            return Ok(());
        }
        Err(Error::Invalid(format!("the tape is too large to {purpose}: unrolled, it has more than {most} operations")))
    }
}
