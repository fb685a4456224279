"""Ordinary NumPy code gives NumPy's results, at a point other than the recording's."""

import copy
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import advm

from oracle import assert_follows_numpy, plain

RANDOM = np.random.default_rng(1)
HERE, THERE = RANDOM.uniform(0.1, 0.9, (2, 12))
CONSTANTS = RANDOM.normal(size=(12, 12))
SPARSE = scipy.sparse.diags_array([1.0, -2.0, 3.0], offsets=[-1, 0, 2], shape=(12, 12))
GRID = np.linspace(0, 1, 12) ** 2


def scope(x):
    """The names that the expressions below may use."""
    square = x[:9].reshape(3, 3) + 2 * np.eye(3)
    names = {"x": x, "a": x[0], "b": x[1], "m": x.reshape(3, 4), "s": square}
    constants = {"C": CONSTANTS, "SPARSE": SPARSE, "GRID": GRID}
    modules = {"np": np, "special": scipy.special, "math": math, "copy": copy, "advm": advm}
    return names | constants | modules


def cases(name):
    lines = (Path(__file__).parent / "cases" / f"{name}.txt").read_text().splitlines()
    return [line for line in lines if not line.startswith("#")]


def evaluate(source):
    def function(x):
        names = scope(x)
        *statements, result = source.split("; ")
        exec("\n".join(statements), names)
        return eval(f"({result},)", names)

    return function


UNARY = """
sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh exp exp2 expm1 log log2 log10 log1p
sqrt cbrt square reciprocal abs fabs negative positive degrees radians deg2rad rad2deg rint trunc
""".split()
SPECIAL = "erf erfc erfinv ndtr log_ndtr ndtri gammaln gamma expit logit log_expit entr".split()


@pytest.mark.parametrize("source", cases("without_guards"))
def test_array_code_holds_at_any_point(source):
    tape = assert_follows_numpy(evaluate(source), HERE, THERE)
    assert tape.inspect()["guards"] == 0


@pytest.mark.parametrize("source", cases("with_guards"))
def test_code_that_decides_holds_nearby_and_fails_elsewhere(source):
    function = evaluate(source)
    tape = assert_follows_numpy(function, HERE, HERE + 1e-4 * THERE)
    with pytest.raises(advm.GuardError):
        tape.primal(THERE if "cholesky" not in source else THERE - 3 * (np.arange(12) == 0))


@pytest.mark.parametrize(
    "function",
    [getattr(np, name) for name in UNARY] + [getattr(scipy.special, name) for name in SPECIAL],
    ids=lambda function: function.__name__,
)
def test_ufuncs_work_on_arrays_and_scalars(function):
    assert_follows_numpy(lambda x: (function(x), function(x[0])), HERE, THERE)


SPECIAL_VALUES = [
    0.0,
    -0.0,
    0.5,
    -0.5,
    1.0,
    1.5,
    2.5,
    -3.0,
    0.1,
    800,
    -800,
    np.inf,
    -np.inf,
    np.nan,
]


@pytest.mark.parametrize(
    "source",
    """
    np.maximum(p, q), np.minimum(p, q), np.fmax(p, q), np.fmin(p, q), np.clip(p, q, 1)
    p % q, p // q, np.fmod(p, q), np.heaviside(p, q), np.logaddexp(p, q), np.power(p, q)
    p < q, p <= q, p == q, p != q, np.isclose(p, q), np.logical_and(p, q), np.where(p, q, 7)
    np.rint(q), np.sign(q), np.isinf(q), np.isfinite(q), np.nan_to_num(q), np.sort(q), np.median(q)
    special.log_ndtr(q), special.log_ndtr(13 * q), special.erfinv(q), special.erfinv(1e-20 * q)
    special.expit(q), special.log_expit(q), special.logit(q), np.max(q), np.nanmax(q), q ** 0.5
    """.strip().splitlines(),
)
def test_ties_zeros_infinities_and_nan_are_treated_as_numpy_does(source):
    def function(x):
        return eval(source.strip(), {"p": x[:, None], "q": x, "np": np, "special": scipy.special})

    tape = advm.record(function, np.linspace(0.1, 0.9, len(SPECIAL_VALUES)))
    with np.errstate(all="ignore"):
        expected = plain(function, SPECIAL_VALUES)
    assert_allclose(tape.primal(SPECIAL_VALUES).outputs, expected, rtol=1e-13)


def test_smooth_composites_keep_their_curvature_where_their_branches_meet():
    softplus = advm.record(lambda x: np.logaddexp(0, x), 1.0)
    assert_allclose([softplus.gradient(0)[0], softplus.hessian(0)[0, 0]], [0.5, 0.25])
    assert_allclose(advm.record(np.sinc, 1.0).hessian(0), [[-(np.pi**2) / 3]])
    logistic = advm.record(scipy.special.expit, 1.0)
    assert_allclose(logistic.gradient([[0], [-800], [800]]), [[0.25], [0], [0]])


def test_sparse_matrices_multiply_and_keep_their_pattern():
    tape = advm.record(lambda x: np.dot(SPARSE, x) + x @ SPARSE, HERE)
    jacobian = tape.jacobian(THERE, sparse=True)
    assert_array_equal(jacobian.toarray(), (SPARSE + SPARSE.T).toarray())
    assert jacobian.nnz == (SPARSE + SPARSE.T).nnz


def test_a_banded_matrix_that_is_stored_densely_keeps_its_pattern_too():
    band = np.eye(40, k=1) - 2 * np.eye(40)
    tape = assert_follows_numpy(lambda x: band @ x**2, np.ones(40), np.linspace(1, 2, 40))
    assert tape.jacobian(np.ones(40), sparse=True).nnz == 79
    matrices = np.random.default_rng(0).normal(size=(2, 40, 40))
    assert_follows_numpy(lambda x: (x @ band, band.dot(x), band @ x[None]), *matrices)


def test_long_arrays_keep_their_meaning_when_their_operations_are_fused():
    noise = np.random.default_rng(2).normal(size=3000)

    def function(x):
        data = noise.copy()
        y = x[0] * data
        data[:] = 0  # After the product, which must not see it.
        z = np.where(y > x[1], np.exp(y), y * y)
        kept = z + 1
        z[5] = x[2]
        shifted = z[1:] - z[:-1]
        for _ in range(3):
            y = np.sin(y) + x[2] * y[::-1]
        grid = (y + z).reshape(2, 1500) * x[:2, None]
        return shifted.sum(), kept[5], grid.max(1), grid.mean(0)[:3], np.mean(y > 0), (y * y) @ z

    assert_follows_numpy(function, [0.3, 0.1, 0.5], [0.4, -0.2, 0.6])


def test_a_long_chain_of_long_arrays_is_recorded_whole():
    def function(x):
        y = np.linspace(0, 1, 1100) * x[0]
        for _ in range(300):
            y = y * x[1] + 0.001
        return y.mean()

    assert_follows_numpy(function, [1.0, 0.99], [2.0, 0.999])


def test_the_tape_of_a_long_array_expression_needs_no_room_for_its_temporaries():
    noise = np.random.default_rng(3).normal(size=100_000)
    tape = advm.record(lambda x: np.mean(np.maximum(x[0] * np.exp(x[1] * noise) - 1, 0)), [1, 0.2])
    report = tape.inspect()
    assert report["adjoint_ram_bytes"] < noise.nbytes / 4
    assert report["instructions"] < report["operations"] / 100
