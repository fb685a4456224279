"""Ensembles, loops, solvers and external functions: one instruction each, whatever their size.

A body is a function that runs once, to be recorded. It may use recorded values from around it,
and must return what it computes and change nothing else. States and results are numbers, arrays,
or tuples and dicts of these.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec

import numpy as np

from advm import _array, _core, _tree, _values
from advm._array import Floats, Objects, flat, shaped
from advm._errors import InputError
from advm._signature import floats

_P = ParamSpec("_P")


def _also_on_floats(construct: Callable[_P, Any]) -> Callable[_P, Any]:
    """Outside a recording, runs the construct in one of its own and returns plain numbers."""

    @functools.wraps(construct)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> Any:
        if _core.is_recording():
            return construct(*args, **kwargs)
        results = []

        def body() -> list[Any]:
            results.append(_tree.map_leaves(_values.unguarded_value, construct(*args, **kwargs)))
            return []

        _core.record(body, [], [], "compact")
        return results[0]

    return wrapper


def _count(value: Any, what: str) -> int:
    count = operator.index(value)
    if count < 0:
        raise InputError(f"{what} must not be negative, and is {count}")
    return count


@dataclass(frozen=True, eq=False)
class Member:
    """What the body of an ensemble knows of the member that it computes.

    Attributes:
        index: The member's number, as a recorded value.
        data: Its row of the ensemble's `data`.
        values: Its row of the ensemble's `values`.
        seed: The ensemble's seed.
    """

    index: Any
    data: Any
    values: Any
    seed: Any

    def uniform(self, draw: Any) -> Any:
        """This member's uniform number for each whole number in `draw`."""
        return _values.uniform(self.seed, self.index, draw)

    def normal(self, draw: Any) -> Any:
        """This member's standard normal number for each whole number in `draw`."""
        return _values.normal(self.seed, self.index, draw)


@_also_on_floats
def ensemble(
    body: Callable[[Member], Any],
    members: int,
    *,
    data: Any = None,
    values: Any = None,
    seed: Any = 0,
    collect: bool = False,
) -> Any:
    """The sum of `body(member)` over all members, which run on SIMD lanes and threads.

    Args:
        data: Plain numbers, with one row a member, which are stored in the tape.
        values: Recorded values, with one row a member.
        seed: Of the members' random numbers. Pass a parameter to change it at replay.
        collect: Return every member's result, along a new first axis, and not the sum.

    >>> ensemble(lambda member: member.data**2, 3, data=[1, 2, 3])
    14.0
    """
    members = _count(members, "the number of members")
    constants = np.empty((members, 0)) if data is None else floats(data)
    recorded = np.empty((members, 0), object) if values is None else _array.asarray(values)
    for name, rows in (("data", constants), ("values", recorded)):
        if rows.shape[:1] != (members,):
            raise InputError(f"{name} has the shape {rows.shape}, not a row for each of {members}")
    if members == 0 and not (data is None and values is None):
        raise InputError("an ensemble needs a first member's row to record its body")
    layout = None

    def run(index: Objects, own_data: Objects, own_values: Objects) -> Objects:
        nonlocal layout
        rows = shaped(own_data, constants.shape[1:]), shaped(own_values, recorded.shape[1:])
        elements, layout = _tree.flatten(body(Member(index[0], *rows, seed)))
        if not collect:  # A sum of conditions is a count.
            layout = _tree.as_numbers(layout)
        return elements

    results = _core.ensemble(run, members, constants.ravel(), flat(recorded), collect)
    return _tree.unflatten(results, layout, (members,) if collect else ())


def _loop(
    body: Callable[[Any, Any], Any], count: int, state: Any, condition: Callable[[Any], Any] | None
) -> Any:
    start, layout = _tree.flatten(state)

    def step(index: Objects, now: Objects) -> Objects:
        return _tree.flatten_like(body(index[0], _tree.unflatten(now, layout)), layout, "the state")

    def holds(now: Objects) -> Any:
        return _array.asarray(condition and condition(_tree.unflatten(now, layout))).item()

    return _tree.unflatten(_core.repeat(step, count, start, condition and holds), layout)


@_also_on_floats
def repeat(body: Callable[[Any, Any], Any], count: int, state: Any) -> Any:
    """The state after `state = body(step, state)` for each step from 0 up to `count`.

    >>> repeat(lambda step, total: total + step, 4, 0.0)
    6.0
    """
    return _loop(body, _count(count, "the count"), state, None)


@_also_on_floats
def repeat_while(
    condition: Callable[[Any], Any], body: Callable[[Any, Any], Any], state: Any, *, limit: int
) -> Any:
    """Like `repeat`, while `condition(state)` holds, which each replay decides afresh.

    More than `limit` steps raise `SolverError`.

    >>> repeat_while(lambda x: x < 100, lambda step, x: 2 * x, 1.0, limit=50)
    128.0
    """
    return _loop(body, _count(limit, "the limit"), state, condition)


@_also_on_floats
def scan(
    body: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any = None,
    length: int | None = None,
) -> tuple[Any, Any]:
    """Runs `state, y = body(state, x)` for each row `x` of `xs`, as `jax.lax.scan` does.

    Returns the last state, and all `y` along a new first axis. `xs` is an array, or tuples and
    dicts of arrays, with one row a step. Without it, `length` gives the steps. `y` may be None.

    >>> scan(lambda total, x: (total + x, total), 0.0, [1, 2, 3])
    (6.0, array([0., 1., 3.]))
    """
    rows = _tree.Rows(xs, None if length is None else _count(length, "the length"))
    start, layout = _tree.flatten(init)
    row_layout = None

    def step(data: Objects, values: Objects, now: Objects) -> Objects:
        nonlocal row_layout
        result = body(_tree.unflatten(now, layout), rows.of_step(data, values))
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError("the body of a scan must return a pair: the state, and a row or None")
        state = _tree.flatten_like(result[0], layout, "the state")
        if result[1] is None:
            return state
        row, row_layout = _tree.flatten(result[1])
        return np.concatenate([state, row])

    if rows.count > 0:
        results = _core.scan(step, rows.count, rows.data.ravel(), flat(rows.values), start)
    else:  # The body still has to tell the shapes of its rows.
        blank = [flat(np.zeros(table.shape[1])) for table in (rows.data, rows.values)]
        results = _core.repeat(
            lambda _, now: step(blank[0], blank[1], now)[: len(now)], 0, start, None
        )
    last, stacked = results[: len(start)], results[len(start) :]
    ys = None if row_layout is None else _tree.unflatten(stacked, row_layout, (rows.count,))
    return _tree.unflatten(last, layout), ys


def _implicit(
    kind: str,
    body: Callable[[Any], Any],
    guess: Any,
    tolerance: float | None,
    iterations: int | None,
) -> Any:
    start, layout = _tree.flatten(guess)

    def run(unknowns: Objects) -> Objects:
        result = body(_tree.unflatten(unknowns, layout))
        if kind == "fixed_point":
            return _tree.flatten_like(result, layout, "the result of a step")
        elements, _ = _tree.flatten(result)
        if kind == "minimize" and len(elements) != 1:
            raise InputError(f"an objective is one number, not {len(elements)}")
        return elements

    return _tree.unflatten(_core.implicit(kind, run, start, tolerance, iterations), layout)


@_also_on_floats
def find_root(
    residual: Callable[[Any], Any],
    guess: Any,
    *,
    tolerance: float | None = None,
    iterations: int | None = None,
) -> Any:
    """The `x` with `residual(x) == 0`, solved at each replay and differentiated implicitly.

    >>> round(find_root(lambda x: x * x - 9, 1.0), 12)
    3.0
    """
    return _implicit("find_root", residual, guess, tolerance, iterations)


@_also_on_floats
def minimize(
    objective: Callable[[Any], Any],
    guess: Any,
    *,
    tolerance: float | None = None,
    iterations: int | None = None,
) -> Any:
    """A local minimiser of `objective`, found at each replay and differentiated implicitly."""
    return _implicit("minimize", objective, guess, tolerance, iterations)


@_also_on_floats
def fixed_point(
    step: Callable[[Any], Any],
    guess: Any,
    *,
    tolerance: float | None = None,
    iterations: int | None = None,
) -> Any:
    """The `x` with `step(x) == x`, iterated at each replay and differentiated implicitly."""
    return _implicit("fixed_point", step, guess, tolerance, iterations)


@_also_on_floats
def preaccumulate(region: Callable[[], Any]) -> Any:
    """The result of `region()`, which keeps its Jacobian for the reverse sweep, not its values."""
    layout = None

    def run() -> Objects:
        nonlocal layout
        elements, layout = _tree.flatten(region())
        return elements

    results = _core.preaccumulate(run)
    return _tree.unflatten(results, layout)


@_also_on_floats
def solve_tridiagonal(lower: Any, diagonal: Any, upper: Any, rhs: Any) -> Any:
    """Solves a tridiagonal system of order n. `lower` and `upper` have n - 1 elements."""
    bands = [_array.asarray(band) for band in (lower, diagonal, upper, rhs)]
    if any(band.ndim != 1 for band in bands):
        raise InputError(f"expected four vectors, not the shapes {[b.shape for b in bands]}")
    return shaped(_core.solve_tridiagonal(*map(flat, bands)), bands[-1].shape)


@_also_on_floats
def interpolate(
    x: Any, knots: Any, values: Any, *, kind: Literal["linear", "cubic"] = "linear"
) -> Any:
    """Looks `x` up in a table. The knots are plain and increasing; the rest may be recorded."""
    return shaped(
        _core.interpolate(flat(x), floats(knots).tolist(), flat(values), kind), np.shape(x)
    )


def register(
    name: str,
    function: Callable[[Floats], Any],
    *,
    inputs: int,
    outputs: int,
    jacobian: Callable[[Floats], Any] | None = None,
    hessian: Callable[[Floats, Floats], Any] | None = None,
    central_differences: bool = False,
) -> None:
    """Makes a function of plain arrays available to `external`, and to tapes that name it.

    Args:
        jacobian: Returns the matrix of outputs by inputs at `x`.
        hessian: Returns the Hessian of `w . function(x)` for `x` and `w`.
        central_differences: Approximate the rules that are not given.
    """

    def checked(rule: Callable[..., Any], *shape: int) -> Callable[..., Floats]:
        def call(*arrays: Floats) -> Floats:
            result = floats(rule(*arrays))
            if result.squeeze().shape != tuple(length for length in shape if length != 1):
                raise InputError(f"expected the shape {shape}, not {result.shape}")
            return result.ravel()

        return call

    _core.register(
        name,
        (_count(inputs, "inputs"), _count(outputs, "outputs")),
        checked(function, outputs),
        jacobian and checked(jacobian, outputs, inputs),
        hessian and checked(hessian, inputs, inputs),
        central_differences,
    )


@_also_on_floats
def external(name: str, arguments: Any) -> Any:
    """The vector of results of the function that `register` gave this name."""
    results = _core.external(name, _tree.flatten(arguments)[0])
    return shaped(results, results.shape)
