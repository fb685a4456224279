"""Gives the native class `Var` the attributes of a NumPy scalar."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from advm import _array, _ufuncs
from advm._core import Var
from advm._errors import ConversionError

_ARRAY_METHODS = (
    *("all", "any", "astype", "clip", "cumsum", "flatten", "max", "mean", "min", "prod"),
    *("ravel", "reshape", "round", "squeeze", "std", "sum", "transpose", "var"),
)


def _ufunc_method(operation: str) -> Callable[..., Any]:
    return lambda *operands: _array.apply(operation, *operands)


def _array_method(name: str) -> Callable[..., Any]:
    def method(self: Var, *args: Any, **kwargs: Any) -> Any:
        result = getattr(_array.asarray(self), name)(*args, **kwargs)
        return result[()] if isinstance(result, np.ndarray) and result.ndim == 0 else result

    return method


def _itself(self: Var, _memo: object = None) -> Var:
    return self


def _refuse_pickling(_self: Var) -> None:
    raise ConversionError("a recorded value cannot be pickled; pickle the finished tape")


def _extend_var() -> None:
    # On a plain array of objects, np.sin calls the method `sin` of each element.
    attributes: dict[str, Any] = {
        name: _ufunc_method(operation)
        for name, operation in _ufuncs.OPERATIONS.items()
        if isinstance(getattr(np, name, None), np.ufunc)
    }
    attributes |= {name: _array_method(name) for name in _ARRAY_METHODS}
    attributes |= dict.fromkeys(("conj", "copy", "item", "__copy__", "__deepcopy__"), _itself)
    attributes |= {
        "__array_ufunc__": _ufuncs.dispatch,
        "__array_function__": _array.dispatch_function,
        "__divmod__": lambda a, b: np.divmod(a, b),
        "__rdivmod__": lambda b, a: np.divmod(a, b),
        "__round__": lambda x, digits=None: np.round(x, digits or 0),
        "__reduce__": _refuse_pickling,
        "is_integer": lambda x: x % 1 == 0,
        "dtype": np.dtype(object),
        "flags": np.float64().flags,
        "shape": (),
        "ndim": 0,
        "size": 1,
        "real": property(_itself),
        "imag": 0.0,
        "T": property(_itself),
    }
    for name, attribute in attributes.items():
        setattr(Var, name, attribute)
    numbers.Real.register(Var)


_extend_var()
