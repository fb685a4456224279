//! Tells the recorder which place in the user's Python source is running.

use std::cell::RefCell;

use advm::Site;
use advm::frontend::{self, SiteId};
use pyo3::prelude::*;
use pyo3::{ffi, intern};
use rustc_hash::FxHashMap;

/// What is known of one code object.
struct Code {
    /// Held so that its address, the key, is not reused.
    _object: Py<PyAny>,
    /// The result of `advm._sites.positions`: `None` for library code, which is looked through.
    positions: Option<(String, Vec<(u32, u32)>)>,
    sites: Vec<Option<SiteId>>,
}

#[derive(Default)]
struct Sites {
    recordings: usize,
    codes: FxHashMap<usize, Code>,
    current: Option<SiteId>,
}

thread_local! {
    static SITES: RefCell<Sites> = RefCell::default();
}

/// Lives as long as a recording. Site identifiers end with the outermost one.
pub struct Scope(());

impl Scope {
    pub fn enter() -> Self {
        SITES.with_borrow_mut(|sites| sites.recordings += 1);
        Self(())
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        if SITES.with_borrow_mut(|sites| {
            sites.recordings -= 1;
            sites.recordings == 0
        }) {
            SITES.take();
        }
    }
}

#[pyfunction]
pub fn is_recording() -> bool {
    SITES.with_borrow(|sites| sites.recordings > 0)
}

pub fn current() -> Option<SiteId> {
    SITES.with_borrow(|sites| sites.current)
}

pub fn set(site: Option<SiteId>) {
    if let Some(id) = site {
        SITES.with_borrow_mut(|sites| sites.current = site);
        frontend::set_site_id(id);
    }
}

/// Attributes the operations that follow to the innermost frame that is the user's.
pub fn mark(py: Python<'_>) -> PyResult<()> {
    if !is_recording() {
        return Ok(());
    }
    // SAFETY: the thread is attached, and the call returns a borrowed frame or null.
    let mut next = unsafe { Bound::from_borrowed_ptr_or_opt(py, ffi::PyEval_GetFrame().cast()) };
    while let Some(frame) = next {
        if let Some(site) = site_of(&frame)? {
            set(Some(site));
            break;
        }
        next = Some(frame.getattr(intern!(py, "f_back"))?).filter(|back| !back.is_none());
    }
    Ok(())
}

fn site_of(frame: &Bound<'_, PyAny>) -> PyResult<Option<SiteId>> {
    let py = frame.py();
    // SAFETY: `frame` is a frame object, and the call returns a new reference, never null.
    let object = unsafe { Bound::from_owned_ptr(py, ffi::PyFrame_GetCode(frame.as_ptr().cast()).cast()) };
    let key = object.as_ptr() as usize;
    if !SITES.with_borrow(|sites| sites.codes.contains_key(&key)) {
        let positions = py.import("advm._sites")?.call_method1("positions", (&object,))?;
        let positions: Option<(String, Vec<_>)> = positions.extract()?;
        let sites = vec![None; positions.as_ref().map_or(0, |(_, all)| all.len())];
        let code = Code { _object: object.unbind(), positions, sites };
        SITES.with_borrow_mut(|sites| sites.codes.insert(key, code));
    }
    let offset: isize = frame.getattr(intern!(py, "f_lasti"))?.extract()?;
    let instruction = offset.max(0) as usize / 2;
    Ok(SITES.with_borrow_mut(|sites| {
        let code = sites.codes.get_mut(&key)?;
        let (file, positions) = code.positions.as_ref()?;
        let &(line, column) = positions.get(instruction)?;
        let identify = || frontend::site_id(&Site::new(file, line, column));
        Some(*code.sites[instruction].get_or_insert_with(identify))
    }))
}
