"""Tapes and their replay."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from advm import _array, _core
from advm._array import Floats
from advm._errors import Error, InputError
from advm._signature import Signature

Mode = Literal["primal", "tangent", "adjoint", "tangent_over_adjoint"]
OnError = Literal["raise", "nan"]

_NOTHING = np.empty(0)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_core.after_fork)


@dataclass(eq=False, slots=True)
class Evaluation:
    """The results of a replay: flat vectors, or for a batch one row a point.

    What the mode does not yield has no columns.

    Attributes:
        outputs: The function's value.
        tangent: `J v`.
        adjoint: `J.T w`.
        tangent_over_adjoint: `H v`, where `H` is the Hessian of `w . outputs`.
        failures: With `on_error="nan"`, the exception of each point whose rows are NaN.
    """

    outputs: Floats
    tangent: Floats
    adjoint: Floats
    tangent_over_adjoint: Floats
    failures: dict[int, Error] = field(default_factory=dict)


@dataclass(frozen=True)
class CheckReport:
    """The outcome of `Tape.check`. It is true if the checks passed, and prints as its report."""

    passed: bool
    report: str

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.report


class Request(NamedTuple):
    """A replay's vectors, each flat or one row a point. `points` is `None` for a single one."""

    mode: Mode
    points: int | None
    x: Floats
    v: Floats
    w: Floats
    parameters: Floats


class Modes:
    """The four modes, and what follows from them, wherever the work is done.

    A point `x` is a vector, an array in the shape of the recording's, or a dict by name, where
    what is left out keeps its recorded value. A 2-D `x` is a batch with one point a row. The
    direction `v`, the weights `w` and `parameters` take the same forms, for all points or for each.
    Weights default to 1. In a batch, `on_error="nan"` lets the other points go on when one fails.

    Attributes:
        inputs, parameters, outputs: Their names, shapes and recorded values.
    """

    inputs: Signature
    parameters: Signature
    outputs: Signature

    def _evaluate(self, request: Request) -> Evaluation:
        raise NotImplementedError

    @cached_property
    def _unit_weights(self) -> Floats:
        return np.ones(len(self.outputs))

    def _request(self, mode: Mode, x: Any, v: Any, w: Any, parameters: Any) -> Request:
        inputs, outputs = self.inputs, self.outputs
        point = inputs._rows(x, "x")
        direction = weights = _NOTHING
        if mode.startswith("tangent"):
            direction = inputs._rows(v, "v", rest=0.0)
        if mode.endswith("adjoint"):
            weights = self._unit_weights if w is None else outputs._rows(w, "w", rest=0.0)
        settings = self.parameters.values
        if parameters is not None:
            settings = self.parameters._rows(parameters, "parameters")
        vectors = point, direction, weights, settings
        counts = {len(rows) for rows in vectors if rows.ndim == 2}
        if len(counts) > 1:
            raise InputError(f"the parts of a batch differ in their rows: {sorted(counts)}")
        return Request(mode, counts.pop() if counts else None, *vectors)

    def _run(
        self, mode: Mode, x: Any, v: Any, w: Any, parameters: Any, on_error: OnError = "raise"
    ) -> Evaluation:
        if on_error not in ("raise", "nan"):
            raise InputError(f"on_error is 'raise' or 'nan', not {on_error!r}")
        evaluation = self._evaluate(self._request(mode, x, v, w, parameters))
        for point, error in evaluation.failures.items():
            error.point = point
            if on_error == "raise":
                raise error
        return evaluation

    def primal(self, x: Any, *, parameters: Any = None, on_error: OnError = "raise") -> Evaluation:
        """The `outputs` at `x`."""
        return self._run("primal", x, None, None, parameters, on_error)

    def tangent(
        self, x: Any, v: Any, *, parameters: Any = None, on_error: OnError = "raise"
    ) -> Evaluation:
        """The `outputs` and the `tangent` in the direction `v`."""
        return self._run("tangent", x, v, None, parameters, on_error)

    def adjoint(
        self, x: Any, w: Any = None, *, parameters: Any = None, on_error: OnError = "raise"
    ) -> Evaluation:
        """The `outputs` and the `adjoint` for the weights `w`."""
        return self._run("adjoint", x, None, w, parameters, on_error)

    def tangent_over_adjoint(
        self, x: Any, v: Any, w: Any = None, *, parameters: Any = None, on_error: OnError = "raise"
    ) -> Evaluation:
        """The `outputs`, `tangent`, `adjoint` and `tangent_over_adjoint`."""
        return self._run("tangent_over_adjoint", x, v, w, parameters, on_error)

    def value_and_gradient(self, x: Any, *, parameters: Any = None) -> tuple[Any, Floats]:
        """The only output and its gradient, from one replay: SciPy's `fun` for `jac=True`."""
        if len(self.outputs) != 1:
            raise InputError(
                f"a gradient needs one output, and the tape has {len(self.outputs)}; "
                "use jacobian(x) or adjoint(x, w)"
            )
        result = self._run("adjoint", x, None, None, parameters)
        return result.outputs[..., 0][()], self.inputs._shaped_like(x, result.adjoint)

    def gradient(self, x: Any, *, parameters: Any = None) -> Floats:
        """The gradient of the only output, in the shape of `x`."""
        return self.value_and_gradient(x, parameters=parameters)[1]

    def hvp(self, x: Any, v: Any, w: Any = None, *, parameters: Any = None) -> Floats:
        """The Hessian of `w . outputs` times `v`, in the shape of `x`."""
        result = self._run("tangent_over_adjoint", x, v, w, parameters)
        return self.inputs._shaped_like(x, result.tangent_over_adjoint)


class Tape(Modes):
    """A recorded function, from `advm.record` or `advm.load`.

    A tape never changes, serves many threads at once, and pickles. `help(advm.Tape.__base__)`
    describes the forms that points take.
    """

    def __init__(self, native: _core.Tape) -> None:
        self._native = native
        self.inputs = Signature(native, "inputs")
        self.parameters = Signature(native, "parameters")
        self.outputs = Signature(native, "outputs")
        self._has_gradient = len(self.outputs) == 1

    def __repr__(self) -> str:
        sizes = len(self.inputs), len(self.parameters), len(self.outputs)
        return "<advm.Tape: {} inputs, {} parameters, {} outputs>".format(*sizes)

    def __reduce__(self) -> tuple[Callable[..., "Tape"], tuple[Any, ...]]:
        return _unpickle, (self._native.to_bytes(), self._native.threads, self._native.memory)

    def __call__(self, x: Any, *, parameters: Any = None) -> Any:
        """The outputs as the function returned them: a number, an array or a dict.

        Inside a recording, with recorded arguments, this records a call of the tape.
        """
        arguments = list(x.values()) if isinstance(x, Mapping) else x
        if _core.is_recording() and _array.is_recorded(arguments):
            return self._record_call(x, parameters)
        outputs = self._run("primal", x, None, None, parameters).outputs
        if len(self.outputs.shapes) != 1:
            return self.outputs.split(outputs)
        return outputs.reshape(outputs.shape[:-1] + self.outputs._shape)[()]

    def _record_call(self, x: Any, parameters: Any) -> Any:
        if parameters is not None:
            raise InputError("a recorded call uses the parameters that the tape was recorded with")
        if isinstance(x, Mapping):
            shapes = {name: np.shape(value) for name, value in x.items()}
            if shapes != self.inputs.shapes:
                raise InputError(f"the tape takes {self.inputs.shapes}, not {shapes}")
            x = np.concatenate([_array.flat(x[name]) for name in self.inputs.shapes])
        results = _core.call(self._native, _array.flat(x))
        parts = {
            name: _array.shaped(results[np.ravel(at).astype(np.intp)], np.shape(at))
            for name, at in self.outputs.split(np.arange(len(results))).items()
        }
        return next(iter(parts.values())) if len(parts) == 1 else parts

    def _evaluate(self, request: Request, members: tuple[int, int] | None = None) -> Evaluation:
        mode, count, x, v, w, parameters = request
        if count is None:
            return Evaluation(*self._native.run(mode, (x, v, w), parameters, members))
        vectors = x.ravel(), v.ravel(), w.ravel(), parameters.ravel()
        n, m = len(self.inputs), len(self.outputs)
        forward, reverse = mode.startswith("tangent"), mode.endswith("adjoint")
        widths = m, m * forward, n * reverse, n * forward * reverse
        results, failures = self._native.batch(mode, count, vectors, members)
        a, b, c, d = (flat.reshape(count, k) for flat, k in zip(results, widths, strict=True))
        return Evaluation(a, b, c, d, dict(failures))

    def gradient(self, x: Any, *, parameters: Any = None) -> Floats:
        """The gradient of the only output, in the shape of `x`."""
        # On a small tape, sorting out the other forms would take longer than the replay.
        if parameters is None and self._has_gradient and self.inputs._is_plain(x):
            return self._native.gradient(x)
        return super().gradient(x, parameters=parameters)

    def jacobian(self, x: Any, *, parameters: Any = None, sparse: bool = False) -> Any:
        """The matrix of outputs by inputs; for a batch, one for each point.

        With `sparse`, a `scipy.sparse.csr_array` whose pattern is the same at every point.
        """
        return self._matrix(self._request("primal", x, None, None, parameters), sparse)

    def hessian(
        self, x: Any, w: Any = None, *, parameters: Any = None, sparse: bool = False
    ) -> Any:
        """The Hessian of `w . outputs`; for a batch, one for each point.

        With `sparse`, a `scipy.sparse.csr_array` whose pattern is the same at every point.
        """
        return self._matrix(self._request("adjoint", x, None, w, parameters), sparse)

    def _matrix(self, request: Request, sparse: bool) -> Any:
        weights = request.w if request.mode == "adjoint" else None
        shape = len(self.outputs if weights is None else self.inputs), len(self.inputs)
        if request.points is not None:
            matrices = [self._matrix_at(request, point, sparse) for point in range(request.points)]
            return matrices if sparse else np.reshape(matrices, (request.points, *shape))
        if not sparse:
            return self._native.dense(request.x, weights, request.parameters).reshape(shape)
        from scipy.sparse import csr_array

        return csr_array(self._native.sparse(request.x, weights, request.parameters), shape=shape)

    def _matrix_at(self, batch: Request, point: int, sparse: bool) -> Any:
        vectors = (rows[point] if rows.ndim == 2 else rows for rows in batch[2:])
        try:
            return self._matrix(Request(batch.mode, None, *vectors), sparse)
        except Error as error:
            error.point = point
            raise

    def derive(self, mode: Mode) -> "Tape":
        """A derivative as a tape of its own, which can be saved, run and derived again.

        Its inputs are `x`, then the direction and the weights that the mode uses. Its outputs
        are those of the mode, in the order of `Evaluation`.
        """
        return Tape(self._native.derive(mode))

    def check(
        self,
        x: Any = None,
        *,
        parameters: Any = None,
        step: float | None = None,
        tolerance: float | None = None,
        strict: bool = False,
    ) -> CheckReport:
        """Compares the derivatives with each other and with finite differences, at one point.

        The report names the operation, with its source line, that first gave NaN or infinity.

        Args:
            step: Of the differences, relative to each input. The default is 1e-6.
            tolerance: The relative error that the differences may show. The default is 1e-4.
            strict: Whether to fail also when a comparison cannot be made, as at a kink.
        """
        request = self._request("primal", {} if x is None else x, None, None, parameters)
        if request.points is not None:
            raise InputError("check takes one point, not a batch")
        return CheckReport(
            *self._native.check(request.x, request.parameters, step, tolerance, strict)
        )

    def inspect(self) -> dict[str, Any]:
        """The counts of operations, instructions and guards, and the memory of a replay."""
        return dict(json.loads(self._native.inspect()))

    @cached_property
    def members(self) -> int | None:
        """The size of the ensemble, if the outputs can be added up from parts of one."""
        return self._native.members()

    def with_limits(self, *, threads: int | None = None, memory: int | None = None) -> "Tape":
        """The same tape, replayed on at most `threads` threads and within `memory` bytes."""
        for name, limit in (("threads", threads), ("memory", memory)):
            if limit is not None and limit < 1:
                raise InputError(f"{name} must be positive, not {limit}")
        native = self._native
        return Tape(native.with_limits(threads or native.threads, memory or native.memory))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the tape, whole or not at all, in the format of Rust and the command line."""
        self._native.save(path)


def _unpickle(data: bytes, threads: int | None, memory: int | None) -> Tape:
    return Tape(_core.Tape.from_bytes(data).with_limits(threads, memory))


def load(
    path: str | os.PathLike[str],
    *,
    constants: Mapping[str, float] | None = None,
    schedule: Literal["fast", "compact"] = "fast",
    memory: int | None = None,
) -> Tape:
    """Reads a tape file, or records an `.adm` model or an AMPL `.nl` file.

    Args:
        constants: Values for a model's constants.
        schedule: How a model or an `.nl` file is recorded.
        memory: A budget in bytes. A larger tape is replayed from its file.
    """
    return Tape(_core.Tape.load(path, list((constants or {}).items()), schedule, memory))
