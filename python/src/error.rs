//! Turns errors, panics and Ctrl-C into the exceptions of `advm._errors`.

use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use advm::{Error, Monitor};
use advm_lang::LoadError;
use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyOSError};
use pyo3::import_exception;
use pyo3::prelude::*;

import_exception!(advm._errors, BudgetError);
import_exception!(advm._errors, ConversionError);
import_exception!(advm._errors, GuardError);
import_exception!(advm._errors, InputError);
import_exception!(advm._errors, InternalError);
import_exception!(advm._errors, ModelError);
import_exception!(advm._errors, RecordingError);
import_exception!(advm._errors, SolverError);
import_exception!(advm._errors, TapeFileError);

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

static LAST_PANIC: Mutex<String> = Mutex::new(String::new());

thread_local! {
    /// What a signal handler or an external function raised in the midst of native work.
    static RAISED: RefCell<Option<PyErr>> = const { RefCell::new(None) };
    static LAST_SIGNAL_CHECK: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// The Python exception for `error`.
pub fn exception(error: Error) -> PyErr {
    if let Some(raised) = RAISED.take() {
        return raised;
    }
    let message = error.to_string();
    let site = error.site().map(|site| (site.file().to_owned(), site.line(), site.column()));
    match error {
        Error::Guard(guard) => GuardError::new_err((message, site, guard.left, guard.right)),
        Error::Io { source, .. } => match source.raw_os_error() {
            Some(number) if cfg!(unix) => PyOSError::new_err((number, message)),
            _ => std::io::Error::new(source.kind(), message).into(),
        },
        Error::File(_) => TapeFileError::new_err(message),
        Error::Budget { minimum, .. } => BudgetError::new_err((message, site, minimum)),
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        Error::Solver { .. } => SolverError::new_err((message, site)),
        Error::Recording { .. } => RecordingError::new_err((message, site)),
        _ => InputError::new_err((message, site)),
    }
}

pub fn load_exception(error: LoadError) -> PyErr {
    let message = error.to_string();
    match error {
        LoadError::Tape(error) => exception(error),
        LoadError::Source(at) => ModelError::new_err((message, (at.file, at.line, at.column))),
        _ => ModelError::new_err(message),
    }
}

/// Keeps `error` to be raised in place of the native error that it is about to cause.
pub fn raise_later(error: PyErr) {
    RAISED.set(Some(error));
}

/// Stops native work when a Python signal handler raises, as the one for Ctrl-C does.
pub fn interrupt_monitor() -> Monitor {
    Arc::new(|_| {
        let now = Instant::now();
        if LAST_SIGNAL_CHECK.get().is_some_and(|last| now - last < SIGNAL_INTERVAL) {
            return true;
        }
        LAST_SIGNAL_CHECK.set(Some(now));
        Python::attach(|py| py.check_signals()).map_err(raise_later).is_ok()
    })
}

/// Sends panic messages to [`shielded`] in place of standard error. The hook is this library's own.
pub fn keep_panic_messages() {
    panic::set_hook(Box::new(|info| {
        *LAST_PANIC.lock().unwrap_or_else(PoisonError::into_inner) = info.to_string();
    }));
}

/// Runs `work`, and turns a panic into an `InternalError`.
pub fn shielded<T>(work: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        let message = LAST_PANIC.lock().unwrap_or_else(PoisonError::into_inner);
        Err(InternalError::new_err(format!("this is a bug in advm: {message}")))
    })
}

/// Runs `work` without the GIL.
pub fn detached<T: Send>(py: Python<'_>, work: impl FnOnce() -> Result<T, Error> + Send) -> PyResult<T> {
    shielded(|| {
        let result = py.detach(work).map_err(exception);
        RAISED.take().map_or(result, Err)
    })
}

/// A failed allocation would end the interpreter, so large results ask first.
pub fn ensure_room<T>(shape: &[usize], advice: &str) -> PyResult<()> {
    let count = shape.iter().fold(1usize, |count, &length| count.saturating_mul(length));
    if count < 1 << 24 {
        return Ok(());
    }
    let mut probe = Vec::<T>::new();
    let reserved = probe.try_reserve_exact(count);
    std::hint::black_box(&probe);
    reserved.map_err(|_| PyMemoryError::new_err(format!("no memory for an array of shape {shape:?}{advice}")))
}
