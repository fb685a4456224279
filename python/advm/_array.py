"""Arrays of recorded values.

They are NumPy arrays of `Var` objects, so views, indexing and reshaping are NumPy's own. What
computes is intercepted and loops in Rust.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from advm import _core
from advm._core import Var

Floats = NDArray[np.float64]
Objects = NDArray[np.object_]
_F = TypeVar("_F", bound=Callable[..., Any])

_IMPLEMENTATIONS: dict[Callable[..., Any], Callable[..., Any]] = {}
_SCALARS = (Var, float, int)
_ON_CONDITIONS = {
    "add": "logical_or",
    "maximum": "logical_or",
    "multiply": "logical_and",
    "minimum": "logical_and",
    "abs": "truth",
}
_KEEP_INTEGERS = {
    *("add", "subtract", "multiply", "floor_divide", "remainder", "power", "square", "negative"),
    *("abs", "sign", "maximum", "minimum", "clip", "where"),
}
_YIELD_CONDITIONS = {
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("isnan", "isinf", "isfinite", "signbit"),
    *("truth", "logical_not", "logical_and", "logical_or", "logical_xor"),
}


def implements(*functions: Callable[..., Any]) -> Callable[[_F], _F]:
    """Makes the decorated function stand in for NumPy's `functions` on recorded arguments."""

    def register(implementation: _F) -> _F:
        _IMPLEMENTATIONS.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


def dispatch_function(
    _self: object,
    function: Any,
    _types: Iterable[type],
    args: Iterable[Any],
    kwargs: Mapping[str, Any],
) -> Any:
    """`__array_function__`: our version of a function if there is one, else NumPy's."""
    if function in _IMPLEMENTATIONS:
        return _IMPLEMENTATIONS[function](*args, **kwargs)
    return numpy_version(function, *args, **kwargs)


def numpy_version(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Runs NumPy's own code, which can only compute with the elements, guard them or raise."""
    if not hasattr(function, "_implementation"):  # A constructor, called with `like=`.
        return asarray(function(*args, **kwargs))
    arrays = (asarray(arg) if isinstance(arg, Var) else arg for arg in args)
    return adopt(function._implementation(*arrays, **kwargs))


def adopt(result: Any) -> Any:
    """What NumPy returned, with `Array` for each array of objects and for no other."""
    if type(result) in (list, tuple):
        return type(result)(map(adopt, result))
    if not isinstance(result, np.ndarray):
        return result
    if result.dtype != object:
        return result.view(np.ndarray)
    if result.ndim == 0:
        return result[()]
    if isinstance(result, Array):
        return result
    return copy(result) if result.base is None else asarray(result)


def _unrecorded(name: str) -> Callable[..., Any]:
    """An `ndarray` method that returns indices. Its comparisons leave guards."""

    def method(self: "Array", *args: Any, **kwargs: Any) -> Any:
        return getattr(self.view(np.ndarray), name)(*args, **kwargs)

    return method


class Array(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of recorded numbers. Use it as a NumPy array of floats."""

    _cast = "positive"

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return dispatch_function(self, func, types, args, kwargs)

    def __matmul__(self, other: Any) -> Any:
        # `ndarray` would leave the product to a sparse matrix, which refuses objects.
        return np.matmul(self, other)

    def __imatmul__(self, other: Any) -> Any:
        return _ufuncs.store(self @ other, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return _ufuncs.dispatch(self, ufunc, method, *inputs, **kwargs)

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except IndexError:
            if not is_recorded(key):
                raise
        return super().__getitem__(guarded_key(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.dtype != object:
            return super().__setitem__(key, value)
        if type(value) is not type(self):
            value = apply(self._cast, value)
        if isinstance(key, Mask) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., apply("where", key, value, self)
        elif is_recorded(key):
            key = guarded_key(key)
        # Assigned to one element, an array would be stored as that element.
        if isinstance(value, np.ndarray) and not isinstance(self[key], np.ndarray):
            value = value.item()
        return super().__setitem__(key, value)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        """`float` keeps the values recorded. `int` and `bool` give plain arrays, behind guards."""
        target = np.dtype(dtype)
        is_whole = isinstance(self, Mask | Integers)
        kind = Integers if target.kind in "iu" else Array
        copies = kwargs.get("copy", args[3] if len(args) > 3 else True)
        if not copies and (
            target.kind == "O" or (type(self) is kind and (is_whole or target == np.float64))
        ):
            return self
        if target == np.float64 or (is_whole and target.kind in "iuf"):
            return asarray(apply("positive", self)).view(kind)
        if target.kind == "O":
            return self.copy()
        return self.view(np.ndarray).astype(dtype, *args, **kwargs)

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(self, other, out)

    def round(self, decimals: Any = 0, out: Any = None) -> Any:
        return np.round(self, decimals, out)

    def sort(self, axis: Any = -1, *args: Any, **kwargs: Any) -> None:
        self[...] = np.sort(self, axis)

    def partition(self, kth: Any, axis: Any = -1, *args: Any, **kwargs: Any) -> None:
        self.sort(axis)

    argmax = _unrecorded("argmax")
    argmin = _unrecorded("argmin")
    argpartition = _unrecorded("argpartition")
    argsort = _unrecorded("argsort")
    searchsorted = _unrecorded("searchsorted")


class Mask(Array):
    """An array of recorded conditions, such as `x > 0`. Use it as a NumPy array of booleans."""

    _cast = "truth"


class Integers(Array):
    """An array of recorded whole numbers, from `astype(int)` of a `Mask`."""

    _cast = "trunc"


def is_integral(value: Any) -> bool:
    """Whether NumPy would hold `value` in integers or booleans."""
    if isinstance(value, np.ndarray | np.generic):
        return isinstance(value, Mask | Integers) or value.dtype.kind in "biu"
    return isinstance(value, int) or is_condition(value)


def is_recorded(value: Any) -> bool:
    """Whether `value` is or holds something that may be recorded."""
    if isinstance(value, np.ndarray):
        return bool(value.dtype.kind == "O")
    if isinstance(value, list | tuple):
        return any(map(is_recorded, value))
    return isinstance(value, Var)


def is_condition(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        if isinstance(value, Array):
            return isinstance(value, Mask)
        return value.dtype == bool or (value.dtype == object and _core.is_mask(real_array(value)))
    return value._is_condition if isinstance(value, Var) else isinstance(value, bool | np.bool_)


def guarded_key(key: Any) -> Any:
    """An index with plain integers and booleans for the recorded ones, each behind a guard."""
    if isinstance(key, tuple):
        return tuple(map(guarded_key, key))
    if not is_recorded(key):
        return key
    indices = asarray(key)
    if isinstance(indices, Mask):
        return indices.astype(bool)
    return np.vectorize(operator.index, otypes=[np.intp])(np.asarray(indices))


def real_array(value: Any) -> NDArray[Any]:
    """`value` as an array of booleans, real numbers or objects."""
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and np.ma.is_masked(value):
        raise TypeError("advm does not take masked arrays; fill or drop the masked elements")
    array = np.asanyarray(value) if isinstance(value, Array) else np.asarray(value)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"advm takes real numbers, not {array.dtype}")
    # The native module cannot read a field of a packed record.
    return array if array.flags.aligned else array.copy()


def asarray(value: Any) -> Array:
    """`value` as an `Array` or a `Mask`. An array of objects is viewed, not copied."""
    array = real_array(value)
    if array.dtype != object:
        return copy(array)
    if isinstance(array, Array):
        return array
    return array.view(Mask if _core.is_mask(array) else Array)


def copy(value: Any) -> Array:
    """A new `Array` or `Mask` in which every element is a `Var`."""
    array = real_array(value)
    return _elementwise("truth" if is_condition(array) else "positive", [_operand(array)])


def flat(value: Any) -> Objects:
    """The elements in row-major order, as the native module takes them."""
    return asarray(value).view(np.ndarray).ravel()


def shaped(elements: Objects, shape: tuple[int, ...], kind: type[Array] = Array) -> Any:
    """A result of the native module as an array, or as a `Var` if `shape` is empty."""
    return elements.reshape(shape).view(kind) if shape else elements[0]


def apply(name: str, *arguments: Any) -> Any:
    """The elementwise operation `name`, with broadcasting."""
    operands = [each if isinstance(each, _SCALARS) else _operand(each) for each in arguments]
    if name in _ON_CONDITIONS and all(map(is_condition, operands)):
        name = _ON_CONDITIONS[name]
    if all(isinstance(operand, _SCALARS) for operand in operands):
        return Var._apply(name, operands)
    result = _elementwise(name, operands)
    numbers = arguments[1:] if name == "where" else arguments
    has_integers = any(type(each) is Integers for each in numbers)
    if has_integers and name in _KEEP_INTEGERS and all(map(is_integral, numbers)):
        result = result.view(Integers)
    return result if result.ndim else result[()]


def _operand(value: Any) -> NDArray[Any]:
    array = real_array(value)
    if array.dtype.kind in "bO":
        return array if array.dtype == object else array.astype(object)
    floats = np.asarray(array, np.float64)
    return floats if floats.flags.aligned else floats.copy()


def _elementwise(name: str, operands: list[Any]) -> Array:
    shapes = [operand.shape for operand in operands if isinstance(operand, np.ndarray)]
    shape = shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)
    kind = kind_of(name, operands)
    return _core.elementwise(name, operands, shape).reshape(shape).view(kind)


def kind_of(name: str, operands: Iterable[Any] = ()) -> type[Array]:
    """The class of the result of the operation `name`."""
    if name == "where":
        _, yes, no = operands
        return Mask if is_condition(yes) and is_condition(no) else Array
    return Mask if name in _YIELD_CONDITIONS else Array


from advm import _ufuncs  # noqa: E402 (it needs the definitions above)
