"""Record ordinary Python and NumPy code once, then replay it with exact derivatives.

>>> import advm, numpy as np
>>> tape = advm.record(lambda x: np.sum(x**2), [1.0, 2.0])
>>> tape.gradient([3.0, 4.0])
array([6., 8.])
"""

from advm import _functions, _linalg, _order, _scalar  # noqa: F401 (they extend Array and Var)
from advm._array import Array, Mask
from advm._core import Var, __version__
from advm._errors import (
    BudgetError,
    ConversionError,
    Error,
    GuardError,
    InputError,
    InternalError,
    ModelError,
    RecordingError,
    SolverError,
    TapeFileError,
)
from advm._record import record
from advm._signature import Signature
from advm._structure import (
    Member,
    ensemble,
    external,
    find_root,
    fixed_point,
    interpolate,
    minimize,
    preaccumulate,
    register,
    repeat,
    repeat_while,
    scan,
    solve_tridiagonal,
)
from advm._tape import CheckReport, Evaluation, Tape, load
from advm._values import (
    array,
    guarded_value,
    normal,
    smooth_abs,
    smooth_max,
    smooth_step,
    stop_gradient,
    unguarded_value,
    uniform,
    zeros,
)

__all__ = [
    "Array",
    "BudgetError",
    "CheckReport",
    "ConversionError",
    "Error",
    "Evaluation",
    "GuardError",
    "InputError",
    "InternalError",
    "Mask",
    "Member",
    "ModelError",
    "RecordingError",
    "Signature",
    "SolverError",
    "Tape",
    "TapeFileError",
    "Var",
    "__version__",
    "array",
    "ensemble",
    "external",
    "find_root",
    "fixed_point",
    "guarded_value",
    "interpolate",
    "load",
    "minimize",
    "normal",
    "preaccumulate",
    "record",
    "register",
    "repeat",
    "repeat_while",
    "scan",
    "smooth_abs",
    "smooth_max",
    "smooth_step",
    "solve_tridiagonal",
    "stop_gradient",
    "unguarded_value",
    "uniform",
    "zeros",
]
