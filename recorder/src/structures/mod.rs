//! Records structures: a body once, and one instruction that runs it.
//!
//! An error here fails the recording, and the results are then NaN. So are those of a solver that fails, but only the finished
//! tape can tell whether that matters.

mod control;
mod ensemble;
mod linear;
mod scan;
mod solvers;
mod table;

pub use control::{call, call_with, external, preaccumulate, preaccumulate_each, repeat, repeat_while};
pub use ensemble::{Ensemble, Member};
pub use linear::{dot, matmul, matvec, solve, solve_tridiagonal};
pub use scan::{Scan, Step};
pub use solvers::{Solver, find_root, fixed_point, minimize};
pub use table::Table;

use crate::options::Recorder;
use crate::recorder::{finish, over_limit};
use crate::trace::{Role, Scope, fail, failed, refuse, site_of, stray, with_session};
use crate::value::{Id, Var};
use advm_ir::program::{Kind, MAX_DEPTH, Program, Structure};
use advm_vm::Error;
use advm_vm::internal::evaluate_structure;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::sync::Arc;

/// A closure, compiled.
struct Body {
    /// None if it could not be recorded.
    program: Option<Arc<Program>>,
    captured: Vec<Var>,
    outputs: usize,
}

fn current_options() -> Recorder {
    with_session(|session| session.trace.as_ref().map(|trace| trace.options.clone())).unwrap_or_default()
}

fn values(vars: &[Var]) -> Vec<f64> {
    vars.iter().map(|var| var.value).collect()
}

impl Body {
    /// The closure gets the passive inputs, then the active ones.
    #[track_caller]
    fn record(role: Role, passive: &[f64], active: &[Var], closure: impl FnOnce(&[Var], &[Var]) -> Vec<Var>) -> Body {
        let (body, error) = Body::record_with(current_options(), role, passive, active, closure);
        error.into_iter().for_each(fail);
        body
    }

    fn record_with(
        options: Recorder,
        role: Role,
        passive: &[f64],
        active: &[Var],
        closure: impl FnOnce(&[Var], &[Var]) -> Vec<Var>,
    ) -> (Body, Option<Error>) {
        let scope = Scope::begin(options, role);
        let [passive, active] = with_session(|session| {
            let trace = session.trace.as_mut().expect("a scope has a trace");
            if session.enclosing.len() > 2 * MAX_DEPTH {
                trace.fail(Error::recording(format!("structures nest more than {MAX_DEPTH} deep"), None));
            }
            [trace.fresh(passive, false), trace.fresh(&values(active), true)]
        });
        let results = catch_unwind(AssertUnwindSafe(|| closure(&passive, &active))).unwrap_or_else(|panic| {
            // If the stand-ins for what has failed have caused it, that failure is reported.
            crate::frontend::error().map_or_else(|| resume_unwind(panic), fail);
            Vec::new()
        });
        let (inputs, outputs): (Vec<Id>, _) =
            (passive.iter().chain(&active).map(|var| var.id).collect(), results.len());
        match finish(scope, &inputs, results) {
            Ok((program, captured)) => (Body { program: Some(program), captured, outputs }, None),
            Err(error) => (Body { program: None, captured: Vec::new(), outputs }, Some(error)),
        }
    }
}

/// A structure that is about to be recorded.
struct Use<'a> {
    kind: Kind,
    bodies: &'a [Body],
    data: Arc<Vec<f64>>,
    /// What the bodies capture comes after these.
    arguments: Vec<Var>,
    results: usize,
}

impl<'a> Use<'a> {
    fn new(kind: Kind, bodies: &'a [Body], arguments: &[&[Var]], results: usize) -> Use<'a> {
        let mut arguments = arguments.concat();
        arguments.extend(bodies.iter().flat_map(|body| &body.captured));
        Use { kind, bodies, data: Arc::default(), arguments, results }
    }

    /// Evaluates the structure with the VM, so that the results have the bits of a replay.
    #[track_caller]
    fn record(self) -> Vec<Var> {
        let (caller, Use { kind, bodies, data, arguments, results }) = (Location::caller(), self);
        let (has_failed, role) = with_session(|session| {
            session.trace.as_ref().map_or((false, None), |trace| (trace.error.is_some(), Some(trace.role)))
        });
        let in_body = role.is_some_and(|role| role != Role::Tape);
        let is_constant = arguments.iter().all(|argument| argument.id == Id::CONSTANT);
        let Some(programs) =
            bodies.iter().map(|body| body.program.clone()).collect::<Option<_>>().filter(|_| !has_failed)
        else {
            return failed(results);
        };
        let outcome = Structure::new(kind, programs, data, 0).and_then(|structure| {
            match evaluate_structure(&structure, &values(&arguments), current_options().monitor) {
                Ok((_, Some(failure))) if role.is_none() || (is_constant && !in_body) => Err(failure),
                Ok((values, failure)) => Ok((structure, values, failure)),
                // A body is recorded at values that it may never be run with. If it is, it fails then.
                Err(failure @ (Error::Solver { .. } | Error::Guard(_))) if in_body => {
                    Ok((structure, vec![f64::NAN; results], Some(failure)))
                }
                Err(error) => Err(error),
            }
        });
        match outcome {
            Ok((_, values, None)) if is_constant => values.into_iter().map(Var::constant).collect(),
            Ok((structure, values, failure)) => with_session(|session| match session.origin(caller) {
                (Some(trace), origin) => {
                    trace.failure = trace.failure.take().or(failure);
                    trace.note_edges(&arguments);
                    let first = trace.push_node(structure, &arguments, origin);
                    values.into_iter().zip(0..).map(|(value, at)| Var { value, id: first.offset(at) }).collect()
                }
                (None, _) => {
                    let id = stray(session, &arguments, caller);
                    values.into_iter().map(|value| Var { value, id }).collect()
                }
            }),
            Err(error) => {
                fail(over_limit(error.located(Some(&site_of(caller))), Some(site_of(caller))));
                failed(results)
            }
        }
    }
}
