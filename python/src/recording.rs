//! Recordings, and the structures whose bodies are Python functions.

use std::cell::RefCell;

use advm::frontend::{self, SiteId};
use advm::{Condition, Ensemble, Error, Ports, Recorder, Scan, Schedule, Solver, Var};
use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::error::{InputError, RecordingError, SolverError, detached, exception, interrupt_monitor, shielded};
use crate::tape::Tape;
use crate::value::{self, NewObjects, Objects};
use crate::{fusion, site};

/// The name, the shape and the values of an input or a parameter.
type Declaration = (String, Vec<usize>, Vec<f64>);

pub fn recorder(schedule: &str) -> PyResult<Recorder> {
    let schedule = match schedule {
        "fast" => Schedule::Fast,
        "compact" => Schedule::Compact,
        other => {
            let message = format!("the schedule is 'fast' or 'compact', not '{other}'");
            return Err(InputError::new_err(message));
        }
    };
    Ok(Recorder::new().schedule(schedule).monitor(interrupt_monitor()))
}

/// Calls Python from the recorder's closures, which cannot fail: an exception waits here.
pub struct Bodies {
    site: Option<SiteId>,
    raised: RefCell<Option<PyErr>>,
}

impl Bodies {
    /// Calls `body` with one flat array for each of `arguments`. `None` once a body has raised.
    fn run<T>(
        &self,
        body: &Py<PyAny>,
        arguments: &[&[Var]],
        read: impl FnOnce(Bound<'_, PyAny>) -> PyResult<T>,
    ) -> Option<T> {
        if self.raised.borrow().is_some() {
            return None;
        }
        let result = Python::attach(|py| {
            let arrays = arguments.iter().map(|values| value::objects(py, values.iter().copied()));
            let arrays = PyTuple::new(py, arrays.collect::<PyResult<Vec<_>>>()?)?;
            read(body.bind(py).call1(arrays)?)
        });
        fusion::flush();
        site::set(self.site);
        result.map_err(|error| self.raised.replace(Some(error))).ok()
    }

    /// The numbers that `body` returns, or `expected` stand-ins if it raises.
    fn numbers(&self, body: &Py<PyAny>, arguments: &[&[Var]], expected: usize) -> Vec<Var> {
        self.run(body, arguments, |result| value::numbers(&result.extract()?))
            .unwrap_or_else(|| vec![Var::default(); expected])
    }
}

/// Runs `work` without the GIL. What a body raised comes before what the recorder made of it.
fn with_bodies<T: Send>(py: Python<'_>, work: impl FnOnce(&Bodies) -> Result<T, Error> + Send) -> PyResult<T> {
    site::mark(py)?;
    let mut raised = None;
    let result = detached(py, || {
        fusion::flush();
        let bodies = Bodies { site: site::current(), raised: RefCell::default() };
        let result = work(&bodies);
        raised = bodies.raised.take();
        result
    });
    match (raised, result) {
        // The body stumbled over the NaN that a solver left.
        (Some(raised), Err(failure))
            if failure.is_instance_of::<SolverError>(py) && raised.is_instance_of::<PyException>(py) =>
        {
            failure.set_cause(py, Some(raised));
            Err(failure)
        }
        (raised, result) => raised.map_or(result, Err),
    }
}

/// Records one instruction that stands for much work, and raises its error at once, unless that is a failure which may not matter.
pub fn structure(py: Python<'_>, work: impl FnOnce(&Bodies) -> Vec<Var> + Send) -> PyResult<NewObjects<'_>> {
    if !site::is_recording() {
        let message = "this works only inside a function that advm.record is recording";
        return Err(RecordingError::new_err(message));
    }
    let results = with_bodies(py, |bodies| Ok(work(bodies)))?;
    match frontend::error() {
        Some(error) => Err(exception(error)),
        None => value::objects(py, results),
    }
}

/// Records `body`, which takes an array for each port and returns `(name, shape, array)` triples.
#[pyfunction]
pub fn record(
    py: Python<'_>,
    body: Py<PyAny>,
    inputs: Vec<Declaration>,
    parameters: Vec<Declaration>,
    schedule: &str,
) -> PyResult<Tape> {
    let recorder = recorder(schedule)?;
    let read_outputs = |outputs: Bound<'_, PyAny>| {
        let outputs: Vec<(String, Vec<usize>, Objects<'_>)> = outputs.extract()?;
        let read = |(name, shape, array)| Ok((name, shape, value::numbers(&array)?));
        outputs.into_iter().map(read).collect::<PyResult<Vec<_>>>()
    };
    let tape = with_bodies(py, |bodies| {
        recorder.try_record_named(|ports: &mut Ports| {
            let _scope = site::Scope::enter();
            let mut arguments = Vec::new();
            for (name, shape, values) in &inputs {
                arguments.push(ports.input_array(name, shape, values));
            }
            for (name, shape, values) in &parameters {
                arguments.push(ports.parameter_array(name, shape, values));
            }
            let arguments: Vec<_> = arguments.iter().map(Vec::as_slice).collect();
            let outputs = bodies.run(&body, &arguments, read_outputs).ok_or(Error::Interrupted)?;
            for (name, shape, values) in outputs {
                ports.output_array(&name, &shape, &values);
            }
            Ok(())
        })
    })?;
    Ok(tape.into())
}

#[pyfunction]
pub fn call<'py>(tape: &Tape, arguments: Objects<'py>) -> PyResult<NewObjects<'py>> {
    let values = shielded(|| value::numbers(&arguments))?;
    structure(arguments.py(), |_| advm::call(tape.inner(), &values))
}

/// `body` takes the member's index, its data and its values.
#[pyfunction]
pub fn ensemble<'py>(
    body: Py<PyAny>,
    members: usize,
    data: PyReadonlyArray1<'py, f64>,
    values: Objects<'py>,
    collect: bool,
) -> PyResult<NewObjects<'py>> {
    let py = values.py();
    let (data, values) = (data.as_array().to_vec(), shielded(|| value::numbers(&values))?);
    structure(py, |bodies| {
        let ensemble = Ensemble::new(members).data(data).values(&values);
        let body =
            |member: &mut advm::Member| bodies.numbers(&body, &[&[member.index()], member.data(), member.values()], 1);
        if collect { ensemble.collect(body) } else { ensemble.sum(body) }
    })
}

/// A loop of `count` steps, or of at most that many while `condition` holds.
#[pyfunction]
pub fn repeat<'py>(
    body: Py<PyAny>,
    count: usize,
    state: Objects<'py>,
    condition: Option<Py<PyAny>>,
) -> PyResult<NewObjects<'py>> {
    let start = shielded(|| value::numbers(&state))?;
    structure(state.py(), |bodies| {
        let step = |index, state: &[Var]| bodies.numbers(&body, &[&[index], state], state.len());
        let Some(condition) = &condition else { return advm::repeat(count, &start, step) };
        let holds = |state: &[Var]| {
            let truth = bodies.run(condition, &[state], |result| Ok(value::item(&result)?.truth()));
            truth.unwrap_or(Condition::from(false))
        };
        advm::repeat_while(count, &start, holds, step)
    })
}

/// `body` takes a step's data, its values and the state. It returns the next state and then the step's row, and so does this.
#[pyfunction]
pub fn scan<'py>(
    body: Py<PyAny>,
    count: usize,
    data: PyReadonlyArray1<'py, f64>,
    values: Objects<'py>,
    state: Objects<'py>,
) -> PyResult<NewObjects<'py>> {
    let (data, values) = (data.as_array().to_vec(), shielded(|| value::numbers(&values))?);
    let start = shielded(|| value::numbers(&state))?;
    structure(state.py(), |bodies| {
        let (last, rows) = Scan::new(count).data(data).values(&values).run(&start, |step, state| {
            let mut next = bodies.numbers(&body, &[step.data(), step.values(), state], state.len());
            let row = next.split_off(state.len().min(next.len()));
            (next, row)
        });
        [last, rows].concat()
    })
}

/// A root, a minimiser or a fixed point of `body`.
#[pyfunction]
pub fn implicit<'py>(
    kind: &str,
    body: Py<PyAny>,
    guess: Objects<'py>,
    tolerance: Option<f64>,
    iterations: Option<usize>,
) -> PyResult<NewObjects<'py>> {
    let start = shielded(|| value::numbers(&guess))?;
    structure(guess.py(), |bodies| {
        let mut solver = Solver::new();
        if let Some(tolerance) = tolerance {
            solver = solver.tolerance(tolerance);
        }
        if let Some(iterations) = iterations {
            solver = solver.iterations(iterations);
        }
        let map = |x: &[Var]| bodies.numbers(&body, &[x], x.len().max(1));
        match kind {
            "minimize" => solver.minimize(&start, |x| map(x)[0]),
            "fixed_point" => solver.fixed_point(&start, map),
            _ => solver.find_root(&start, map),
        }
    })
}

#[pyfunction]
pub fn preaccumulate(py: Python<'_>, body: Py<PyAny>) -> PyResult<NewObjects<'_>> {
    structure(py, |bodies| advm::preaccumulate(|| bodies.numbers(&body, &[], 1)))
}
