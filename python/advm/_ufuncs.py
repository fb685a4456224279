"""`__array_ufunc__`: NumPy's and SciPy's universal functions on recorded values."""

import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from advm import _array, _core
from advm._errors import ConversionError

_RENAMED = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "absolute": "abs",
    "fabs": "abs",
    "conjugate": "positive",
    "degrees": "rad2deg",
    "radians": "deg2rad",
    "float_power": "power",
    "fmax": "max",
    "fmin": "min",
    "log": "ln",
    "rint": "round_ties_even",
    "gammaln": "lgamma",
    "ndtr": "norm_cdf",
    "ndtri": "norm_cdf_inv",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
#: The native operation for the name of a ufunc.
OPERATIONS = {name: name for name in _core.OPERATIONS} | _RENAMED

_BITWISE = {"bitwise_and", "bitwise_or", "bitwise_xor", "invert"}
_REORDERABLE = {"add", "multiply", "maximum", "minimum", "max", "min", "logical_and", "logical_or"}
#: What stands for an element that a reduction without an identity leaves out.
_NEVER_CHOSEN = {"maximum": -math.inf, "minimum": math.inf, "max": math.nan, "min": math.nan}
_IRRELEVANT = ("casting", "order", "subok")
_FLOAT_TARGET = (
    "a recorded value cannot be stored in an array of {}: the tape would keep today's number "
    "for ever. Write a = a + x for a += x, or make the array with np.zeros_like(x), advm.zeros(n) "
    "or advm.array(a)"
)


def dispatch(_self: object, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
    name = ufunc.__name__
    if name in _BITWISE and not all(_array.is_condition(np.asanyarray(each)) for each in inputs):
        raise TypeError(
            "&, |, ^ and ~ take conditions, not numbers; put comparisons in parentheses"
        )
    if method == "__call__" and not kwargs and name in OPERATIONS:
        return _array.apply(OPERATIONS[name], *inputs)

    for option in _IRRELEVANT:
        kwargs.pop(option, None)
    _check_dtype(kwargs.pop("dtype", None), name, inputs)
    out = kwargs.pop("out", (None,))
    if ufunc.nout > 1 and any(target is not None for target in out):
        raise TypeError(f"advm does not support out= for {name}")
    where = kwargs.pop("where", True) if method in ("__call__", "outer") else True
    result = _compute(ufunc, method, inputs, kwargs)
    if where is not True:
        result = _array.apply("where", where, result, 0.0 if out[0] is None else out[0])
    return store(result, out[0])


def _compute(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if method == "__call__" and name in COMPOSITES:
        return COMPOSITES[name](*(inputs if ufunc.signature else map(_widened, inputs)), **kwargs)
    if ufunc.types == ["O" * ufunc.nin + "->" + "O" * ufunc.nout]:  # From `np.vectorize`.
        return _on_plain_arrays(ufunc, method, inputs, kwargs)
    if name not in OPERATIONS:
        raise TypeError(
            f"advm cannot record the function {name}; write it with other functions, or give it "
            "and its derivative to advm.register"
        )
    operation = OPERATIONS[name]
    if method == "__call__":
        return _array.apply(operation, *inputs, **kwargs)
    if method == "outer":
        a, b = map(_array.asarray, inputs)
        return _array.apply(operation, a.reshape(a.shape + (1,) * b.ndim), b, **kwargs)
    if method == "reduce":
        return _reduce(ufunc, _array.asarray(inputs[0]), **kwargs)
    if method == "accumulate":
        return _accumulate(operation, _array.asarray(inputs[0]), **kwargs)
    # `at` and `reduceat` are NumPy's loops around the scalar operation.
    if method == "at" and not _array.is_recorded(inputs[0]):
        raise ConversionError(_FLOAT_TARGET.format(inputs[0].dtype))
    scalar = np.frompyfunc(lambda *operands: _core.Var._apply(operation, operands), ufunc.nin, 1)
    return _on_plain_arrays(scalar, method, inputs, kwargs)


def _widened(value: Any) -> Any:
    """Arithmetic on a plain operand alone would otherwise stay in its own narrow type."""
    return value if _array.is_recorded(value) else _array.real_array(value).astype(np.float64)


def _on_plain_arrays(
    ufunc: Any, method: str, inputs: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    plain = (np.asarray(each) if _array.is_recorded(each) else each for each in inputs)
    return _array.adopt(getattr(ufunc, method)(*plain, **kwargs))


def _check_dtype(dtype: Any, name: str, inputs: tuple[Any, ...]) -> None:
    if dtype is None or np.dtype(dtype) in (np.dtype(np.float64), np.dtype(object)):
        return
    yields_conditions = _array.kind_of(OPERATIONS.get(name, name)) is _array.Mask
    counts = np.dtype(dtype) != bool and all(map(_array.is_condition, inputs))
    if not (counts or (yields_conditions and np.dtype(dtype) == bool)):
        raise TypeError(f"advm computes in float64, not in {np.dtype(dtype)}")


def store(result: Any, out: Any) -> Any:
    """`result`, or `out` with `result` written into it."""
    if out is None or out is ...:
        return result
    if not isinstance(out, np.ndarray):
        raise TypeError("out must be an array")
    if np.broadcast_shapes(np.shape(result), out.shape) != out.shape:
        raise ValueError(f"a result of shape {np.shape(result)} does not fit shape {out.shape}")
    if isinstance(out, _array.Mask) or out.dtype == bool:
        if not _array.is_condition(result):
            raise TypeError("numbers cannot be stored in an array of booleans")
    elif out.dtype != object:
        raise ConversionError(_FLOAT_TARGET.format(out.dtype))
    if type(out) is _array.Integers and not _array.is_integral(result):
        # NumPy would refuse, but its own functions take an array of objects for one of floats.
        out.__class__ = _array.Array  # type: ignore[assignment]
    out[...] = result
    return out


def _as_numbers(array: "_array.Array", operation: str) -> tuple["_array.Array", str]:
    """The operand and the operation of a reduction, where a sum of conditions is a count."""
    if isinstance(array, _array.Mask):
        operation = {"maximum": "logical_or", "minimum": "logical_and"}.get(operation, operation)
    kind = _array.kind_of(operation)
    if isinstance(array, _array.Mask) != (kind is _array.Mask):
        array = _array.asarray(_array.apply(kind._cast, array))
    return array, operation


def _reduce(
    ufunc: np.ufunc,
    array: "_array.Array",
    axis: Any = 0,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    array, operation = _as_numbers(array, OPERATIONS[ufunc.__name__])
    if initial is np._NoValue:
        initial = None
    every_axis = axis is None or (array.ndim == 0 and axis in (0, -1))
    axes = tuple(range(array.ndim)) if every_axis else normalize_axis_tuple(axis, array.ndim)
    kept = [index for index in range(array.ndim) if index not in axes]
    length = math.prod(array.shape[index] for index in axes)
    neutral = initial if ufunc.identity is None else ufunc.identity
    if neutral is None and (length == 0 or where is not True):
        raise ValueError(f"{ufunc.__name__} has no identity, so this reduction needs initial=")
    count = math.prod(array.shape[index] for index in kept)

    def rows_of(values: Any) -> Any:
        spread = np.broadcast_to(_array.asarray(values).view(np.ndarray), array.shape)
        return spread.transpose(*kept, *axes).reshape(count, length)

    if initial is None and (length == 0 or operation == "hypot"):
        initial = neutral
    starts = None if initial is None else _array.flat(np.full(count, initial))
    if where is True or ufunc.identity is not None or operation in _NEVER_CHOSEN:
        if where is not True:
            array = _array.apply("where", where, array, _NEVER_CHOSEN.get(operation, neutral))
        rows = rows_of(array)
        rows = rows if starts is None else np.hstack([starts.reshape(count, 1), rows])
        totals = _core.reduce(operation, rows, operation in _REORDERABLE)
    else:
        for column, counts in zip(rows_of(array).T, rows_of(where).T, strict=True):
            starts = _array.apply("where", counts, _array.apply(operation, starts, column), starts)
        totals = _array.flat(starts)
    if keepdims:
        shape = tuple(1 if index in axes else size for index, size in enumerate(array.shape))
    else:
        shape = tuple(array.shape[index] for index in kept)
    return _array.shaped(totals, shape, _array.kind_of(operation))


def _accumulate(operation: str, array: "_array.Array", axis: Any = 0) -> Any:
    array, operation = _as_numbers(array, operation)
    axis = normalize_axis_index(axis, array.ndim)
    if array.size == 0:
        return array.copy()
    rows = np.moveaxis(array.view(np.ndarray), axis, -1)
    totals = _core.accumulate(operation, rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)
    return np.moveaxis(totals, -1, axis).copy().view(_array.kind_of(operation))


def _modf(x: Any) -> tuple[Any, Any]:
    whole = np.trunc(x)
    return np.where(np.isinf(x), 0.0, x - whole), whole


def _ldexp(x: Any, exponent: Any) -> Any:
    if _array.is_recorded(exponent):
        half = np.trunc(exponent / 2)
        return x * np.exp2(half) * np.exp2(exponent - half)
    # Each factor is a float, and only the last product can round.
    last = np.clip(exponent, -1022, 1023)
    middle = np.clip(exponent - last, -1022, 1023)
    for part in (np.clip(exponent - last - middle, -1022, 1023), middle):
        x = x * np.exp2(part) if np.any(part) else x
    return x * np.exp2(last)


#: Universal functions that are not one elementwise operation. `_linalg` adds the products.
COMPOSITES: dict[str, Any] = {
    "divmod": lambda a, b: (np.floor_divide(a, b), np.remainder(a, b)),
    "modf": _modf,
    "ldexp": _ldexp,
    "exp10": lambda x: np.power(10.0, x),
    "logaddexp2": lambda a, b: np.logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
}
