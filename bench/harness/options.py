"""What the command line tells every benchmark."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .measure import Expected
from .tools import BenchError


@dataclass
class Options:
    models: list[str] | None
    peers: list[str]
    shrink: int
    seconds: float
    limit: float
    rounds: int
    expected: Expected
    out: Path

    def chosen(self, models: Iterable[str]) -> list[str]:
        """Those of a benchmark's models that were asked for."""
        offered = list(models)
        chosen = [model for model in offered if self.models is None or model in self.models]
        if not chosen:
            raise BenchError(f"this benchmark runs on {', '.join(offered)}")
        return chosen

    def expected_of(self, entry: str) -> dict[str, list[float]] | None:
        """Expected values hold only at the sizes they were computed for."""
        if not self.expected or self.shrink > 1:
            return None
        if entry not in self.expected:
            raise BenchError(f"the file of expected values has no entry {entry}")
        return self.expected[entry]
