"""Runs one program on a given number of cores, and reads and compares its figures."""

import json
import math
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from . import tools
from .tools import BenchError, Command

TOLERANCE = 1e-9

Vector = list[float]


@dataclass
class Run:
    output: str
    seconds: float
    peak_bytes: int
    timed_out: bool
    failure: str | None

    def succeeded(self) -> "Run":
        if self.failure or self.timed_out:
            raise BenchError(self.failure or "a program ran into the time limit")
        return self


def run(command: Command, cores: int = 1, limit: float = math.inf) -> Run:
    """Runs a command pinned to the last `cores` cores, for at most `limit` seconds."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < cores:
        raise BenchError(f"this benchmark needs {cores} cores")
    pinned = ["taskset", "-c", ",".join(map(str, allowed[-cores:])), *map(str, command)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        child = subprocess.Popen(pinned, stdin=subprocess.DEVNULL, stdout=out, stderr=errors)
        alarm = threading.Timer(min(limit, threading.TIMEOUT_MAX), child.kill)
        alarm.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
        finally:
            alarm.cancel()
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        timed_out = child.returncode == -signal.SIGKILL and seconds >= limit
        out.seek(0)
        errors.seek(0)
        failure = None
        if child.returncode and not timed_out:
            failure = f"`{' '.join(pinned)}` ended with {child.returncode}: {errors.read()[-600:]}"
        return Run(out.read(), seconds, usage.ru_maxrss * 1024, timed_out, failure)


@dataclass
class Figures:
    """What an entrant printed: a line for each name, with its numbers."""

    vectors: dict[str, Vector] = field(default_factory=dict)
    timed_out: bool = False
    failure: str | None = None

    @classmethod
    def of(cls, finished: Run) -> "Figures":
        # The piece after the last line end is empty, or was cut short by the time limit.
        lines = [line.split() for line in finished.output.split("\n")[:-1]]
        vectors = {name: [float(word) for word in words] for name, *words in lines}
        return cls(vectors, finished.timed_out, finished.failure)

    def __getitem__(self, name: str) -> float:
        return self.vectors[name][0]

    def __contains__(self, name: str) -> bool:
        return name in self.vectors

    def best_with(self, other: "Figures") -> "Figures":
        """The lesser of each figure in two runs of one program."""
        names = {*self.vectors, *other.vectors}
        least = {n: min(run.vectors[n] for run in (self, other) if n in run) for n in names}
        return Figures(least, self.timed_out and other.timed_out, self.failure or other.failure)

    def distance(self, other: "Figures", *results: str) -> float:
        pairs = ((self.vectors[f"{r}.result"], other.vectors[f"{r}.result"]) for r in results)
        return max(distance(*pair) for pair in pairs)


def figures(command: Command, cores: int = 1) -> Figures:
    """The figures of a program that must succeed."""
    return Figures.of(run(command, cores).succeeded())


def distance(found: Sequence[float], expected: Sequence[float]) -> float:
    """The largest difference, as a share of the largest entry. Infinite if it has no meaning."""
    if len(found) != len(expected) or not all(map(math.isfinite, [*found, *expected])):
        return math.inf
    gap = max(abs(a - b) for a, b in zip(found, expected, strict=True))
    return gap / (max(map(abs, expected)) or math.ulp(0))


@dataclass
class Case:
    """A model at one size: where to record, where to differentiate and in which direction."""

    model: str
    size: int
    recorded: Vector
    point: Vector
    direction: Vector

    @classmethod
    def of(cls, model: str, shrink: int = 1, size: int | None = None) -> "Case":
        sized = [f"--size={size}"] if size else []
        case = figures([tools.rust_entrants(), "case", model, f"--shrink={shrink}", *sized])
        vectors = (case.vectors[name] for name in ("recorded", "point", "direction"))
        return cls(model, int(case["size"]), *vectors)

    def run(
        self,
        entrant: Command,
        seconds: float,
        options: Sequence[str] = (),
        cores: int = 1,
        limit: float = math.inf,
    ) -> Run:
        with tempfile.NamedTemporaryFile("w") as file:
            for vector in (self.recorded, self.point, self.direction):
                print(*vector, file=file, flush=True)
            heat = [self.model, str(self.size), file.name, str(seconds)]
            return run([*entrant, *heat, *options], cores, limit)

    def rust(self, entrant: str, seconds: float, *options: str, cores: int = 1) -> Figures:
        """The figures of an entrant in Rust, which must succeed."""
        finished = self.run([tools.rust_entrants(), entrant], seconds, options, cores)
        return Figures.of(finished.succeeded())


Expected = dict[str, dict[str, Vector]]


def read_expected(path: Path | None) -> Expected:
    try:
        return dict(json.loads(path.read_text())) if path else {}
    except (OSError, ValueError, TypeError) as error:
        raise BenchError(f"cannot read expected values from {path}: {error}") from error
