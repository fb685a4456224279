"""NumPy's products and `numpy.linalg`, on the recorder's matrix instructions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from advm import _core
from advm._array import Array, Floats, Mask, apply, asarray, copy, flat, implements, shaped
from advm._ufuncs import COMPOSITES, store

#: With fewer nonzeros than this, a plain matrix is cheaper entry by entry than as an instruction.
_SPARSE_SHARE = 0.1


def _stacked(function: Callable[..., Any], core: tuple[int, ...], *arrays: Array) -> Any:
    """Applies a function of matrices, whose result has the shape `core`, over leading axes."""
    leading = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    if not leading:
        return function(*arrays)
    spread = [np.broadcast_to(array, leading + array.shape[-2:]) for array in arrays]
    result = copy(np.zeros(leading + core))
    for index in np.ndindex(leading):
        result[index] = function(*(array[index] for array in spread))
    return result


def _product(a: Array, b: Array) -> Any:
    (m, k), n = a.shape, b.shape[1]
    product = shaped(_core.matmul(flat(a), flat(b), (m, k, n)), (m, n))
    return product != 0 if isinstance(a, Mask) and isinstance(b, Mask) else product


def _is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is a SciPy sparse matrix, or a plain one that is nearly all zeros."""
    if type(matrix) is np.ndarray and matrix.ndim == 2 and matrix.dtype.kind in "iuf":
        return bool(np.count_nonzero(matrix) < _SPARSE_SHARE * matrix.size)
    return hasattr(matrix, "tocsr")


def _compressed_rows(matrix: Any) -> tuple[list[int], list[int], Floats]:
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        starts, entries = np.searchsorted(rows, np.arange(len(matrix) + 1)), matrix[rows, columns]
    else:
        csr = matrix.tocsr()
        starts, columns, entries = csr.indptr, csr.indices, csr.data
    return starts.tolist(), columns.tolist(), entries.astype(np.float64, casting="same_kind")


def _is_vector_or_matrix(value: Any) -> bool:
    return np.ndim(value) in (1, 2) and 0 not in np.shape(value)


def _sparse_product(matrix: Any, dense: Array) -> Any:
    if matrix.ndim != 2 or matrix.shape[1] != len(dense):
        raise ValueError(f"shapes {matrix.shape} and {dense.shape} do not fit a product")
    rows = _compressed_rows(matrix)
    columns = [dense] if dense.ndim == 1 else dense.T
    products = [_core.sparse_matvec(*rows, flat(column)) for column in columns]
    return shaped(np.stack(products, axis=-1), matrix.shape[:1] + dense.shape[1:])


@implements(np.linalg.matmul)
def _matmul(a: Any, b: Any) -> Any:
    if _is_sparse(a) and _is_vector_or_matrix(b):
        return _sparse_product(a, asarray(b))
    if _is_sparse(b) and _is_vector_or_matrix(a):
        return _sparse_product(b.T, asarray(a).T).T
    a, b = asarray(a), asarray(b)
    if a.ndim == 0 or b.ndim == 0 or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a product")
    left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    result = _stacked(_product, (left.shape[-2], right.shape[-1]), left, right)
    rows = a.shape[-2:-1] if a.ndim > 1 else ()
    shape = result.shape[:-2] + rows + (b.shape[-1:] if b.ndim > 1 else ())
    return shaped(flat(result), shape, type(result))


def _vecdot(a: Any, b: Any, axis: int = -1) -> Any:
    products = np.multiply(*(np.moveaxis(asarray(each), axis, -1) for each in (a, b)))
    return (np.any if isinstance(products, Mask) else np.sum)(products, axis=-1)


COMPOSITES["matmul"] = _matmul
COMPOSITES["vecdot"] = _vecdot
COMPOSITES["matvec"] = lambda a, b: _matmul(a, asarray(b)[..., None])[..., 0]
COMPOSITES["vecmat"] = lambda a, b: _matmul(asarray(a)[..., None, :], b)[..., 0, :]


@implements(np.dot)
def _dot(a: Any, b: Any, out: Any = None) -> Any:
    if _is_vector_or_matrix(a) and _is_vector_or_matrix(b):
        return store(_matmul(a, b), out)
    a, b = asarray(a), asarray(b)
    if a.ndim == 0 or b.ndim == 0:
        return store(a * b, out)
    columns = b if b.ndim == 1 else np.moveaxis(b, -2, 0)
    left = a.reshape(math.prod(a.shape[:-1]), a.shape[-1])
    result = _matmul(left, columns.reshape(len(columns), math.prod(columns.shape[1:])))
    return store(shaped(flat(result), a.shape[:-1] + columns.shape[1:], type(result)), out)


@implements(np.vdot)
def _vdot(a: Any, b: Any) -> Any:
    return _matmul(asarray(a).ravel(), asarray(b).ravel())


@implements(np.inner)
def _inner(a: Any, b: Any) -> Any:
    b = asarray(b)
    return _dot(a, np.swapaxes(b, -1, -2) if b.ndim > 1 else b)


@implements(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    # NumPy's code ends in `dot`, which comes back here only if its arguments are `Array`s.
    a, b = asarray(a), asarray(b)
    left, right = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    count = np.size(left)
    a, b = np.moveaxis(a, left, range(-count, 0)), np.moveaxis(b, right, range(count))
    outer, inner = a.shape[: a.ndim - count], a.shape[a.ndim - count :]
    if inner != b.shape[:count]:
        raise ValueError(f"the summed axes have the lengths {inner} and {b.shape[:count]}")
    size, rest = math.prod(inner), b.shape[count:]
    result = _matmul(a.reshape(math.prod(outer), size), b.reshape(size, math.prod(rest)))
    return shaped(flat(result), outer + rest, type(result))


@implements(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Any:
    groups = (asarray(each) for each in (m, y) if each is not None)
    rows = np.vstack([group if rowvar else group.T for group in groups])
    centred = rows - rows.mean(axis=1, keepdims=True)
    freedom = rows.shape[1] - (int(not bias) if ddof is None else ddof)
    return np.squeeze(centred @ centred.T / max(freedom, 0))


@implements(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    covariance = np.atleast_2d(_cov(x, y, rowvar))
    spread = np.sqrt(np.diag(covariance))
    return np.squeeze(covariance / spread[:, None] / spread)


def _square(a: Any) -> Array:
    matrix = asarray(a)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise np.linalg.LinAlgError(f"expected square matrices, not the shape {matrix.shape}")
    return matrix


def _solve_columns(matrix: Array, columns: Array) -> Any:
    solutions = [_core.solve(flat(matrix), flat(column)) for column in columns.T]
    return shaped(np.stack(solutions, axis=-1), columns.shape)


@implements(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    a, b = _square(a), asarray(b)
    columns = b[:, None] if b.ndim == 1 else b
    if b.ndim == 0 or columns.shape[-2] != a.shape[-1]:
        raise ValueError(f"a matrix of shape {a.shape} does not fit a right side of {b.shape}")
    solution = _stacked(_solve_columns, columns.shape[-2:], a, columns)
    return solution[..., 0] if b.ndim == 1 else solution


@implements(np.linalg.inv)
def _inv(a: Any) -> Any:
    return _solve(a, np.eye(_square(a).shape[-1]))


def _largest_first(rows: Any, sizes: Any, sign: Any) -> Any:
    """Exchanges rows, without guards, until the largest is first. Returns the sign."""
    best = sizes[..., :1]
    for row in range(1, rows.shape[-2]):
        top, other, size = rows[..., 0, :], rows[..., row, :], sizes[..., row : row + 1]
        swap = size > best
        top[...], other[...] = np.where(swap, other, top), np.where(swap, top, other)
        best, sign = np.where(swap, size, best), np.where(swap[..., 0], -sign, sign)
    return sign


def _eliminate(a: Any, sign: Any, *, whole: bool) -> tuple[Any, Any, Any]:
    """One step of elimination: the sign of the exchanges so far, the pivot, and what is left.

    The pivot is the largest entry of the first column, or of the `whole` matrix.
    """
    a = copy(a)
    if whole:
        sign = _largest_first(
            np.swapaxes(a, -1, -2), np.maximum.accumulate(abs(a), axis=-2)[..., -1, :], sign
        )
    sign = _largest_first(a, abs(a[..., 0]), sign)
    # Below a pivot of zero there is nothing to eliminate.
    multipliers = a[..., 1:, :1] / np.where(a[..., :1, :1] == 0, 1.0, a[..., :1, :1])
    return sign, a[..., 0, 0], a[..., 1:, 1:] - multipliers * a[..., :1, 1:]


@implements(np.linalg.det)
def _det(a: Any) -> Any:
    # With complete pivoting the small pivots come last, and the last two are never divided by. So
    # the cofactors and the second derivatives hold however near to singular the matrix is.
    a, sign, product = _square(a), 1.0, 1.0
    if a.shape[-1] < 2:
        return np.prod(a, axis=(-2, -1))
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    while a.shape[-1] > 3:
        sign, pivot, a = _eliminate(a, sign, whole=True)
        product = product * pivot
    turn, pivot, rest = _eliminate(a, 1.0, whole=True)
    by_cofactors = np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), axis=-1)
    return sign * product * np.where(pivot == 0, by_cofactors, turn * pivot * _det(rest))


@implements(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    a = _square(a)
    sign, logarithm = np.ones(a.shape[:-2]), np.zeros(a.shape[:-2])
    while a.shape[-1]:
        sign, pivot, a = _eliminate(a, sign, whole=False)
        sign, logarithm = sign * np.sign(pivot), logarithm + np.log(abs(pivot))
    return type(np.linalg.slogdet(np.eye(1)))(sign + 0.0, logarithm)


@implements(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    if upper:
        return np.swapaxes(_cholesky(np.swapaxes(a, -1, -2)), -1, -2)
    a = _square(a)
    factor = np.zeros_like(a)
    for j in range(a.shape[-1]):
        column = a[..., j:, j] - np.sum(factor[..., j:, :j] * factor[..., j : j + 1, :j], axis=-1)
        if not np.all(column[..., 0] > 0):
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        factor[..., j:, j] = column / np.sqrt(column[..., :1])
    return factor


@implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = asarray(x)
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.ravel(axis).tolist())
    if ord is None or (len(axes), ord) in ((1, 2), (2, "fro")):
        return apply("root_of_squares", np.sum(np.square(x), axis=axes, keepdims=keepdims))
    extreme = np.min if ord in (-1, -np.inf) else np.max
    if len(axes) == 2 and ord in (1, -1, np.inf, -np.inf):
        sums = np.sum(abs(x), axis=axes[ord in (np.inf, -np.inf)], keepdims=True)
        return extreme(sums, axis=axes, keepdims=keepdims)
    if len(axes) != 1 or isinstance(ord, str):
        raise TypeError(f"advm cannot record the norm of order {ord} over {len(axes)} axes")
    if ord in (np.inf, -np.inf):
        return extreme(abs(x), axis=axes, keepdims=keepdims)
    if ord == 0:
        return np.count_nonzero(x, axis=axes, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axes, keepdims=keepdims) ** (1 / ord)
