"""Ensembles, loops, solvers, calls and external functions."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import advm

from oracle import assert_follows_numpy


def assert_same_function(structured, flat, here, there):
    """Agrees with the flat NumPy code to second order, and on plain floats too."""
    reference = assert_follows_numpy(flat, here, there)
    tape = advm.record(structured, here)
    v = np.linspace(1, 2, len(there))
    found, expected = (each.tangent_over_adjoint(there, v) for each in (tape, reference))
    for field in ("outputs", "tangent", "adjoint", "tangent_over_adjoint"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-8, atol=1e-10)
    assert_allclose(np.hstack([structured(np.array(there))]).ravel(), expected.outputs, rtol=1e-8)


DATA = np.random.default_rng(0).normal(size=(21, 2, 3))


@pytest.mark.parametrize("collect", [False, True])
def test_an_ensemble_sees_its_index_data_and_values(collect):
    def structured(x):
        def body(member):
            return np.sin(member.data @ x) * member.values + member.index

        values = x[0] * np.arange(21)
        return advm.ensemble(body, 21, data=DATA, values=values, collect=collect)

    def flat(x):
        rows = np.sin(DATA @ x) * (x[0] * np.arange(21))[:, None] + np.arange(21)[:, None]
        return rows if collect else rows.sum(0)

    assert_same_function(structured, flat, [1.0, 2.0, 3.0], [0.5, -1.0, 2.0])


def test_random_members_price_an_option_and_follow_the_seed():
    def price(vol, seed):
        def payoff(member):
            spot = np.exp(vol * member.normal(np.arange(4)).sum() / 2 - vol**2 / 2)
            return {"call": np.maximum(spot - 1, 0), "paid": spot > 1}

        return {k: v / 1e5 for k, v in advm.ensemble(payoff, 100_000, seed=seed).items()}

    tape = advm.record(price, 0.3, parameters={"seed": 1})
    first, second = tape(0.2), tape(0.2, parameters={"seed": 2})
    assert first != second
    for result in first, second:
        assert_allclose([result["call"], result["paid"]], [2 * ndtr(0.1) - 1, ndtr(-0.1)], 0.02)


def test_a_loop_carries_a_nested_state():
    def step(index, state, x):
        u, more = state
        u[1:] += x[0] * np.sin(u[:-1])
        return u, {"high": more["high"] | (u[1] > 3), "total": more["total"] + index * u[-1]}

    def finish(state):
        return np.append(state[0], np.where(state[1]["high"], state[1]["total"], 0))

    def structured(x):
        start = x.copy(), {"total": 0, "high": False}
        return finish(advm.repeat(lambda index, state: step(index, state, x), 9, start))

    def flat(x):
        state = x.copy(), {"total": 0, "high": False}
        for index in range(9):
            state = step(index, state, x)
        return finish(state)

    assert_same_function(structured, flat, [0.1, 0.2, 0.3], [0.5, 2.0, 1.0])


@pytest.mark.parametrize("steps", [0, 1, 30])
def test_a_scan_reads_and_stacks_nested_rows(steps):
    data = np.sin(np.arange(steps * 6)).reshape(steps, 2, 3)

    def step(state, row):
        state = np.sin(state + np.where(row["on"], row["pair"][0].sum(0), row["pair"][1]))
        return state, (state[:2], state[0] > 0.3)

    def rows(x):
        return {"on": data[:, 0, 0] > 0, "pair": (data, x[0] * np.arange(steps))}

    def structured(x):
        last, (heads, high) = advm.scan(step, x, rows(x))
        assert (heads.shape, high.shape) == ((steps, 2), (steps,))
        return np.concatenate([last, np.where(high, heads[:, 0], heads[:, 1])])

    def flat(x):
        state, picked, xs = x, [], rows(x)
        for on, *pair in zip(xs["on"], *xs["pair"], strict=True):
            state, (heads, high) = step(state, {"on": on, "pair": pair})
            picked.append(np.where(high, heads[0], heads[1]))
        return [*state, *picked]

    assert_same_function(structured, flat, [0.1, 0.2, 0.3], [0.5, 2.0, 1.0])


def test_a_scan_needs_one_number_of_steps_and_a_pair():
    assert advm.scan(lambda state, _: (2 * state, None), 1.0, length=3) == (8.0, None)
    for xs, length in (None, None), ([1, 2], 3), ((np.ones(2), np.ones(3)), None), (1.0, None):
        with pytest.raises(advm.InputError, match="one number of steps"):
            advm.scan(lambda state, _: (state, None), 1.0, xs, length)
    with pytest.raises(advm.InputError, match="must return a pair"):
        advm.scan(lambda state, _: state, 1.0, length=2)


def test_long_arrays_cross_into_and_out_of_a_body():
    grid = np.linspace(0, 1, 1500)

    def structured(x):
        scale = x[0] * grid
        return advm.repeat(lambda _, u: u * scale + 1, 2, x[1] * grid).sum()

    def flat(x):
        return (((x[1] * grid) * (x[0] * grid) + 1) * (x[0] * grid) + 1).mean() * 1500

    assert_same_function(structured, flat, [1.0, 2.0], [0.01, 0.02])


SQUARE_ROOTS = {
    "while": lambda p: advm.repeat_while(
        lambda r: abs(r * r - p) > 1e-14 * p, lambda _, r: (r + p / r) / 2, 1.0, limit=60
    ),
    "root": lambda p: advm.find_root(lambda r: r * r - p, 1.0),
    "minimum": lambda p: advm.minimize(lambda r: r**3 / 3 - p * r, 1.0, tolerance=1e-13),
    "fixed point": lambda p: advm.fixed_point(lambda r: (r + p / r) / 2, 1.0, iterations=60),
}


@pytest.mark.parametrize("name", SQUARE_ROOTS)
def test_solvers_solve_afresh_at_each_replay(name):
    result = advm.record(SQUARE_ROOTS[name], 2.0).tangent_over_adjoint(9, 1)
    found = result.outputs, result.adjoint, result.tangent_over_adjoint
    assert_allclose(np.ravel(found), [3, 1 / 6, -1 / 108], rtol=1e-9)


def test_a_tridiagonal_solve_matches_the_dense_one():
    def dense(x):
        return np.linalg.solve(np.diag(x[:3], -1) + np.diag(x + 4) + np.diag(x[1:], 1), x**2)

    def banded(x):
        return advm.solve_tridiagonal(x[:3], x + 4, x[1:], x**2)

    assert_same_function(banded, dense, [1.0, 1.0, 1.0, 1.0], [0.5, -1.0, 2.0, 0.3])


def test_calls_and_preaccumulated_regions_change_no_result():
    def inner(a, b):
        return {"p": np.sin(a) * b, "q": a @ a}

    tape = advm.record(inner, {"a": [1, 2], "b": 3})

    def model(run):
        return lambda x: (parts := run(x[:2], x[2]))["p"] * parts["q"]

    for run in (
        lambda a, b: tape({"b": b, "a": a}),
        lambda a, b: advm.preaccumulate(lambda: inner(a, b)),
    ):
        assert_same_function(model(run), model(inner), [1.0, 1.0, 1.0], [0.5, 2.0, 3.0])


def test_a_cubic_table_passes_through_its_values_smoothly():
    tape = advm.record(
        lambda x: advm.interpolate(x, [0, 1, 2, 3], [0, 1, 8, 27], kind="cubic"), 0.5
    )
    assert_allclose(tape([[0], [1], [2], [3]]), [0, 1, 8, 27], atol=1e-12)
    assert_allclose(tape.gradient(2 - 1e-9), tape.gradient(2 + 1e-9), rtol=1e-6)


def test_smoothed_kinks_agree_with_the_sharp_ones_far_away():
    def smooth(x):
        return advm.smooth_step(x, 0.01), advm.smooth_abs(x, 0.01), advm.smooth_max(x, 1, 0.01)

    assert_allclose(advm.record(smooth, 0.0)([[-5], [5]]), [[0, 5, 1], [1, 5, 5]], atol=1e-3)


def test_an_external_function_is_called_with_the_inputs_of_the_replay():
    rules = {"jacobian": lambda x: [[x[1], x[0]]], "hessian": lambda x, w: [[0, w[0]], [w[0], 0]]}
    advm.register("product", np.prod, inputs=2, outputs=1, **rules)

    def model(x):
        return advm.ensemble(lambda m: advm.external("product", [x[0], x[1] * m.index])[0], 100)

    tape = advm.record(model, [1.0, 1.0])
    assert_array_equal(tape.gradient([2, 3]), [3 * 4950, 2 * 4950])
    assert_array_equal(tape.hessian([2, 3]), [[0, 4950], [4950, 0]])


def test_an_external_function_that_raises_is_reported():
    advm.register("inverse", lambda x: 1 / x.item(), inputs=1, outputs=1)
    tape = advm.record(lambda x: advm.external("inverse", x), 1.0)
    with pytest.raises(advm.SolverError, match="ZeroDivisionError"):
        tape(0)


def test_a_singular_matrix_is_reported_with_its_line():
    tape = advm.record(lambda x: np.linalg.solve(x, [1, 2]), np.eye(2))
    line = inspect.currentframe().f_lineno - 1
    with pytest.raises(advm.SolverError) as caught:
        tape(np.ones((2, 2)))
    assert (caught.value.file, caught.value.line) == (__file__, line)


def leak(x):
    total = advm.zeros(1)

    def body(_, state):
        total[0] += state
        return state

    return advm.repeat(body, 3, x) + total[0]


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda x: advm.repeat(lambda i, s: 1 / 0, 3, x), ZeroDivisionError),
        (lambda x: advm.ensemble(lambda m: 1 / 0, 3), ZeroDivisionError),
        (lambda x: advm.find_root(lambda r: 1 / 0, x), ZeroDivisionError),
        (
            lambda x: advm.repeat_while(lambda s: 1 / 0, lambda i, s: s, x, limit=9),
            ZeroDivisionError,
        ),
        (lambda x: advm.repeat(lambda i, s: [s, s], 3, x), advm.InputError),
        (lambda x: advm.repeat(lambda i, s: s, -1, x), advm.InputError),
        (lambda x: advm.ensemble(lambda m: x, 3, data=[1, 2]), advm.InputError),
        (lambda x: advm.ensemble(lambda m: x, 0, data=[]), advm.InputError),
        (lambda x: advm.find_root(lambda r: r * r + x, 1.0), advm.SolverError),
        (
            lambda x: advm.repeat_while(lambda s: s > 0, lambda i, s: s, x, limit=9),
            advm.SolverError,
        ),
        (lambda x: advm.repeat(lambda i, s: s * [1, 2, 3][i], 3, x), advm.GuardError),
        (leak, advm.RecordingError),
    ],
)
def test_mistakes_in_a_body_are_raised(function, error):
    with pytest.raises(error):
        advm.record(function, 1.0)
