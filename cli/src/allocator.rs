//! Ends the command with an error, not with an abort, when the system has no more memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;

use crate::failure::Status;

/// The system's allocator, but that a refusal is reported and ends the process.
#[doc(hidden)]
pub struct ExitWhenFull;

#[inline]
fn granted(start: *mut u8, bytes: usize) -> *mut u8 {
    if start.is_null() { exit(bytes) } else { start }
}

/// Allocates nothing. A file that `-o` was writing has not replaced anything yet.
#[cold]
fn exit(bytes: usize) -> ! {
    let _ = writeln!(std::io::stderr(), "Error: cannot allocate {bytes} bytes: out of memory");
    std::process::exit(Status::Failed as i32)
}

// SAFETY: every request goes to the system's allocator unchanged, and nothing here unwinds.
unsafe impl GlobalAlloc for ExitWhenFull {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.alloc(layout) }, layout.size())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    #[inline]
    unsafe fn realloc(&self, start: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.realloc(start, layout, bytes) }, bytes)
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(start, layout) }
    }
}
