//! What a Python `Var` holds, and conversions between Python objects and recorded values.

use std::sync::Arc;

use advm::{Condition, Var, frontend};
use numpy::ndarray::ArrayViewD;
use numpy::{PyArray1, PyReadonlyArrayDyn};
use pyo3::exceptions::PyTypeError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyFloat, PyType};

use crate::error::RecordingError;
use crate::fusion::{self, Column};
use crate::scalar::Scalar;

/// A NumPy array of `dtype=object`, as an argument.
pub type Objects<'py> = PyReadonlyArrayDyn<'py, Py<PyAny>>;
/// A flat NumPy array of `dtype=object`, as a result.
pub type NewObjects<'py> = Bound<'py, PyArray1<Py<PyAny>>>;

/// A recorded number or truth value. As in Python, each can stand for the other.
#[derive(Clone, Copy)]
pub enum Item {
    Number(Var),
    Truth(Condition),
    /// A number with a kink at zero that its square does not have.
    Root(Var, Square),
}

/// What a root is the root of.
#[derive(Clone, Copy)]
pub enum Square {
    /// Of `sqrt`.
    Given(Var),
    /// Of a norm.
    Sum(Var),
    /// Of `hypot` or `abs`.
    Sides(Var, Var),
}

impl Item {
    pub fn number(self) -> Var {
        match self {
            Self::Number(number) | Self::Root(number, _) => number,
            Self::Truth(truth) => truth.indicator(),
        }
    }

    pub fn truth(self) -> Condition {
        match self {
            Self::Number(number) | Self::Root(number, _) => number.not_equal(0.0),
            Self::Truth(truth) => truth,
        }
    }

    pub fn is_truth(self) -> bool {
        matches!(self, Self::Truth(_))
    }

    fn checked(self) -> PyResult<Self> {
        if frontend::is_current(self.number()) { Ok(self) } else { Err(foreign_value()) }
    }
}

impl From<Var> for Item {
    fn from(number: Var) -> Self {
        Self::Number(number)
    }
}

impl From<f64> for Item {
    fn from(number: f64) -> Self {
        Self::Number(Var::constant(number))
    }
}

impl From<Condition> for Item {
    fn from(truth: Condition) -> Self {
        Self::Truth(truth)
    }
}

/// An item, or the promise of one.
#[derive(Clone)]
pub enum Value {
    Ready(Item),
    /// An element of the result of an operation that waits in [`fusion`]'s queue.
    Deferred(Arc<Column>, usize),
    /// A condition that remembers what was compared, for the message of a failed guard.
    Compared(Condition, Arc<(Var, CompareOp, Var)>),
}

impl Value {
    /// The item, whether or not its recording is still open.
    #[inline]
    pub fn resolve(&self) -> PyResult<Item> {
        match self {
            Self::Ready(item) => Ok(*item),
            Self::Compared(truth, _) => Ok(Item::Truth(*truth)),
            Self::Deferred(column, index) => {
                if column.get(*index).is_none() {
                    fusion::flush();
                }
                column.get(*index).ok_or_else(foreign_value)
            }
        }
    }

    /// The item, for use in the recording of this thread.
    pub fn item(&self) -> PyResult<Item> {
        self.resolve()?.checked()
    }

    pub fn into_object(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let object = Py::new(py, Scalar(self))?;
        // SAFETY: the object is live. It refers to no other, so the collector need not visit it.
        unsafe { ffi::PyObject_GC_UnTrack(object.as_ptr().cast()) };
        Ok(object.into_any())
    }
}

fn foreign_value() -> PyErr {
    RecordingError::new_err(
        "this value belongs to a recording or a body that has ended, or to another thread; \
         return values from the function that computes them, and do not keep them for later",
    )
}

/// The item for a `Var` or a real number, and `None` for any other object.
pub fn try_item(object: &Bound<'_, PyAny>) -> PyResult<Option<Item>> {
    static REAL: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    if let Ok(scalar) = object.cast_exact::<Scalar>() {
        return scalar.get().0.item().map(Some);
    }
    if let Ok(number) = object.cast::<PyFloat>() {
        return Ok(Some(number.value().into()));
    }
    if let Ok(truth) = object.extract::<bool>() {
        return Ok(Some(Condition::from(truth).into()));
    }
    if object.is_instance(REAL.import(object.py(), "numbers", "Real")?)? {
        return Ok(Some(object.extract::<f64>()?.into()));
    }
    Ok(None)
}

#[inline]
pub fn item(object: &Bound<'_, PyAny>) -> PyResult<Item> {
    match try_item(object)? {
        Some(item) => Ok(item),
        None => Err(PyTypeError::new_err(format!("advm records real numbers, not {}", object.get_type().name()?))),
    }
}

/// The elements in row-major order.
pub fn items(array: &Objects<'_>) -> PyResult<Vec<Item>> {
    items_of(array.py(), array.as_array())
}

pub fn items_of(py: Python<'_>, elements: ArrayViewD<'_, Py<PyAny>>) -> PyResult<Vec<Item>> {
    let (mut items, mut failure) = (Vec::with_capacity(elements.len()), None);
    // Unlike `next`, `for_each` does not step through every axis for each element.
    elements.iter().for_each(|element| match item(element.bind(py)) {
        Ok(item) => items.push(item),
        Err(error) => _ = failure.get_or_insert(error),
    });
    failure.map_or(Ok(items), Err)
}

/// The elements in row-major order, as numbers.
pub fn numbers(array: &Objects<'_>) -> PyResult<Vec<Var>> {
    Ok(items(array)?.into_iter().map(Item::number).collect())
}

pub fn objects<'py>(py: Python<'py>, items: impl IntoIterator<Item = impl Into<Item>>) -> PyResult<NewObjects<'py>> {
    wrap(py, items.into_iter().map(|item| Value::Ready(item.into())))
}

pub fn wrap(py: Python<'_>, mut values: impl Iterator<Item = Value>) -> PyResult<NewObjects<'_>> {
    let mut objects = Vec::with_capacity(values.size_hint().0);
    // Every few hundred new objects would otherwise start a collection.
    // SAFETY: the thread is attached.
    let was_collecting = unsafe { ffi::PyGC_Disable() } != 0;
    let made = values.try_for_each(|value| value.into_object(py).map(|object| objects.push(object)));
    if was_collecting {
        // SAFETY: the thread is attached.
        unsafe { ffi::PyGC_Enable() };
    }
    made.map(|()| PyArray1::from_vec(py, objects))
}
