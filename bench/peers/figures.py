"""Taking figures and handing them over, as src/figures.rs does in Rust."""

import math
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path

SHORTEST_SAMPLE = 2e-4


def report(name: str, numbers: Iterable[float]) -> None:
    print(name, *map(float, numbers), flush=True)


def peak_memory() -> float:
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * float(kilobytes)


def best(seconds: float, call: Callable[[], object]) -> float:
    """The best seconds per call, of at least two samples."""
    begun, least, calls, samples = time.perf_counter(), math.inf, 1, 0
    while samples < 2 or time.perf_counter() - begun < seconds:
        start = time.perf_counter()
        for _ in range(calls):
            call()
        sample = time.perf_counter() - start
        if sample < SHORTEST_SAMPLE:
            calls *= 2
        else:
            least, samples = min(least, sample / calls), samples + 1
    return least
