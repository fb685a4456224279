"""NumPy functions whose own code would refuse recorded values, or guard them needlessly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from advm._array import (
    Mask,
    apply,
    asarray,
    copy,
    guarded_key,
    implements,
    is_recorded,
    numpy_version,
)
from advm._structure import interpolate
from advm._ufuncs import store
from advm._values import unguarded_value


@implements(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(asarray(condition).astype(bool))
    return apply("where", condition, *choices)


@implements(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = apply("where", condition, choice, default)
    return default


def _is_elementwise(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether `function` gives some numbers the same alone as beside others."""
    sample = np.ravel(unguarded_value(x))[:3]
    try:
        alone = [np.broadcast_to(unguarded_value(function(copy([each]))), 1)[0] for each in sample]
        for beside in ([1e300, 0.75], [-1e300], [np.nan]):
            crowd = copy([*beside, *sample, *beside])
            found = np.broadcast_to(unguarded_value(function(crowd)), len(crowd))
            if not np.array_equal(found[len(beside) : -len(beside)], alone, equal_nan=True):
                return False
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return False
    return True


@implements(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    x = asarray(x)
    conditions = [condlist] if np.ndim(condlist) == x.ndim else list(condlist)
    conditions = [np.broadcast_to(apply("truth", each), x.shape, subok=True) for each in conditions]
    if len(funclist) == len(conditions) + 1:
        conditions.append(
            apply("logical_not", _select(conditions, [True] * len(conditions), False))
        )
    if len(funclist) != len(conditions):
        raise ValueError(f"{len(funclist)} functions do not fit {len(conditions)} conditions")
    result = np.zeros_like(x, float)
    for condition, piece in zip(conditions, funclist, strict=True):
        function = partial(_call, piece, args, kwargs)
        if not callable(piece) or _is_elementwise(function, x):
            result[...] = np.where(condition, function(x), result)
        # It must see just its own elements, so which those are is guarded.
        elif (own := asarray(condition).astype(bool)).any():
            result[own] = function(x[own])
    return result[()]


def _call(piece: Any, args: Any, kwargs: Any, x: Any) -> Any:
    return piece(x, *args, **kwargs) if callable(piece) else piece


@implements(np.copyto)
def _copyto(dst: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    if is_recorded(dst) or is_recorded(src) or dst.dtype != bool:
        dst[...] = src if where is True else apply("where", where, src, dst)
    else:
        np.copyto(dst, src, casting or "same_kind", asarray(where).astype(bool))


@implements(np.putmask)
def _putmask(a: Any, mask: Any, values: Any) -> None:
    _copyto(a, np.resize(values, a.shape), where=np.reshape(mask, a.shape))


@implements(np.full_like)
def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, *_layout: Any, shape: Any = None, **_options: Any
) -> Any:
    shape = np.shape(a) if shape is None else shape
    kind = np.dtype((bool if isinstance(a, Mask) else float) if dtype is None else dtype).kind
    if kind not in "bfO":
        return np.full(shape, fill_value, dtype)
    return copy(np.broadcast_to(apply("truth" if kind == "b" else "positive", fill_value), shape))


@implements(np.zeros_like, np.empty_like)
def _zeros_like(a: Any, *args: Any, **kwargs: Any) -> Any:
    return _full_like(a, 0.0, *args, **kwargs)


@implements(np.ones_like)
def _ones_like(a: Any, *args: Any, **kwargs: Any) -> Any:
    return _full_like(a, 1.0, *args, **kwargs)


@implements(np.round, np.around)
def _round(a: Any, decimals: int = 0, out: Any = None) -> Any:
    scale = 10.0 ** abs(decimals)
    return store(np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale, out)


@implements(np.count_nonzero)
def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(apply("truth", a), axis=axis, keepdims=keepdims)


@implements(np.diff)
def _diff(a: Any, n: int = 1, *args: Any, **kwargs: Any) -> Any:
    differences = numpy_version(np.diff, a, n, *args, **kwargs)
    return differences % 2 != 0 if isinstance(a, Mask) else differences


@implements(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = asarray(a), asarray(b)
    close = ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)
    return close | (np.isnan(a) & np.isnan(b)) if equal_nan else close


@implements(np.allclose)
def _allclose(*args: Any, **kwargs: Any) -> Any:
    return np.all(_isclose(*args, **kwargs))


@implements(np.ix_)
def _ix(*indices: Any) -> Any:
    return np.ix_(*guarded_key(indices))


@implements(np.nan_to_num)
def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(np.float64).max
    limits = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    result = _select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *limits], x)
    return result if copy or np.ndim(x) == 0 else store(result, x)


def _skip_nan(function: Callable[..., Any], plain: Callable[..., Any], neutral: float) -> None:
    @implements(function)
    def implementation(a: Any, *args: Any, **kwargs: Any) -> Any:
        return plain(np.where(np.isnan(a), neutral, a), *args, **kwargs)


_skip_nan(np.nansum, np.sum, 0.0)
_skip_nan(np.nancumsum, np.cumsum, 0.0)
_skip_nan(np.nanprod, np.prod, 1.0)
_skip_nan(np.nancumprod, np.cumprod, 1.0)
implements(np.nanmax)(lambda a, axis=None, **kwargs: np.fmax.reduce(a, axis, **kwargs))
implements(np.nanmin)(lambda a, axis=None, **kwargs: np.fmin.reduce(a, axis, **kwargs))


@implements(np.nanmean)
def _nanmean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    count = np.sum(~np.isnan(a), axis=axis, keepdims=keepdims)
    return np.nansum(a, axis=axis, keepdims=keepdims) / count


@implements(np.nanvar)
def _nanvar(a: Any, axis: Any = None, *, ddof: Any = 0, keepdims: bool = False) -> Any:
    squares = np.square(a - _nanmean(a, axis, keepdims=True))
    count = np.sum(~np.isnan(a), axis=axis, keepdims=keepdims)
    total = np.sum(squares, axis=axis, keepdims=keepdims, where=~np.isnan(a))
    return np.where(count > ddof, total / (count - ddof), np.nan)


implements(np.nanstd)(lambda *args, **kwargs: np.sqrt(_nanvar(*args, **kwargs)))


@implements(np.sinc)
def _sinc(x: Any) -> Any:
    # The quotient's derivatives cancel near zero, where the series is exact to rounding.
    angle = np.pi * x
    series = 1.0
    for order in (15, 13, 11, 9, 7, 5, 3):
        series = 1 - series * angle**2 / (order * (order - 1))
    return np.where(abs(angle) < 0.5, series, np.sin(angle) / angle)


@implements(np.linspace)
def _linspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, retstep: bool = False
) -> Any:
    start, stop = np.broadcast_arrays(asarray(start), asarray(stop))
    step = (stop - start) / max(num - 1 if endpoint else num, 1)
    points = np.multiply.outer(np.arange(num), step) + start
    if endpoint and num > 1:
        points[-1] = stop
    return (points, step) if retstep else points


@implements(np.logspace)
def _logspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True, base: Any = 10) -> Any:
    return base ** _linspace(start, stop, num, endpoint)


@implements(np.geomspace)
def _geomspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start * np.exp(_linspace(0.0, np.log(stop / start), num, endpoint))


@implements(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    f = asarray(f)
    axes = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    spacings = spacings * len(axes) if len(spacings) == 1 else spacings or (1.0,) * len(axes)
    slopes = [_slope(f, *each, edge_order) for each in zip(spacings, axes, strict=True)]
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


def _slope(f: Any, spacing: Any, axis: int, edge_order: Any) -> Any:
    if is_recorded(spacing):
        if np.ndim(spacing):
            raise TypeError("np.gradient cannot take recorded coordinates; use np.diff")
        return _slope(f, 1.0, axis, edge_order) / spacing
    # A stencil spans three neighbours, so NumPy's result on three combs gives all its weights.
    length = f.shape[axis]
    index = np.arange(length)
    first = np.clip(index - 1, 0, max(length - 3, 0))
    f = np.moveaxis(f, axis, -1)
    total: Any = 0.0
    for tooth in range(min(3, length)):
        weights = np.gradient(1.0 * (index % 3 == tooth), spacing, edge_order=edge_order)
        total = total + np.where(weights == 0, 0.0, weights * f[..., first + (tooth - first) % 3])
    return np.moveaxis(total, -1, axis)


@implements(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    bins = asarray(x).astype(int) if is_recorded(x) else x
    counts = np.bincount(bins, minlength=minlength)
    if weights is None:
        return counts
    totals = copy(np.zeros(len(counts)))
    np.add.at(totals, bins, weights)
    return totals


def _line(x: Any, knots: Any, values: Any) -> Any:
    """As in NumPy, a knot keeps its value beside a bad one, and infinity holds up to the next."""
    slope = np.diff(values)[0] / np.diff(knots)[0]
    forward, backward = (values[end] + slope * (x - knots[end]) for end in (0, 1))
    beside = np.where((values[0] == values[1]) & ~np.isnan(x), values[0], backward)
    return np.where(np.isnan(forward), np.where(x == knots[0], values[0], beside), forward)


@implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, fp = asarray(x), asarray(fp)
    xp = asarray(xp) if is_recorded(xp) else np.asarray(xp, float)
    if xp.ndim != 1 or xp.shape != fp.shape:
        raise ValueError("xp and fp must be vectors of the same length")
    if not is_recorded(xp) and len(xp) > 1 and np.all(np.diff(xp) > 0):
        inside = interpolate(x, xp, fp)
    else:
        lines = [_line(x, xp[i : i + 2], fp[i : i + 2]) for i in range(len(xp) - 1)]
        inside = _select([~(x >= knot) for knot in xp[1:]], lines, fp[-1])
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return _select([x < xp[0], x > xp[-1]], ends, inside)
