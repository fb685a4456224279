//! The recordings under way on this thread.

use super::Trace;
use super::sites::{NamedSites, Origin};
use crate::options::Recorder;
use crate::value::{Id, Var};
use advm_ir::block::MAX_SLOTS;
use advm_ir::elemental::Op;
use advm_vm::{Error, Site};
use std::cell::RefCell;
use std::panic::Location;

pub(crate) struct Session {
    /// The innermost recording.
    pub trace: Option<Trace>,
    pub enclosing: Vec<Trace>,
    pub named: NamedSites,
}

thread_local! {
    static SESSION: RefCell<Session> = const { RefCell::new(Session { trace: None, enclosing: Vec::new(), named: NamedSites::new() }) };
}

/// No user code may run inside `work`, but for a monitor.
#[inline(always)]
pub(crate) fn with_session<T>(work: impl FnOnce(&mut Session) -> T) -> T {
    // `with` itself would keep `work` from being inlined into the recording of each operation.
    let session = SESSION.with(std::ptr::from_ref);
    // SAFETY: the thread's session lives until its destructor runs, which it cannot do during this call.
    work(&mut unsafe { &*session }.borrow_mut())
}

impl Session {
    pub fn origin(&mut self, caller: &'static Location<'static>) -> (Option<&mut Trace>, Origin<'_>) {
        (self.trace.as_mut(), Origin { named: &self.named, caller })
    }
}

/// Records an operation whose value is known. One on constants alone folds away.
#[inline(always)]
#[track_caller]
pub(crate) fn apply<const N: usize>(op: Op, operands: [Var; N], value: f64) -> Var {
    let recorded = operands.iter().any(|operand| operand.id != Id::CONSTANT);
    Var { value, id: if recorded { push(op, &operands, Location::caller()) } else { Id::CONSTANT } }
}

#[inline(never)]
fn push<const N: usize>(op: Op, operands: &[Var; N], caller: &'static Location<'static>) -> Id {
    let quick = with_session(
        #[inline(always)]
        |session| session.trace.as_mut()?.push_quickly(op, operands, Origin { named: &session.named, caller }),
    );
    match quick {
        Some(id) => id,
        None => push_slowly(op, operands, caller),
    }
}

#[inline(never)]
fn push_slowly<const N: usize>(op: Op, operands: &[Var; N], caller: &'static Location<'static>) -> Id {
    with_session(
        #[inline(always)]
        |session| {
            let origin = Origin { named: &session.named, caller };
            match &mut session.trace {
                Some(trace) => trace.push(op, operands, origin),
                None => stray(operands, origin),
            }
        },
    )
}

/// For what is computed from recorded values on a thread that is not recording.
#[cold]
pub(crate) fn stray(operands: &[Var], origin: Origin<'_>) -> Id {
    operands.iter().for_each(|operand| operand.id.report_stray(|| origin.site()));
    Id::ORPHAN
}

/// Makes the current recording fail, if it has not already.
pub(crate) fn fail(error: Error) {
    with_session(|session| session.trace.iter_mut().for_each(|trace| trace.fail(error.clone())));
}

pub(crate) fn site_of(caller: &'static Location<'static>) -> Site {
    with_session(|session| session.origin(caller).1.site())
}

/// Stand-ins for the results of what has failed.
pub(crate) fn failed(count: usize) -> Vec<Var> {
    vec![Var::constant(f64::NAN); if count < MAX_SLOTS as usize { count } else { 0 }]
}

/// Fails the recording, and returns stand-ins for the results.
#[track_caller]
pub(crate) fn refuse(message: String, results: usize) -> Vec<Var> {
    fail(Error::recording(message, Some(site_of(Location::caller()))));
    failed(results)
}

/// A recording that ends when this does, even by a panic.
pub(crate) struct Scope {
    ended: bool,
}

impl Scope {
    pub fn begin(options: Recorder, is_body: bool) -> Scope {
        with_session(|session| session.enclosing.extend(session.trace.replace(Trace::new(options, is_body))));
        Scope { ended: false }
    }

    pub fn end(mut self) -> Trace {
        self.ended = true;
        Self::pop().expect("a scope has a trace")
    }

    fn pop() -> Option<Trace> {
        with_session(|session| {
            if session.enclosing.is_empty() {
                session.named = NamedSites::new();
            }
            std::mem::replace(&mut session.trace, session.enclosing.pop())
        })
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        if !self.ended {
            Self::pop();
        }
    }
}

impl Var {
    /// A constant as a recorded value, for where a slot is needed.
    #[track_caller]
    pub(crate) fn in_a_slot(self) -> Var {
        Var { value: self.value, id: push(Op::Copy, &[self], Location::caller()) }
    }
}
