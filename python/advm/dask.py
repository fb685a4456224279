"""Spreads a batch of points, or the members of an ensemble, over a Dask cluster.

It needs the extra `advm[dask]`.
"""

import itertools
import pickle
import uuid
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from distributed import Client, WorkerPlugin, get_worker

from advm._errors import Error, InputError
from advm._tape import Evaluation, Modes, Request, Tape

__all__ = ["ClusterTape"]

_FIELDS = ("outputs", "tangent", "adjoint", "tangent_over_adjoint")


class _Holder(WorkerPlugin):
    """The scheduler gives a plugin to each worker once, also to one that joins or restarts."""

    def __init__(self, tape: Tape) -> None:
        self.pickled = pickle.dumps(tape)

    def setup(self, worker: Any) -> None:
        # Dask runs one task on each of its threads, so a task must not start more.
        self.tape = pickle.loads(self.pickled).with_limits(threads=1)
        del self.pickled


def _work(name: str, request: Request, members: tuple[int, int] | None) -> Evaluation:
    holder: Any = get_worker().plugins[name]
    tape: Tape = holder.tape
    return tape._evaluate(request, members)


def _spans(count: int, parts: int) -> list[tuple[int, int]]:
    parts = max(min(parts, count), 1)
    return list(itertools.pairwise(count * part // parts for part in range(parts + 1)))


class ClusterTape(Modes):
    """A tape on every worker of a cluster, with the replay methods of `Tape`.

    A batch is split by points, and gives the bits of one process. A single point of a tape with
    `members` is split by members, and the parts are added in order: the result depends on `parts`
    by rounding, and never on the workers. Dask repeats the work of a worker that is lost.

    Use it in a `with` block, or call `close`, to free the workers' copies.

    Args:
        parts: The number of tasks for each replay.
    """

    def __init__(self, tape: Tape, client: Client, *, parts: int = 64) -> None:
        if parts < 1:
            raise InputError(f"parts must be positive, not {parts}")
        self.inputs, self.parameters, self.outputs = tape.inputs, tape.parameters, tape.outputs
        self._members, self._client, self._parts = tape.members, client, parts
        self._name: str | None = f"advm-tape-{uuid.uuid4().hex}"
        client.register_plugin(_Holder(tape), name=self._name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Removes the tape from the workers."""
        name, self._name = self._name, None
        if name is not None and self._client.status == "running":
            self._client.unregister_worker_plugin(name)

    def _evaluate(self, request: Request) -> Evaluation:
        few_points = request.points is None or request.points < self._parts
        if self._members and few_points:
            spans = _spans(self._members, self._parts)
            parts = self._gather([(request, span) for span in spans])
            return _join(parts, sum, [0] * len(parts))
        if request.points is None:
            return self._gather([(request, None)])[0]
        spans = _spans(request.points, self._parts)
        parts = self._gather([(_slice(request, *span), None) for span in spans])
        return _join(parts, np.concatenate, [start for start, _ in spans])

    def _gather(self, tasks: list[tuple[Request, tuple[int, int] | None]]) -> list[Evaluation]:
        if self._name is None:
            raise InputError("this ClusterTape is closed")
        client: Any = self._client
        futures = [client.submit(_work, self._name, *task, pure=False) for task in tasks]
        try:
            return list(client.gather(futures))
        except BaseException:
            client.cancel(futures)
            raise


def _slice(batch: Request, start: int, end: int) -> Request:
    vectors = (rows[start:end] if rows.ndim == 2 else rows for rows in batch[2:])
    return Request(batch.mode, end - start, *vectors)


def _join(parts: list[Evaluation], combine: Callable[..., Any], starts: list[int]) -> Evaluation:
    failures: dict[int, Error] = {}
    for part, start in zip(parts, starts, strict=True):
        for point, error in part.failures.items():
            failures.setdefault(start + point, error)
    a, b, c, d = (combine([getattr(part, field) for part in parts]) for field in _FIELDS)
    return Evaluation(a, b, c, d, dict(sorted(failures.items())))
