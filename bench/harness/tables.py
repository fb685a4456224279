"""Markdown tables of figures, and of figures beside their targets."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from .measure import TOLERANCE
from .tools import BenchError


def digits(number: float) -> str:
    """Three significant digits, or all before the point, with no exponent."""
    if number == 0 or not math.isfinite(number):
        return f"{number:g}"
    return f"{number:,.{max(0, 2 - math.floor(math.log10(abs(number))))}f}"


def duration(seconds: float) -> str:
    for unit, scale in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= scale:
            return f"{digits(seconds / scale)} {unit}"
    return f"{digits(seconds * 1e9)} ns"


def size(count: float) -> str:
    return f"{digits(count / 1e6)} MB" if count >= 1e6 else f"{count:,.0f} B"


def times(ratio: float) -> str:
    return f"{digits(ratio)}×"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, rule, *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def require_agreement(what: str, distance: float) -> None:
    """A wrong result has no time worth reporting."""
    if not distance <= TOLERANCE:
        raise BenchError(f"{what} differ by {distance:.1e} of the largest entry")


@dataclass
class Targets:
    rows: list[list[str]] = field(default_factory=list)

    def add(self, what: str, measured: str, target: str, met: bool) -> None:
        self.rows.append([what, measured, target, "met" if met else "**missed**"])

    def at_least(self, what: str, ratio: float, target: float) -> None:
        self.add(what, times(ratio), f"≥ {target:g}×", ratio >= target)

    def at_most(self, what: str, ratio: float, target: float) -> None:
        self.add(what, times(ratio), f"≤ {target:g}×", ratio <= target)

    def within(self, what: str, count: float, target: float) -> None:
        self.add(what, size(count), f"≤ {size(target)}", count <= target)

    def agrees(self, what: str, distance: float) -> None:
        require_agreement(what, distance)
        self.add(what, f"{distance:.1e}", f"≤ {TOLERANCE:.0e}", True)

    def table(self) -> str:
        return table("Targets", ["", "Measured", "Target", ""], self.rows)
