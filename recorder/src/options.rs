//! The options of a recording.

use advm_ir::block::MAX_BLOCK;
use advm_vm::{Monitor, Schedule};
use std::fmt;

/// Records with options, or with named inputs, parameters and outputs.
///
/// ```
/// use advm::{Recorder, Schedule};
///
/// let tape = Recorder::new().schedule(Schedule::Compact).record_named(|ports| {
///     let spot = ports.input("spot", 100.0);
///     let strike = ports.parameter("strike", 95.0);
///     ports.output("payoff", (spot - strike).max(0.0));
/// })?;
/// let mut vm = tape.vm();
/// vm.set_parameter("strike", &[120.0])?;
/// assert_eq!(vm.primal(&[125.0])?.outputs, [5.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone)]
pub struct Recorder {
    pub(crate) schedule: Schedule,
    pub(crate) ring: Option<usize>,
    /// The operations that may be pending. Tests shorten it, which scales every length at which a loop is followed.
    pub(crate) window: usize,
    pub(crate) block: usize,
    /// For the trace, and again for the tape.
    pub(crate) resident_bytes: usize,
    pub(crate) monitor: Option<Monitor>,
}

impl Default for Recorder {
    fn default() -> Recorder {
        Recorder {
            schedule: Schedule::Fast,
            ring: None,
            window: 1 << 18,
            block: 1 << 18,
            resident_bytes: 256 << 20,
            monitor: None,
        }
    }
}

impl Recorder {
    /// With the default options.
    pub fn new() -> Recorder {
        Recorder::default()
    }

    /// Chooses the order of the tape's operations.
    pub fn schedule(self, schedule: Schedule) -> Recorder {
        Recorder { schedule, ..self }
    }

    /// Sets the length of the ring, in place of the schedule's own. It changes no result.
    pub fn ring(self, slots: usize) -> Recorder {
        Recorder { ring: Some(slots), ..self }
    }

    /// Reports progress to a monitor, which must not itself use `Var`. If it asks to stop, the closure
    /// still runs to its end, but nothing more is kept.
    pub fn monitor(self, monitor: Monitor) -> Recorder {
        Recorder { monitor: Some(monitor), ..self }
    }

    #[doc(hidden)]
    pub fn window(self, operations: usize) -> Recorder {
        Recorder { window: operations.clamp(1, 1 << 18), ..self }
    }

    #[doc(hidden)]
    pub fn block(self, operations: usize) -> Recorder {
        Recorder { block: operations.min(MAX_BLOCK), ..self }
    }

    #[doc(hidden)]
    pub fn spill_after(self, bytes: usize) -> Recorder {
        Recorder { resident_bytes: bytes, ..self }
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder").field("schedule", &self.schedule).field("ring", &self.ring).finish_non_exhaustive()
    }
}
