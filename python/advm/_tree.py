"""Scalars, arrays, and tuples and dicts of them, as the flat vectors that bodies exchange."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from advm import _array
from advm._array import Objects
from advm._errors import InputError


@dataclass(frozen=True)
class _Leaf:
    shape: tuple[int, ...]
    is_condition: bool

    def __repr__(self) -> str:
        kind = "condition" if self.is_condition else "number"
        return f"{kind}s{list(self.shape)}" if self.shape else kind


def flatten(value: Any) -> tuple[Objects, Any]:
    """The elements of `value`, and its layout. A list counts as an array if it can be one."""
    parts: list[Objects] = [np.empty(0, object)]

    def visit(node: Any) -> Any:
        if node is None:
            raise InputError("expected numbers, found None; does the function lack a return?")
        if isinstance(node, Mapping):
            return {key: visit(child) for key, child in node.items()}
        if isinstance(node, tuple) or (isinstance(node, list) and _is_ragged(node)):
            return _like(node, [visit(child) for child in node])
        leaf = _array.asarray(node)
        parts.append(_array.flat(leaf))
        return _Leaf(leaf.shape, isinstance(leaf, _array.Mask))

    layout = visit(value)
    return np.concatenate(parts), layout


def flatten_like(value: Any, layout: Any, what: str) -> Objects:
    """The elements of `value`, which must have the given layout."""
    elements, found = flatten(_conform(value, layout))
    if found != layout:
        raise InputError(f"{what} must have the layout {layout}, not {found}")
    return elements


def _conform(value: Any, layout: Any) -> Any:
    """Forgives what does not change the meaning: the order of keys, and lists for tuples."""
    if isinstance(layout, dict) and isinstance(value, Mapping) and value.keys() == layout.keys():
        return {key: _conform(value[key], child) for key, child in layout.items()}
    if isinstance(layout, tuple):
        if isinstance(value, list | tuple) and len(value) == len(layout):
            return tuple(map(_conform, value, layout))
    elif isinstance(layout, _Leaf) and value is not None and not isinstance(value, Mapping):
        if isinstance(value, list | tuple) and _is_ragged(value):
            return value
        return value if layout.is_condition else _array.apply("positive", value)
    return value


def unflatten(elements: Objects, layout: Any, leading: tuple[int, ...] = ()) -> Any:
    """The inverse of `flatten`; with `leading` axes, for that many vectors one after another."""
    rows = elements.reshape(*leading, sum(math.prod(leaf.shape) for leaf in _leaves(layout)))
    start = 0

    def visit(node: Any) -> Any:
        nonlocal start
        if isinstance(node, dict):
            return {key: visit(child) for key, child in node.items()}
        if isinstance(node, tuple):
            return _like(node, [visit(child) for child in node])
        first, start = start, start + math.prod(node.shape)
        leaf = _array.shaped(rows[..., first:start].flatten(), leading + node.shape)
        return leaf != 0 if node.is_condition else leaf

    return visit(layout)


def _leaves(layout: Any) -> Iterator[_Leaf]:
    if isinstance(layout, _Leaf):
        yield layout
    else:
        for child in layout.values() if isinstance(layout, dict) else layout:
            yield from _leaves(child)


def _like(sequence: Any, children: list[Any]) -> tuple[Any, ...]:
    named = hasattr(sequence, "_make")
    return sequence._make(children) if named else tuple(children)


def _is_ragged(items: list[Any] | tuple[Any, ...]) -> bool:
    try:
        return any(isinstance(item, Mapping) for item in items) or not np.shape(items)
    except ValueError:
        return True


def map_leaves(function: Any, value: Any) -> Any:
    """Applies `function` to each scalar and array in a result of `unflatten`."""
    if isinstance(value, dict):
        return {key: map_leaves(function, child) for key, child in value.items()}
    if isinstance(value, tuple):
        return _like(value, [map_leaves(function, child) for child in value])
    return None if value is None else function(value)


def as_numbers(layout: Any) -> Any:
    """The same layout, with numbers where it had conditions."""
    return map_leaves(lambda leaf: _Leaf(leaf.shape, is_condition=False), layout)


class Rows:
    """Arrays with a row for each step, as one table of plain numbers and one of recorded values."""

    def __init__(self, arrays: Any, count: int | None) -> None:
        self._arrays = None if arrays is None else map_leaves(self._as_array, arrays)
        leaves: list[Any] = []
        if arrays is not None:
            map_leaves(leaves.append, self._arrays)
        shapes = [leaf.shape for leaf in leaves]
        counts = {shape[:1] for shape in shapes} | (set() if count is None else {(count,)})
        if len(counts) != 1 or () in counts:
            given = "no length" if count is None else f"the length {count}"
            raise InputError(f"expected one number of steps, not {given} and the shapes {shapes}")
        self.count: int = counts.pop()[0]

        def table(dtype: type) -> Any:
            own = [leaf for leaf in leaves if (leaf.dtype == object) == (dtype is object)]
            parts = [np.asarray(a).reshape(self.count, math.prod(a.shape[1:])) for a in own]
            return np.hstack([np.empty((self.count, 0), dtype), *parts])

        self.data, self.values = table(float).astype(float), table(object)

    @staticmethod
    def _as_array(leaf: Any) -> Any:
        is_plain = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"
        return leaf if is_plain and type(leaf) is np.ndarray else _array.asarray(leaf)

    def of_step(self, data: Objects, values: Objects) -> Any:
        """Cuts one row of each table into the shape of the arrays."""
        rest = {False: data, True: values}

        def row(leaf: Any) -> Any:
            is_recorded = leaf.dtype == object
            own, rest[is_recorded] = np.split(rest[is_recorded], [math.prod(leaf.shape[1:])])
            is_condition = leaf.dtype == bool or isinstance(leaf, _array.Mask)
            return unflatten(own, _Leaf(leaf.shape[1:], is_condition))

        return None if self._arrays is None else map_leaves(row, self._arrays)
