//! Python functions that a tape calls at replay.

use advm::External;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::error::{raise_later, shielded};
use crate::recording::structure;
use crate::value::{self, NewObjects, Objects};

/// Calls `function`, which returns a flat array of floats, from whichever thread replays.
fn evaluate(function: &Py<PyAny>, arguments: &[&[f64]], out: &mut [f64]) -> Result<(), String> {
    Python::attach(|py| {
        let call = || -> PyResult<Vec<f64>> {
            let arrays = arguments.iter().map(|values| PyArray1::from_slice(py, values));
            let result = function.bind(py).call1(PyTuple::new(py, arrays)?)?;
            Ok(result.extract::<PyReadonlyArray1<'_, f64>>()?.as_array().to_vec())
        };
        let values = call().map_err(|error| {
            let message = error.to_string();
            // Ctrl-C and `sys.exit` are not failures of the function.
            if !error.is_instance_of::<PyException>(py) {
                raise_later(error);
            }
            message
        })?;
        if values.len() != out.len() {
            return Err(format!("it returned {} numbers, not {}", values.len(), out.len()));
        }
        out.copy_from_slice(&values);
        Ok(())
    })
}

#[pyfunction]
pub fn register(
    name: &str,
    sizes: (usize, usize),
    primal: Py<PyAny>,
    jacobian: Option<Py<PyAny>>,
    hessian: Option<Py<PyAny>>,
    central_differences: bool,
) -> PyResult<()> {
    shielded(|| {
        let mut function = External::new(sizes.0, sizes.1, move |x, y| evaluate(&primal, &[x], y));
        if central_differences {
            function = function.central_differences();
        }
        if let Some(rule) = jacobian {
            function = function.jacobian(move |x, out| evaluate(&rule, &[x], out));
        }
        if let Some(rule) = hessian {
            function = function.hessian(move |x, w, out| evaluate(&rule, &[x, w], out));
        }
        advm::register(name, function);
        Ok(())
    })
}

#[pyfunction]
pub fn external<'py>(name: &str, arguments: Objects<'py>) -> PyResult<NewObjects<'py>> {
    let values = shielded(|| value::numbers(&arguments))?;
    structure(arguments.py(), |_| advm::external(name, &values))
}
