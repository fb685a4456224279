"""Races the Python package against CasADi, JAX and the Rust recorder, on one core.

Needs a release wheel of advm, `casadi` and `jax`. Every result is compared before a time is
printed. The exit status is 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

import advm

Floats = NDArray[np.float64]
Model = Callable[[Any, Any], Any]

PDE_STEPS = 1000
MC_PATHS = 400_000


def noise(count: int) -> Floats:
    """The passive noise of the corpus models."""
    h = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(((h >> np.uint64(11)) / 2.0**53 - 0.5) * 3.4641)


class CasadiNumpy:
    """The few NumPy names that the models use, on CasADi's whole-vector SX operations."""

    exp, sin, maximum, sum = casadi.exp, casadi.sin, casadi.fmax, casadi.sum1
    asarray = casadi.DM

    @staticmethod
    def hstack(parts: list[Any]) -> Any:
        return casadi.vertcat(*parts)


def small(xp: Any, x: Any) -> Any:
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2 + xp.sin(x[1:]))


def pde(xp: Any, x: Any) -> Any:
    u, e, r, s = x[:297], x[297], x[298], x[299]
    k, dt = xp.asarray(np.arange(1.0, 298.0)), 1 / 298**2
    for j in range(PDE_STEPS):
        lo = xp.hstack([0.0, u[:-1]])
        hi = xp.hstack([u[1:], 1 - e * xp.exp(-r * j * dt)])
        u = u + dt * (0.5 * (s * k) ** 2 * (hi - 2 * u + lo) + 0.5 * r * k * (hi - lo) - r * u)
    return xp.sum(u)


def mc(xp: Any, x: Any) -> Any:
    s0, e, r, s = x[0], x[1], x[2], x[3]
    spots = s0 * xp.exp(r - 0.5 * s * s + s * xp.asarray(noise(MC_PATHS)))
    return xp.sum(xp.exp(-r) * xp.maximum(spots - e, 0)) / MC_PATHS


def with_advm(model: Model, x: Floats) -> advm.Tape:
    return advm.record(lambda x: model(np, x), x)


def with_casadi(model: Model, x: Floats) -> Any:
    symbols = casadi.SX.sym("x", len(x))
    return casadi.Function("g", [symbols], [casadi.gradient(model(CasadiNumpy, symbols), symbols)])


def assert_agree(found: Any, expected: Any) -> None:
    tolerance = 1e-9 * np.abs(expected).max()
    np.testing.assert_allclose(np.asarray(found).ravel(), expected, rtol=0, atol=tolerance)


def best_times(calls: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The best of nine rounds. The rivals take turns, so that drift hits all of them alike."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(9):
        for name, call in calls.items():
            start = time.perf_counter()
            for _ in range(repeats):
                call()
            best[name] = min(best[name], (time.perf_counter() - start) / repeats)
    return best


def report(what: str, ours: str, theirs: str, ratio: float, target: str, met: bool) -> bool:
    verdict = "met" if met else "MISSED"
    print(f"| {what} | {ours} | {theirs} | {ratio:.2f} | {target} | {verdict} |", flush=True)
    return met


def race_small_calls() -> list[bool]:
    os.environ["JAX_ENABLE_X64"] = "1"
    import jax  # Late, so that its threads are confined to the one core.

    x = np.linspace(0.5, 1.5, 10)
    tape, function = with_advm(small, x), with_casadi(small, x)
    jitted = jax.jit(jax.grad(lambda x: small(jax.numpy, x)))
    on_device = jax.numpy.asarray(x)
    calls: dict[str, Callable[[], Any]] = {
        "advm": lambda: tape.gradient(x),
        "CasADi": lambda: function(x),
        "JAX": lambda: jitted(x).block_until_ready(),
        "JAX, input already on the device": lambda: jitted(on_device).block_until_ready(),
    }
    for call in calls.values():
        assert_agree(call(), tape.gradient(x))
    times = best_times(calls, 2000)
    ours = times.pop("advm")
    return [
        report(
            f"Gradient call, 10 inputs, against {name}",
            f"{ours * 1e6:.2f} µs",
            f"{theirs * 1e6:.2f} µs",
            theirs / ours,
            "above 1",
            ours < theirs,
        )
        for name, theirs in times.items()
    ]


def race_model(model: Model, twin: advm.Tape) -> list[bool]:
    name, x = model.__name__, twin.inputs.values
    start = time.perf_counter()
    tape = with_advm(model, x)
    gradient = tape.gradient(x)
    ours = time.perf_counter() - start

    start = time.perf_counter()
    function = with_casadi(model, x)
    rival_gradient = function(x)
    theirs = time.perf_counter() - start
    assert_agree(rival_gradient, gradient)
    del function

    moved = x * (1 + 1e-3 * noise(len(x)))
    assert_agree(tape.gradient(moved), twin.gradient(moved))
    calls = {"NumPy": lambda: tape.gradient(moved), "Rust": lambda: twin.gradient(moved)}
    numpy_time, rust_time = best_times(calls, 5).values()
    return [
        report(
            f"`{name}`, source to first gradient, against CasADi SX",
            f"{ours:.2f} s",
            f"{theirs:.2f} s",
            theirs / ours,
            "at least 5",
            theirs >= 5 * ours,
        ),
        report(
            f"`{name}`, replay, against the Rust twin",
            f"{numpy_time * 1e3:.2f} ms",
            f"{rust_time * 1e3:.2f} ms",
            numpy_time / rust_time,
            "at most 1.3",
            numpy_time <= 1.3 * rust_time,
        ),
    ]


def record_twin(corpus: Path | None, name: str, size: int) -> advm.Tape:
    manifest = Path(__file__).resolve().parents[1] / "Cargo.toml"
    cargo = ["cargo", "run", "-q", "--release", f"--manifest-path={manifest}", "-p", "advm-corpus"]
    program = [str(corpus)] if corpus else [*cargo, "--"]
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "twin.bin")
        subprocess.run([*program, name, "--size", str(size), "-o", path], check=True)
        return advm.load(path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, help="the advm-corpus binary (default: cargo run)")
    corpus = parser.parse_args().corpus
    twins = {pde: record_twin(corpus, "pde", PDE_STEPS), mc: record_twin(corpus, "mc", MC_PATHS)}
    if sys.platform == "linux":
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    print("| Race | advm from Python | Rival | Ratio | Target | |")
    print("| --- | --- | --- | --- | --- | --- |")
    results = race_small_calls()
    for model, twin in twins.items():
        results += race_model(model, twin)
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
