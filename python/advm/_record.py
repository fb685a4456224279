"""`advm.record`."""

import re
import traceback
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from advm import _array, _core, _tree
from advm._array import Objects
from advm._errors import InputError
from advm._signature import floats
from advm._sites import is_library
from advm._tape import Tape

# Advice for errors that NumPy and SciPy raise without giving `Array` a say. Each pattern is
# matched against the traceback, which has the libraries' files and the message.
_HINTS = {
    r"scipy.sparse": "for a sparse matrix A, write np.dot(A, x) for A @ x",
    r"scipy.(stats|linalg|special|optimize|integrate|interpolate)": (
        "of SciPy, the ufuncs of scipy.special can be recorded. Write ndtr for norm.cdf, "
        "np.logaddexp.reduce for logsumexp, np.linalg for scipy.linalg, advm.find_root and "
        "advm.minimize for scipy.optimize, and advm.interpolate for splines"
    ),
    r"arrays used as indices": (
        "to index a plain array with recorded values, write advm.array(a)[index]; "
        "np.where(mask, a, b) and np.interp need no guard"
    ),
    r"dtype\('O'\)|not supported for the input types|loop of ufunc": (
        "np.array and np.asarray make a plain array of objects, which few functions take; use "
        "advm.array([...]) and np.asanyarray. A function that advm lacks can be given to "
        "advm.register"
    ),
}


def record(
    function: Callable[..., Any],
    x0: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    schedule: Literal["fast", "compact"] = "fast",
) -> Tape:
    """Runs `function` once at `x0`, and returns the tape of what it computed.

    Args:
        function: Ordinary Python or NumPy code. It returns a number, an array, a sequence of
            these (joined into one vector), or a dict of named outputs.
        x0: A number or an array, which is passed as the first argument; or a dict of them,
            which are passed by name.
        parameters: Numbers or arrays that can change at replay and get no derivative. They are
            passed by name.
        schedule: `"compact"` gives up speed of replay for the least memory.

    >>> tape = record(lambda x, k: np.sum(np.maximum(x - k, 0)), [1, 2], parameters={"k": 1.5})
    >>> tape.gradient([1, 2]), tape.gradient([1, 2], parameters={"k": 0.5})
    (array([0., 1.]), array([1., 1.]))
    """
    by_name = isinstance(x0, Mapping)
    inputs = x0 if by_name else {"x": x0}
    if shared := inputs.keys() & (parameters or {}).keys():
        raise InputError(f"{shared.pop()!r} names both an input and a parameter")
    declared = _declare(inputs), _declare(parameters or {})

    def body(*arrays: Objects) -> list[tuple[str, tuple[int, ...], Objects]]:
        ports = zip(declared[0] + declared[1], arrays, strict=True)
        named = {name: _array.shaped(array, shape) for (name, shape, _), array in ports}
        result = function(**named) if by_name else function(named.pop("x"), **named)
        outputs = result if isinstance(result, Mapping) else {"y": result}
        return [_output(name, value) for name, value in outputs.items()]

    try:
        return Tape(_core.record(body, *declared, schedule))
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        _advise(error)
        raise


def _advise(error: Exception) -> None:
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)]
    evidence = "\n".join([*filter(is_library, files), str(error)])
    for symptom, hint in _HINTS.items():
        if re.search(symptom, evidence):
            error.add_note(f"advm: {hint}.")
            return


def _declare(values: Mapping[str, Any]) -> list[tuple[str, tuple[int, ...], list[float]]]:
    arrays = {name: floats(value) for name, value in values.items()}
    return [(name, array.shape, array.ravel().tolist()) for name, array in arrays.items()]


def _output(name: str, value: Any) -> tuple[str, tuple[int, ...], Objects]:
    elements, _ = _tree.flatten(value)
    try:
        shape = np.shape(value)
    except ValueError:
        shape = elements.shape
    return name, shape if np.prod(shape) == elements.size else elements.shape, elements
