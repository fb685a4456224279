//! The recordings under way on this thread.

use super::cursor::{self, named_site, set_named_site};
use super::{Role, Trace};
use crate::operation::Operation;
use crate::options::Recorder;
use crate::sites::{Names, origin};
use crate::value::{Id, Var};
use advm_ir::block::MAX_SLOTS;
use advm_ir::elemental::Op;
use advm_vm::{Error, Schedule, Site};
use std::cell::RefCell;
use std::panic::Location;

pub(crate) struct Session {
    /// The innermost recording.
    pub trace: Option<Trace>,
    pub enclosing: Vec<Trace>,
    names: Option<Names>,
}

thread_local! {
    static SESSION: RefCell<Session> = const { RefCell::new(Session { trace: None, enclosing: Vec::new(), names: None }) };
}

/// No user code may run inside `work`, but for a monitor.
#[inline(always)]
pub(crate) fn with_session<T>(work: impl FnOnce(&mut Session) -> T) -> T {
    // `with` itself would keep `work` from being inlined into the recording of each operation.
    let session = SESSION.with(std::ptr::from_ref);
    // SAFETY: the thread's session lives until its destructor runs, which it cannot do during this call.
    let mut session = unsafe { &*session }.borrow_mut();
    session.take_back();
    work(&mut session)
}

impl Drop for Session {
    fn drop(&mut self) {
        self.take_back();
    }
}

impl Session {
    #[inline(always)]
    fn take_back(&mut self) {
        if let Some(trace) = &mut self.trace {
            // SAFETY: only the innermost trace lends its buffer, and that is how it stays.
            unsafe { cursor::take_back(&mut trace.pending) }
        }
    }

    pub fn origin(&mut self, caller: &'static Location<'static>) -> (Option<&mut Trace>, u64) {
        (self.trace.as_mut(), origin(named_site(), caller))
    }

    pub fn names(&mut self) -> &Names {
        self.names.get_or_insert_default()
    }
}

/// Records an operation whose value is known. One on constants alone folds away.
#[inline(always)]
#[track_caller]
pub(crate) fn apply<const N: usize>(op: Op, operands: [Var; N], value: f64) -> Var {
    let recorded = operands.iter().any(|operand| operand.id != Id::CONSTANT);
    Var { value, id: if recorded { record(op, operands, Location::caller()) } else { Id::CONSTANT } }
}

#[inline(always)]
fn record<const N: usize>(op: Op, operands: [Var; N], caller: &'static Location<'static>) -> Id {
    let is_active =
        (0..N).fold(false, |any, k| any | (op.differentiable() >> k & 1 != 0 && operands[k].id.is_active()));
    match cursor::append(op, &operands, caller) {
        Some(number) => Id::new(number, is_active),
        None => push::<N>(op, is_active, operands[0], operands[N / 2], operands[N - 1], caller),
    }
}

/// Its arguments all fit in registers. It takes the first `N` operands.
#[cold]
#[inline(never)]
fn push<const N: usize>(op: Op, is_active: bool, a: Var, b: Var, c: Var, caller: &'static Location<'static>) -> Id {
    with_session(
        #[inline(always)]
        |session| {
            let operands = &[a, b, c][..N];
            let operation = Operation::new(op, origin(named_site(), caller), operands);
            let Some(mut trace) = session.trace.as_mut() else { return stray(session, operands, caller) };
            if !trace.is_body() {
                let result = trace.push(operation, is_active);
                if trace.trial == 0 {
                    // SAFETY: the session's trace is reached through `with_session` alone, or dropped with the session.
                    unsafe { cursor::lend(&mut trace.pending, trace.limit, trace.numbering.next) }
                }
                return result;
            }
            for outer in session.enclosing.iter_mut().rev() {
                if !trace.hoists(&operation) {
                    break;
                }
                trace = outer;
            }
            trace.note_foreign(operands);
            trace.push(operation, is_active)
        },
    )
}

impl Trace {
    /// Whether an operation is the same in all trips of a loop, and is to be done before it.
    #[inline(always)]
    fn hoists(&self, operation: &Operation) -> bool {
        let mut ids = operation.ids().peekable();
        matches!(self.role, Role::Trip { .. })
            && (self.options.schedule == Schedule::Fast || self.role.may_not_run())
            && ids.peek().is_some()
            && ids.all(|(_, id)| !self.numbering.owns(id))
    }
}

/// For what is computed from recorded values on a thread that is not recording.
#[cold]
pub(crate) fn stray(session: &mut Session, operands: &[Var], caller: &'static Location<'static>) -> Id {
    let origin = origin(named_site(), caller);
    operands.iter().for_each(|operand| operand.id.report_stray(|| session.names().site(origin)));
    Id::ORPHAN
}

/// Makes the current recording fail, if it has not already.
pub(crate) fn fail(error: Error) {
    with_session(|session| session.trace.iter_mut().for_each(|trace| trace.fail(error.clone())));
}

pub(crate) fn site_of(caller: &'static Location<'static>) -> Site {
    with_session(|session| {
        let origin = origin(named_site(), caller);
        session.names().site(origin)
    })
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
    pub fn begin(options: Recorder, mut role: Role) -> Scope {
        with_session(|session| {
            if let (Role::Trip { may_not_run, .. }, Some(outer)) = (&mut role, &session.trace) {
                *may_not_run |= outer.role.may_not_run();
            }
            let trace = Trace::new(options, role, session.names().clone());
            session.enclosing.extend(session.trace.replace(trace));
        });
        Scope { ended: false }
    }

    pub fn end(mut self) -> Trace {
        self.ended = true;
        Self::pop().expect("a scope has a trace")
    }

    fn pop() -> Option<Trace> {
        with_session(|session| {
            if session.enclosing.is_empty() {
                session.names = None;
                set_named_site(None);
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
        Var { value: self.value, id: record(Op::Copy, [self], Location::caller()) }
    }
}
