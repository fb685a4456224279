//! The Python class `advm.Var`. Its NumPy methods are added in `advm/_scalar.py`.

use std::sync::Arc;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;
use pyo3::types::{PyFloat, PyInt, PyList, PyTuple};

use crate::error::{ConversionError, shielded};
use crate::operation::Operation;
use crate::site;
use crate::value::{self, Item, Value};

type Object = PyResult<Py<PyAny>>;
type Other<'a, 'py> = &'a Bound<'py, PyAny>;

const NO_FLOAT: &str = "a recorded value cannot become a float: the tape would keep today's \
number for ever. Write np.sin(x) for math.sin(x), and x for float(x). Make arrays that will hold \
recorded values with np.zeros_like(x), advm.zeros(n) or advm.array([...]), without dtype=float. \
To log a value, use advm.unguarded_value(x)";

const AMBIGUOUS_SUM: &str = "the sum of two conditions is a count in Python and `or` in NumPy; \
write 1.0 * a + b or advm.array([...]).sum() to count, and a | b for `or`";

/// A recorded number, or the recorded outcome of a comparison.
///
/// It takes part in arithmetic and in NumPy functions like a `numpy.float64`. `if`, `int` and
/// indexing leave a guard on the tape; `float` raises `ConversionError`.
// A mapping, because NumPy would take a sequence for an array of its own.
#[pyclass(frozen, mapping, name = "Var", module = "advm")]
pub struct Scalar(pub Value);

fn apply(py: Python<'_>, name: &str, operands: &[Item]) -> Object {
    site::mark(py)?;
    Value::Ready(Operation::find(name, operands.len())?.apply(operands)).into_object(py)
}

impl Scalar {
    fn unary(&self, py: Python<'_>, name: &str) -> Object {
        shielded(|| apply(py, name, &[self.0.item()?]))
    }

    fn binary(&self, name: &str, other: Other<'_, '_>, reflected: bool) -> Object {
        let py = other.py();
        shielded(|| match value::try_item(other)? {
            Some(Item::Truth(_)) if name == "add" && self.0.item()?.is_truth() => {
                Err(PyTypeError::new_err(AMBIGUOUS_SUM))
            }
            Some(other) if reflected => apply(py, name, &[other, self.0.item()?]),
            Some(other) => apply(py, name, &[self.0.item()?, other]),
            // Left to Python, `x * [1, 2]` would repeat the list.
            None if other.is_instance_of::<PyList>() || other.is_instance_of::<PyTuple>() => {
                let this = self.0.clone().into_object(py)?.into_bound(py);
                let (a, b) = if reflected { (other, &this) } else { (&this, other) };
                Ok(py.import("advm._array")?.call_method1("apply", (name, a, b))?.unbind())
            }
            None => Ok(py.NotImplemented()),
        })
    }

    /// `&`, `|`, `^` and `~`, which are for conditions only.
    fn logical(&self, name: &str, other: Other<'_, '_>) -> Object {
        self.expect_truth()?;
        self.binary(name, other, false)
    }

    fn expect_truth(&self) -> PyResult<()> {
        if shielded(|| self.0.resolve())?.is_truth() {
            return Ok(());
        }
        Err(PyTypeError::new_err("&, |, ^ and ~ take conditions, not numbers; put comparisons in parentheses"))
    }

    fn guarded<T>(&self, py: Python<'_>, read: impl FnOnce(Item) -> T) -> PyResult<T> {
        shielded(|| {
            let item = self.0.item()?;
            site::mark(py)?;
            Ok(read(item))
        })
    }
}

#[pymethods]
impl Scalar {
    /// Applies the operation `name` to scalars.
    #[staticmethod]
    fn _apply(py: Python<'_>, name: &str, operands: Vec<Bound<'_, PyAny>>) -> Object {
        shielded(|| apply(py, name, &operands.iter().map(value::item).collect::<PyResult<Vec<_>>>()?))
    }

    #[getter]
    fn _is_condition(&self) -> PyResult<bool> {
        Ok(shielded(|| self.0.resolve())?.is_truth())
    }

    fn __add__(&self, other: Other<'_, '_>) -> Object {
        self.binary("add", other, false)
    }
    fn __radd__(&self, other: Other<'_, '_>) -> Object {
        self.binary("add", other, true)
    }
    fn __sub__(&self, other: Other<'_, '_>) -> Object {
        self.binary("subtract", other, false)
    }
    fn __rsub__(&self, other: Other<'_, '_>) -> Object {
        self.binary("subtract", other, true)
    }
    fn __mul__(&self, other: Other<'_, '_>) -> Object {
        self.binary("multiply", other, false)
    }
    fn __rmul__(&self, other: Other<'_, '_>) -> Object {
        self.binary("multiply", other, true)
    }
    fn __truediv__(&self, other: Other<'_, '_>) -> Object {
        self.binary("divide", other, false)
    }
    fn __rtruediv__(&self, other: Other<'_, '_>) -> Object {
        self.binary("divide", other, true)
    }
    fn __floordiv__(&self, other: Other<'_, '_>) -> Object {
        self.binary("floor_divide", other, false)
    }
    fn __rfloordiv__(&self, other: Other<'_, '_>) -> Object {
        self.binary("floor_divide", other, true)
    }
    fn __mod__(&self, other: Other<'_, '_>) -> Object {
        self.binary("remainder", other, false)
    }
    fn __rmod__(&self, other: Other<'_, '_>) -> Object {
        self.binary("remainder", other, true)
    }
    fn __pow__(&self, other: Other<'_, '_>, modulus: Option<Other<'_, '_>>) -> Object {
        match modulus {
            None => self.binary("power", other, false),
            Some(_) => Ok(other.py().NotImplemented()),
        }
    }
    fn __rpow__(&self, other: Other<'_, '_>, modulus: Option<Other<'_, '_>>) -> Object {
        match modulus {
            None => self.binary("power", other, true),
            Some(_) => Ok(other.py().NotImplemented()),
        }
    }
    fn __neg__(&self, py: Python<'_>) -> Object {
        self.unary(py, "negative")
    }
    fn __pos__(&self, py: Python<'_>) -> Object {
        self.unary(py, "positive")
    }
    fn __abs__(&self, py: Python<'_>) -> Object {
        self.unary(py, "abs")
    }
    fn __floor__(&self, py: Python<'_>) -> Object {
        self.unary(py, "floor")
    }
    fn __ceil__(&self, py: Python<'_>) -> Object {
        self.unary(py, "ceil")
    }
    fn __trunc__(&self, py: Python<'_>) -> Object {
        self.unary(py, "trunc")
    }

    fn __richcmp__(&self, other: Other<'_, '_>, comparison: CompareOp) -> Object {
        let name = match comparison {
            CompareOp::Lt => "less",
            CompareOp::Le => "less_equal",
            CompareOp::Eq => "equal",
            CompareOp::Ne => "not_equal",
            CompareOp::Gt => "greater",
            CompareOp::Ge => "greater_equal",
        };
        shielded(|| {
            let Some(right) = value::try_item(other)? else { return self.binary(name, other, false) };
            let left = self.0.item()?;
            site::mark(other.py())?;
            let truth = Operation::find(name, 2)?.apply(&[left, right]).truth();
            Value::Compared(truth, Arc::new((left.number(), comparison, right.number()))).into_object(other.py())
        })
    }
    fn __and__(&self, other: Other<'_, '_>) -> Object {
        self.logical("logical_and", other)
    }
    fn __rand__(&self, other: Other<'_, '_>) -> Object {
        self.logical("logical_and", other)
    }
    fn __or__(&self, other: Other<'_, '_>) -> Object {
        self.logical("logical_or", other)
    }
    fn __ror__(&self, other: Other<'_, '_>) -> Object {
        self.logical("logical_or", other)
    }
    fn __xor__(&self, other: Other<'_, '_>) -> Object {
        self.logical("logical_xor", other)
    }
    fn __rxor__(&self, other: Other<'_, '_>) -> Object {
        self.logical("logical_xor", other)
    }
    fn __invert__(&self, py: Python<'_>) -> Object {
        self.expect_truth()?;
        self.unary(py, "logical_not")
    }

    /// For `total[..., None]` and the like.
    fn __getitem__<'py>(this: &Bound<'py, Self>, key: Other<'_, 'py>) -> PyResult<Bound<'py, PyAny>> {
        this.py().import("advm._array")?.call_method1("asarray", (this,))?.get_item(key)
    }

    fn __bool__(&self, py: Python<'_>) -> PyResult<bool> {
        self.guarded(py, |item| match (&self.0, item) {
            (Value::Compared(_, compared), _) => match **compared {
                (left, CompareOp::Lt, right) => left < right,
                (left, CompareOp::Le, right) => left <= right,
                (left, CompareOp::Eq, right) => left == right,
                (left, CompareOp::Ne, right) => left != right,
                (left, CompareOp::Gt, right) => left > right,
                (left, CompareOp::Ge, right) => left >= right,
            },
            (_, Item::Number(number) | Item::Root(number, _)) => number != 0.0,
            (_, Item::Truth(truth)) => truth.holds(),
        })
    }

    fn __int__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        // Adding zero clears the sign of zero, which an integer does not have.
        let whole = self.guarded(py, |item| (item.number().trunc() + 0.0).guarded_value())?;
        py.get_type::<PyInt>().call1((whole,))
    }

    fn __index__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let item = shielded(|| self.0.item())?;
        if item.number().unguarded_value().fract() != 0.0 {
            return Err(PyTypeError::new_err("a recorded index must be whole; write int(x)"));
        }
        let whole = self.guarded(py, |item| item.number().guarded_value())?;
        py.get_type::<PyInt>().call1((whole,))
    }

    fn __float__(&self) -> PyResult<f64> {
        let constant = shielded(|| self.0.resolve())?.number().as_constant();
        constant.ok_or_else(|| ConversionError::new_err(NO_FLOAT))
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        self.__format__(py, "")
    }

    /// Always in the form `Var(...)`, so that the text cannot be parsed back into a frozen number.
    fn __format__(&self, py: Python<'_>, format: &str) -> PyResult<String> {
        let item = shielded(|| self.0.resolve())?;
        let value = item.number().unguarded_value();
        if item.is_truth() {
            return Ok(if value == 0.0 { "Var(False)" } else { "Var(True)" }.to_owned());
        }
        Ok(format!("Var({})", PyFloat::new(py, value).call_method1("__format__", (format,))?))
    }
}
