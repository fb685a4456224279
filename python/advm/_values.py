"""Making and reading recorded values, and functions that NumPy lacks.

Each also works outside a recording, on plain numbers, so one model serves both uses.
"""

from typing import Any

import numpy as np

from advm import _array, _core


def array(values: Any) -> Any:
    """A new array that can hold recorded values: `np.array(values, dtype=float)` for a model."""
    recorded = _array.copy(values)
    return recorded if _core.is_recording() else unguarded_value(recorded)


def zeros(shape: int | tuple[int, ...]) -> Any:
    """An array of zeros that recorded values can be assigned to."""
    return array(np.zeros(shape))


def _read(value: Any, guarded: bool) -> Any:
    recorded = _array.asarray(value)
    values = _core.read(recorded, guarded).reshape(recorded.shape)
    plain = values.astype(bool) if isinstance(recorded, _array.Mask) else values
    return plain if plain.ndim else plain.item()


def unguarded_value(value: Any) -> Any:
    """The plain number or array behind `value`, for logging.

    The tape does not know of this reading: what is computed from it is a constant at replay.
    """
    return _read(value, guarded=False)


def guarded_value(value: Any) -> Any:
    """The plain number or array behind `value`. A replay where it differs raises `GuardError`."""
    return _read(value, guarded=True)


def _apply(name: str, *arguments: Any) -> Any:
    result = _array.apply(name, *arguments)
    return result if _array.is_recorded(arguments) else unguarded_value(result)


def stop_gradient(x: Any) -> Any:
    """The same values, with no derivative. A replay computes them afresh."""
    return _apply("stop_gradient", x)


def uniform(seed: Any, stream: Any, draw: Any) -> Any:
    """Random numbers in (0, 1) that depend only on three whole numbers, which broadcast."""
    return _apply("uniform", seed, stream, draw)


def normal(seed: Any, stream: Any, draw: Any) -> Any:
    """Standard normal numbers that depend only on three whole numbers, which broadcast."""
    return _apply("normal", seed, stream, draw)


def smooth_step(x: Any, width: Any) -> Any:
    """The step from 0 to 1 at `x = 0`, smoothed over `width`."""
    return _apply("smooth_step", x, width)


def smooth_abs(x: Any, width: Any) -> Any:
    """`abs(x)`, with the kink smoothed over `width`."""
    return _apply("smooth_abs", x, width)


def smooth_max(a: Any, b: Any, width: Any) -> Any:
    """`max(a, b)`, with the kink smoothed over `width`."""
    return _apply("smooth_max", a, b, width)
