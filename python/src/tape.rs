//! Replay. Each call borrows a workspace from the tape's pool and works without the GIL.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use advm::{Batch, CheckOptions, Csr, Error, Evaluation, Mode, Signature, Vm};
use advm::{SparseHessian, SparseJacobian};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::error::{self, InputError, InternalError, detached};
use crate::recording::recorder;

type Floats<'py> = PyReadonlyArray1<'py, f64>;
type NewFloats<'py> = Bound<'py, PyArray1<f64>>;
type NewIndices<'py> = Bound<'py, PyArray1<i64>>;
/// Outputs, tangent, adjoint and tangent over adjoint; empty where the mode yields none.
type Results<'py> = [NewFloats<'py>; 4];
/// The names and shapes of the ports, and their values at the recording.
type Ports<'py> = (Vec<(String, Vec<usize>)>, NewFloats<'py>);

static FORKED: AtomicBool = AtomicBool::new(false);

/// A forked child inherits the thread pool without its threads, so it must do without.
#[pyfunction]
pub fn after_fork() {
    FORKED.store(true, Ordering::Relaxed);
}

/// What one replay needs to itself. Sparse plans are made on first use.
struct Workspace {
    vm: Vm,
    jacobian: Option<SparseJacobian>,
    hessian: Option<SparseHessian>,
}

#[pyclass(frozen, module = "advm._core")]
pub struct Tape {
    tape: advm::Tape,
    #[pyo3(get)]
    threads: Option<usize>,
    #[pyo3(get)]
    memory: Option<u64>,
    #[expect(clippy::vec_box, reason = "a workspace is large, and moves at every call")]
    idle: Mutex<Vec<Box<Workspace>>>,
}

impl From<advm::Tape> for Tape {
    fn from(tape: advm::Tape) -> Self {
        Self { tape, threads: None, memory: None, idle: Mutex::default() }
    }
}

/// A copy, since another thread may write to the array once the GIL is released.
fn copy(array: &Floats<'_>) -> Vec<f64> {
    if let Ok(numbers) = array.as_slice() {
        return numbers.to_vec();
    }
    // An array on a network buffer or in a record need not be aligned, which a view would assume.
    let (start, stride) = (array.data(), array.strides()[0]);
    // SAFETY: the borrowed array has a number at each of these offsets.
    (0..array.len() as isize).map(|at| unsafe { start.byte_offset(at * stride).read_unaligned() }).collect()
}

fn owned(evaluation: Evaluation<'_>) -> [Vec<f64>; 4] {
    let Evaluation { outputs, tangent, adjoint, tangent_over_adjoint, .. } = evaluation;
    [outputs, tangent, adjoint, tangent_over_adjoint].map(<[f64]>::to_vec)
}

fn mode(name: &str) -> PyResult<Mode> {
    match name {
        "primal" => Ok(Mode::Primal),
        "tangent" => Ok(Mode::Tangent),
        "adjoint" => Ok(Mode::Adjoint),
        "tangent_over_adjoint" => Ok(Mode::TangentOverAdjoint),
        other => Err(InputError::new_err(format!(
            "the mode is 'primal', 'tangent', 'adjoint' or 'tangent_over_adjoint', not '{other}'"
        ))),
    }
}

impl Tape {
    pub fn inner(&self) -> &advm::Tape {
        &self.tape
    }

    fn new_workspace(&self) -> Box<Workspace> {
        let mut vm = self.tape.vm();
        vm.set_monitor(Some(error::interrupt_monitor()));
        vm.set_threads(self.threads.unwrap_or(0));
        if let Some(bytes) = self.memory {
            vm.set_memory(bytes);
        }
        Box::new(Workspace { vm, jacobian: None, hessian: None })
    }

    /// Runs `work` in an idle workspace, or in a new one that is then dropped if `members` is given.
    fn replay<T: Send>(
        &self,
        py: Python<'_>,
        parameters: Option<Floats<'_>>,
        members: Option<Range<u64>>,
        work: impl FnOnce(&mut Workspace) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        // Locked only under the GIL, so never at a fork.
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let parameters = parameters.as_ref().map(copy);
        let pooled = members.is_none();
        let reused = if pooled { idle().pop() } else { None };
        let (workspace, result) = detached(py, || {
            let mut workspace = reused.unwrap_or_else(|| self.new_workspace());
            let vm = &mut workspace.vm;
            if FORKED.load(Ordering::Relaxed) {
                vm.set_threads(1);
            }
            if let Some(members) = members {
                vm.set_members(members)?;
            }
            vm.set_parameters(parameters.as_deref().unwrap_or(self.tape.parameters().values()))?;
            let result = work(&mut workspace);
            Ok((workspace, result))
        })?;
        if pooled {
            idle().push(workspace);
        }
        result.map_err(error::exception)
    }

    fn signature(&self, which: &str) -> &Signature {
        match which {
            "inputs" => self.tape.inputs(),
            "parameters" => self.tape.parameters(),
            _ => self.tape.outputs(),
        }
    }
}

#[pymethods]
impl Tape {
    #[staticmethod]
    fn load(
        py: Python<'_>,
        path: PathBuf,
        constants: Vec<(String, f64)>,
        schedule: &str,
        memory: Option<u64>,
    ) -> PyResult<Self> {
        let mut options = advm_lang::Options::default();
        options.recorder = recorder(schedule)?;
        options.constants = constants;
        options.memory = memory;
        let loaded = detached(py, || Ok(advm_lang::load(path, &options)))?;
        Ok(Self { memory, ..loaded.map_err(error::load_exception)?.into() })
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, bytes: &[u8]) -> PyResult<Self> {
        Ok(detached(py, || advm::Tape::from_bytes(bytes))?.into())
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &detached(py, || self.tape.to_bytes())?))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        detached(py, || self.tape.save(path))
    }

    fn with_limits(&self, threads: Option<usize>, memory: Option<u64>) -> Self {
        Self { threads, memory, ..self.tape.clone().into() }
    }

    fn derive(&self, py: Python<'_>, name: &str) -> PyResult<Self> {
        let mode = mode(name)?;
        let derived = detached(py, || advm::derive(&self.tape, mode))?;
        Ok(Self { threads: self.threads, memory: self.memory, ..derived.into() })
    }

    fn ports<'py>(&self, py: Python<'py>, which: &str) -> Ports<'py> {
        let signature = self.signature(which);
        let ports = signature.ports().iter();
        let ports = ports.map(|port| (port.name().to_owned(), port.shape().to_vec()));
        (ports.collect(), PyArray1::from_slice(py, signature.values()))
    }

    fn labels(&self, which: &str) -> Vec<String> {
        let signature = self.signature(which);
        (0..signature.len()).map(|index| signature.label(index)).collect()
    }

    /// The start and the end of a port or of one labelled element.
    fn find(&self, which: &str, name: &str) -> Option<(usize, usize)> {
        self.signature(which).find(name).map(|range| (range.start, range.end))
    }

    fn members(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        detached(py, || Ok(self.tape.members()))
    }

    /// The inspection, as JSON.
    fn inspect(&self, py: Python<'_>) -> PyResult<String> {
        serde_json::to_string(&detached(py, || Ok(self.tape.inspect()))?)
            .map_err(|error| InternalError::new_err(error.to_string()))
    }

    fn run<'py>(
        &self,
        name: &str,
        vectors: [Floats<'py>; 3],
        parameters: Option<Floats<'py>>,
        members: Option<(u64, u64)>,
    ) -> PyResult<Results<'py>> {
        let (py, mode) = (vectors[0].py(), mode(name)?);
        let [x, v, w] = vectors.each_ref().map(copy);
        let members = members.map(|(start, end)| start..end);
        let results = self.replay(py, parameters, members, |at| at.vm.run(mode, &x, &v, &w).map(owned))?;
        Ok(results.map(|values| PyArray1::from_vec(py, values)))
    }

    /// Each of the vectors has `count` rows, or one for all. Also returns the points that failed.
    fn batch<'py>(
        &self,
        name: &str,
        count: usize,
        vectors: [Floats<'py>; 4],
        members: Option<(u64, u64)>,
    ) -> PyResult<(Results<'py>, Vec<(usize, PyErr)>)> {
        let (py, mode) = (vectors[0].py(), mode(name)?);
        let widest = self.tape.inputs().len().max(self.tape.outputs().len());
        error::ensure_room::<f64>(&[count, widest], "; split the batch")?;
        let [x, v, w, parameters] = vectors.each_ref().map(copy);
        let members = members.map(|(start, end)| start..end);
        let (results, failures) = self.replay(py, None, members, |at| {
            let batch = Batch::new(count, &x).directions(&v).weights(&w).parameters(&parameters);
            let results = at.vm.batch(mode, &batch)?;
            Ok((owned(results.all()), results.failures().to_vec()))
        })?;
        let failures = failures.into_iter().map(|(point, why)| (point, error::exception(why)));
        Ok((results.map(|values| PyArray1::from_vec(py, values)), failures.collect()))
    }

    fn gradient<'py>(&self, x: Floats<'py>) -> PyResult<NewFloats<'py>> {
        let (py, mut values) = (x.py(), copy(&x));
        self.replay(py, None, None, |at| {
            let gradient = at.vm.gradient(&values)?;
            values.copy_from_slice(gradient);
            Ok(())
        })?;
        Ok(PyArray1::from_slice(py, &values))
    }

    /// The Jacobian, or with weights the Hessian, in row-major order.
    fn dense<'py>(
        &self,
        x: Floats<'py>,
        weights: Option<Floats<'py>>,
        parameters: Option<Floats<'py>>,
    ) -> PyResult<NewFloats<'py>> {
        let (py, x, weights) = (x.py(), copy(&x), weights.as_ref().map(copy));
        let rows = if weights.is_some() { self.tape.inputs() } else { self.tape.outputs() };
        error::ensure_room::<f64>(&[rows.len(), x.len()], "; pass sparse=True")?;
        let matrix = self.replay(py, parameters, None, |at| match &weights {
            Some(weights) => at.vm.hessian(&x, weights),
            None => at.vm.jacobian(&x),
        })?;
        Ok(PyArray1::from_vec(py, matrix))
    }

    /// The same matrices as `dense`, as the values, column indices and row starts of CSR.
    fn sparse<'py>(
        &self,
        x: Floats<'py>,
        weights: Option<Floats<'py>>,
        parameters: Option<Floats<'py>>,
    ) -> PyResult<(NewFloats<'py>, NewIndices<'py>, NewIndices<'py>)> {
        let (py, x, weights) = (x.py(), copy(&x), weights.as_ref().map(copy));
        let (values, columns, row_starts) = self.replay(py, parameters, None, |at| {
            let matrix: &Csr = match &weights {
                Some(weights) => {
                    planned(&mut at.hessian, || SparseHessian::new(&self.tape))?.evaluate(&mut at.vm, &x, weights)?
                }
                None => planned(&mut at.jacobian, || SparseJacobian::new(&self.tape))?.evaluate(&mut at.vm, &x)?,
            };
            let signed = |all: &[usize]| all.iter().map(|&index| index as i64).collect::<Vec<_>>();
            let values = matrix.values().to_vec();
            Ok((values, signed(matrix.column_indices()), signed(matrix.row_starts())))
        })?;
        let indices = |all| PyArray1::from_vec(py, all);
        Ok((PyArray1::from_vec(py, values), indices(columns), indices(row_starts)))
    }

    /// Whether the checks passed, and their report.
    fn check(
        &self,
        x: Floats<'_>,
        parameters: Option<Floats<'_>>,
        step: Option<f64>,
        tolerance: Option<f64>,
        strict: bool,
    ) -> PyResult<(bool, String)> {
        let mut options = CheckOptions::default();
        options.strict = strict;
        (options.step, options.tolerance) = (step.unwrap_or(options.step), tolerance.unwrap_or(options.tolerance));
        let (py, x) = (x.py(), copy(&x));
        self.replay(py, parameters, None, |at| {
            let report = at.vm.check(&x, &options)?;
            Ok((report.passed(), report.to_string()))
        })
    }
}

fn planned<T>(slot: &mut Option<T>, plan: impl FnOnce() -> Result<T, Error>) -> Result<&mut T, Error> {
    match slot {
        Some(existing) => Ok(existing),
        None => Ok(slot.insert(plan()?)),
    }
}
