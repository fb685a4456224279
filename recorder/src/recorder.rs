//! Records a closure as a tape.

use crate::trace::{Id, Scope};
use crate::{Ports, Var, passes};
use advm_vm::internal::{MAX_BLOCK, Program};
use advm_vm::{Error, Monitor, Schedule, Tape};
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

/// Records `function` at the point `x`. The tape's input is named `x` and its output `y`.
///
/// ```
/// let tape = advm::record(&[1.0, 2.0], |x| vec![x[0].sin() * x[1]])?;
/// assert_eq!(tape.vm().gradient(&[0.0, 3.0])?, [3.0, 0.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn record(x: &[f64], function: impl FnOnce(&[Var]) -> Vec<Var>) -> Result<Tape, Error> {
    Recorder::new().record(x, function)
}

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
            window: 1 << 19,
            block: 1 << 15,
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
        Recorder { window: operations.clamp(1, 1 << 22), ..self }
    }

    #[doc(hidden)]
    pub fn block(self, operations: usize) -> Recorder {
        Recorder { block: operations.min(MAX_BLOCK), ..self }
    }

    #[doc(hidden)]
    pub fn spill_after(self, bytes: usize) -> Recorder {
        Recorder { resident_bytes: bytes, ..self }
    }

    /// As [`record`] does.
    #[track_caller]
    pub fn record(&self, x: &[f64], function: impl FnOnce(&[Var]) -> Vec<Var>) -> Result<Tape, Error> {
        let caller = Location::caller();
        self.record_named(|ports| {
            let outputs = function(&ports.declare(true, "x", &[x.len()], x, caller));
            ports.finish("y", &[outputs.len()], &outputs, caller);
        })
    }

    /// Records a closure that declares its own inputs, parameters and outputs.
    pub fn record_named(&self, function: impl FnOnce(&mut Ports)) -> Result<Tape, Error> {
        self.try_record_named(|ports| {
            function(ports);
            Ok(())
        })
    }

    /// The same for a closure that can fail.
    pub fn try_record_named<E: From<Error>>(
        &self,
        function: impl FnOnce(&mut Ports) -> Result<(), E>,
    ) -> Result<Tape, E> {
        let scope = Scope::begin(self.clone(), false);
        let mut ports = Ports::new();
        function(&mut ports)?;
        let Ports { signatures: [inputs, parameters, outputs], ids, outputs: results, .. } = ports;
        let (program, _) = finish(scope, &ids.concat(), results)?;
        Ok(Tape::new(program, inputs, parameters, outputs)?)
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder").field("schedule", &self.schedule).field("ring", &self.ring).finish_non_exhaustive()
    }
}

/// Ends a recording and compiles it. Also returns what it captured, if it is a body.
pub(crate) fn finish(scope: Scope, inputs: &[Id], mut outputs: Vec<Var>) -> Result<(Arc<Program>, Vec<Var>), Error> {
    outputs.iter_mut().filter(|output| output.id == Id::CONSTANT).for_each(|output| *output = output.in_a_slot());
    let mut trace = scope.end();
    outputs.iter().for_each(|&output| trace.admit(output, || None));
    let program = passes::compile(&mut trace, inputs, &outputs).map_err(|error| over_limit(error, None))?;
    Ok((Arc::new(program), trace.captured.unwrap_or_default()))
}

/// What would make a file corrupt is, when recording, a program that exceeds a limit.
pub(crate) fn over_limit(error: Error, site: Option<advm_vm::Site>) -> Error {
    match error {
        Error::File(advm_vm::FileError::Corrupt(reason)) => {
            Error::recording(format!("the program cannot be recorded: {reason}"), site)
        }
        other => other,
    }
}
