//! Records a closure as a tape.

use crate::compile::compile;
use crate::frontend;
use crate::options::Recorder;
use crate::ports::Ports;
use crate::trace::{Role, Scope, with_session};
use crate::value::{Id, Var};
use advm_ir::program::Program;
use advm_vm::{Error, Tape};
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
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

impl Recorder {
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
        let scope = Scope::begin(self.clone(), Role::Tape);
        let mut ports = Ports::new();
        let outcome = catch_unwind(AssertUnwindSafe(|| function(&mut ports)));
        let has_failure = with_session(|session| session.trace.as_ref().is_some_and(|trace| trace.failure.is_some()));
        let tape = |scope, ports: Ports| {
            let Ports { signatures: [inputs, parameters, outputs], ids, outputs: results, .. } = ports;
            let (program, _) = finish(scope, &ids.concat(), results)?;
            let tape = Tape::new(program, inputs, parameters, outputs)?;
            if has_failure {
                let mut vm = tape.vm();
                vm.set_monitor(self.monitor.clone());
                vm.primal(tape.inputs().values())?;
            }
            Ok(tape)
        };
        // A closure that has stopped may have stumbled over the stand-ins for what failed. Then that is the error.
        let cause = |scope, ports| match has_failure {
            true => tape(scope, ports).err().filter(|error| matches!(error, Error::Solver { .. })),
            false => None,
        };
        match outcome {
            Ok(Ok(())) => Ok(tape(scope, ports)?),
            Ok(Err(error)) => Err(cause(scope, ports).map_or(error, E::from)),
            Err(panic) => {
                Err(frontend::error().or_else(|| cause(scope, ports)).unwrap_or_else(|| resume_unwind(panic)).into())
            }
        }
    }
}

/// Ends a recording and compiles it. Also returns what it captured, if it is a body.
pub(crate) fn finish(scope: Scope, inputs: &[Id], mut outputs: Vec<Var>) -> Result<(Arc<Program>, Vec<Var>), Error> {
    outputs.iter_mut().filter(|output| output.id == Id::CONSTANT).for_each(|output| *output = output.in_a_slot());
    let (program, captured) = compile(scope.end(), inputs, &outputs).map_err(|error| over_limit(error, None))?;
    Ok((Arc::new(program), captured))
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
