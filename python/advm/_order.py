"""Sorting and order statistics, without guards."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import NDArray

from advm._array import asarray, copy, implements, numpy_version


def _merge_exchanges(length: int) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """The rounds of Batcher's sorting network, each a set of disjoint pairs of positions."""
    top = 1 << max((length - 1).bit_length() - 1, 0)
    bit = top
    while bit:
        span, wanted, distance = top, 0, bit
        while distance:
            low = np.flatnonzero(np.arange(length - distance) & bit == wanted)
            yield low, low + distance
            distance, span, wanted = span - bit, span // 2, bit
        bit //= 2


@implements(np.sort)
def _sort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    """A sorting network compares the same positions at every point, so it needs no guard."""
    a, axis = (np.ravel(a), 0) if axis is None else (a, normalize_axis_index(axis, np.ndim(a)))
    rows = np.moveaxis(copy(a), axis, -1)
    for low, high in _merge_exchanges(rows.shape[-1]):
        first, second = rows[..., low], rows[..., high]
        swap = (first > second) | np.isnan(first)
        smaller, larger = np.where(swap, second, first), np.where(swap, first, second)
        rows[..., low], rows[..., high] = smaller, larger
    return np.moveaxis(rows, -1, axis)


def _unless_nan(result: Any, a: Any, axis: Any, keepdims: bool) -> Any:
    """NumPy's order statistics do not look for NaN in an array of objects."""
    return np.where(np.any(np.isnan(a), axis=axis, keepdims=keepdims), np.nan, result)


@implements(np.median)
def _median(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _unless_nan(numpy_version(np.median, a, axis, keepdims=keepdims), a, axis, keepdims)


@implements(np.quantile)
def _quantile(
    a: Any, q: Any, axis: Any = None, *, method: str = "linear", keepdims: bool = False
) -> Any:
    levels = np.atleast_1d(np.asarray(q, float))
    result = numpy_version(np.quantile, a, levels, axis, method=method, keepdims=keepdims)
    return _unless_nan(result if np.ndim(q) else result[0], a, axis, keepdims)


@implements(np.percentile)
def _percentile(a: Any, q: Any, *args: Any, **kwargs: Any) -> Any:
    return _quantile(a, np.divide(q, 100), *args, **kwargs)


@implements(np.nanquantile)
def _nanquantile(
    a: Any, q: Any, axis: Any = None, *, method: str = "linear", keepdims: bool = False
) -> Any:
    if method != "linear":
        raise TypeError(
            f"advm records nanquantile and nanpercentile by the linear method, not {method}"
        )
    a, levels = asarray(a), np.asarray(q, float)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError("quantiles must lie between 0 and 1")
    axes = tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)
    rows = np.moveaxis(a, axes, range(-len(axes), 0))
    rows = _sort(rows.reshape(*rows.shape[: a.ndim - len(axes)], -1))
    # Sorting puts NaN last, and the others are weighed by their nearness to the place wanted.
    count = np.sum(~np.isnan(rows), axis=-1, keepdims=True)
    weights = 1 - abs(np.multiply.outer(levels, count - 1) - np.arange(rows.shape[-1]))
    total = np.sum(np.where(weights > 0, weights * rows, 0.0), axis=-1)
    result = np.where(count[..., 0] > 0, total, np.nan)
    return (
        np.expand_dims(result, tuple(levels.ndim + each for each in axes)) if keepdims else result
    )


@implements(np.nanpercentile)
def _nanpercentile(a: Any, q: Any, *args: Any, **kwargs: Any) -> Any:
    return _nanquantile(a, np.divide(q, 100), *args, **kwargs)


@implements(np.nanmedian)
def _nanmedian(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _nanquantile(a, 0.5, axis, keepdims=keepdims)
