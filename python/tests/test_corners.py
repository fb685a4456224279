"""Tapes that are recorded at a harmless point, and replayed where a formula may break down."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import advm


def exact_determinant(rows):
    return (
        sum(
            (-1) ** k * Fraction(entry) * exact_determinant(np.delete(rows[1:], k, axis=1))
            for k, entry in enumerate(rows[0])
        )
        if len(rows)
        else 1
    )


def exact_derivative(matrix, *places):
    """A determinant is linear in each row, so a derivative by an entry replaces its row."""
    matrix, rows = matrix.copy(), [row for row, _ in places]
    matrix[rows] = np.eye(len(matrix))[[column for _, column in places]]
    return float(exact_determinant(matrix)) * (len(set(rows)) == len(rows))


@pytest.mark.parametrize("noise", [0, 1e-13])
@pytest.mark.parametrize(
    ("order", "rank"), [(3, 0), (3, 1), (3, 2), (4, 1), (4, 2), (4, 3), (4, 4)]
)
def test_a_determinant_has_two_derivatives_at_any_rank(order, rank, noise):
    random = np.random.default_rng(rank)
    matrix = random.integers(-3, 4, (order, rank)) @ random.integers(-3, 4, (rank, order)) / 10
    matrix += noise * random.normal(size=matrix.shape)
    places = list(np.ndindex(matrix.shape))
    tape = advm.record(np.linalg.det, np.eye(order))
    value, cofactors = tape.value_and_gradient(matrix)
    assert_allclose(value, exact_derivative(matrix), atol=1e-14)
    assert_allclose(cofactors.ravel(), [exact_derivative(matrix, at) for at in places], atol=1e-14)
    expected = [exact_derivative(matrix, *pair) for pair in itertools.product(places, repeat=2)]
    assert_allclose(tape.hessian(matrix).ravel(), expected, atol=1e-13)


def test_a_small_determinant_keeps_its_digits():
    matrix = np.exp(-(np.subtract.outer(*[np.arange(3) * 2e-3] * 2) ** 2))
    found = advm.record(np.linalg.det, np.eye(3))(matrix)
    assert_allclose(found, exact_derivative(matrix), rtol=1e-4)


def test_the_log_determinant_of_a_singular_matrix_is_numpys():
    tape = advm.record(lambda a: tuple(np.linalg.slogdet(a)), np.eye(3))
    assert_array_equal(tape(np.diag([2.0, 0, -1])), [0, -np.inf])


@pytest.mark.parametrize("extremum", [np.max, np.min, np.nanmax, np.maximum.reduce])
@pytest.mark.parametrize("count", [3, 100, 3000])
def test_the_extremum_of_an_array_splits_a_tie_evenly(extremum, count):
    tape = advm.record(extremum, np.arange(float(count)))
    assert_allclose(tape.gradient(np.ones(count)), 1 / count)


@pytest.mark.parametrize(
    "square",
    [
        lambda x: np.linalg.norm(x) ** 2,
        lambda x: np.square(np.sqrt(x @ x)),
        lambda x: np.hypot(*x) ** 2,
        lambda x: np.sum(abs(x) ** 2),
    ],
)
def test_the_square_of_a_norm_is_smooth_at_the_origin(square):
    assert_allclose(advm.record(square, [1.0, 2.0]).hessian([0.0, 0.0]), 2 * np.eye(2))


def test_interpolation_is_exact_at_each_knot():
    knots, values = [0.0, 1, 2, 3], np.array([1e-20, 1, np.inf, 1e-30])
    for table in (lambda x: np.interp(knots, x, values), lambda x: np.interp(x, knots, values)):
        assert_array_equal(advm.record(table, [0.0, 0.5, 0.75, 4])(knots), values)


def test_a_variance_of_too_few_numbers_is_nan():
    tape = advm.record(lambda x: np.nanvar(x, ddof=2), [1.0, 2.0, 3.0])
    assert_array_equal(
        tape([[1, np.nan, np.nan], [np.nan] * 3, [0, 1, 2]]).ravel(), [np.nan] * 2 + [2]
    )


def test_stop_gradient_follows_the_point_and_passes_the_check():
    tape = advm.record(lambda x: np.sum(x * advm.stop_gradient(x**2)), [1.0, 1.0])
    assert_array_equal(tape.gradient([2, 3]), [4, 9])
    assert tape.check([2, 3], strict=True).passed


def test_the_check_fails_on_a_frozen_value_and_if_strict_at_a_kink():
    assert not advm.record(lambda x: x * advm.guarded_value(x), 2.0).check().passed
    kink = advm.record(lambda x: np.maximum(x, 1), 1.0)
    assert [kink.check(strict=strict).passed for strict in (False, True)] == [True, False]


def test_a_singular_system_fails_only_where_it_is_used():
    def safe(x):
        return np.where(x[0] != 0, np.linalg.solve(np.diag(x), [1.0, 1.0]).min(), x[1])

    tape = advm.record(safe, [0.0, 2.0])
    assert_array_equal(tape([[0, 3], [4, 2]]).ravel(), [3, 0.25])
    with pytest.raises(advm.SolverError):
        tape([1, 0])
