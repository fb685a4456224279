"""The names and shapes of a tape's vectors, and the forms in which users may give them."""

import math
from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from advm import _core
from advm._array import Floats, real_array
from advm._errors import InputError

_FLOAT = np.dtype(np.float64)


def floats(value: Any) -> Floats:
    """`value` as an array of float64. Complex numbers, text and `None` are refused."""
    array = real_array(value)
    if array.dtype == object:
        if any(isinstance(element, str | bytes) for element in array.flat):
            raise TypeError("advm takes real numbers, not text")
        return np.array([float(element) for element in array.flat]).reshape(array.shape)
    floats = np.asarray(array, np.float64)
    return floats if floats.flags.aligned else floats.copy()


class Signature:
    """The inputs, the parameters or the outputs of a tape: named arrays, laid end to end.

    Attributes:
        shapes: The shape of each name, in order.
        values: The flat vector at the recording.
    """

    def __init__(self, tape: _core.Tape, which: str) -> None:
        ports, self.values = tape.ports(which)
        self.values.flags.writeable = False
        self.shapes = {name: tuple(shape) for name, shape in ports}
        self._tape, self._which = tape, which
        #: The natural shape of the whole: that of the only port, or else flat.
        self._shape = next(iter(self.shapes.values())) if len(ports) == 1 else self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Signature({self.shapes})"

    @property
    def labels(self) -> list[str]:
        """A label for each element, such as `spot` or `curve[2]`."""
        return self._tape.labels(self._which)

    def split(self, vector: Any) -> dict[str, Any]:
        """A flat vector, or a batch of them, as a dict of arrays by name."""
        rows = self._rows(vector, "the vector")
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            end = start + math.prod(shape)
            parts[name] = rows[..., start:end].reshape(rows.shape[:-1] + shape)[()]
            start = end
        return parts

    def _is_plain(self, value: Any) -> TypeGuard[Floats]:
        """Whether the native module can take `value` as it is."""
        is_floats = type(value) is np.ndarray and value.dtype is _FLOAT
        return is_floats and value.shape == self.values.shape and value.flags.aligned

    def _rows(self, value: Any, what: str, rest: float | None = None) -> Floats:
        """One flat vector, or a matrix of one a row.

        What a dict leaves out is `rest`, or by default as recorded.
        """
        if self._is_plain(value):
            return value
        if isinstance(value, Mapping):
            return self._named_rows(
                value, self.values if rest is None else np.full(len(self), rest)
            )
        array, length = floats(value), len(self)
        if array.shape in (self._shape, (length,)) or (array.ndim == 0 and length == 1):
            return array.reshape(length)
        if array.ndim > 1 and array.shape[1:] in (self._shape, (length,)):
            return array.reshape(len(array), length)
        raise InputError(
            f"{what} has the shape {array.shape}, but the tape has {length} {self._which}: "
            f"give the shape ({length},) for one point, or (points, {length}) for a batch"
        )

    def _named_rows(self, values: Mapping[str, Any], rest: Floats) -> Floats:
        rows = rest.copy()
        for name, value in values.items():
            span = self._tape.find(self._which, name)
            if span is None:
                known = ", ".join(list(self.shapes)[:20]) or "none"
                raise InputError(f"{name!r} is not among the tape's {self._which} ({known})")
            array, shape = floats(value), self.shapes.get(name, ())
            if array.ndim == 0 or array.shape == shape:
                rows[..., slice(*span)] = array.ravel()
            elif array.shape[1:] == shape and (rows.ndim == 1 or len(rows) == len(array)):
                rows = np.tile(rows, (len(array), 1)) if rows.ndim == 1 else rows
                rows[:, slice(*span)] = array.reshape(len(array), span[1] - span[0])
            else:
                raise InputError(
                    f"{name!r} has the shape {array.shape}: give the shape {shape}, "
                    "or one such for each point of the batch"
                )
        return rows

    def _shaped_like(self, given: Any, rows: Floats) -> Floats:
        """`rows` in the shape of a matrix input, if that is how the point was `given`."""
        shape = rows.shape[:-1] + self._shape
        is_matrix = len(self._shape) > 1 and np.shape(given) in (shape, self._shape)
        return rows.reshape(shape) if is_matrix else rows
