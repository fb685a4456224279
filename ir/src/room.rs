//! Asks the system for memory before work that could not survive a refusal.

use crate::error::{Error, Result};
use std::alloc::{GlobalAlloc, Layout, System};

/// Asked for beyond each need, so that many small needs share one question.
const SPARE: usize = 64 << 20;

/// A failed allocation in a collection aborts the process. Whoever takes sizes from a file says here
/// how much the next step may allocate at most, and gets an error instead.
#[derive(Debug)]
pub struct Room {
    /// What the error says cannot be done.
    action: &'static str,
    /// Bytes that can be taken without asking again.
    credit: usize,
}

impl Room {
    /// Small work never asks.
    pub fn new(action: &'static str) -> Room {
        Room { action, credit: SPARE / 4 }
    }

    /// Fails unless the system would grant this many bytes now.
    #[inline]
    pub fn take(&mut self, bytes: usize) -> Result<()> {
        self.credit = match self.credit.checked_sub(bytes) {
            Some(rest) => rest,
            None if is_granted(bytes.saturating_add(SPARE)) => SPARE,
            None => return Err(Error::io(self.action, std::io::ErrorKind::OutOfMemory.into())),
        };
        Ok(())
    }
}

/// No page is touched, so this costs no memory and little time.
#[cold]
fn is_granted(bytes: usize) -> bool {
    let Ok(layout) = Layout::array::<u8>(bytes) else { return false };
    // SAFETY: the layout is not empty, and the memory is returned with the layout that it was taken with.
    unsafe {
        // The compiler may otherwise drop an unused allocation, and assume that it succeeded.
        let start = std::hint::black_box(System.alloc(layout));
        if !start.is_null() {
            System.dealloc(start, layout);
        }
        !start.is_null()
    }
}
