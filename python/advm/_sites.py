"""Source positions for bytecode. The native module asks once for each code object."""

import os
import sys
from types import CodeType

_LIBRARIES = ("advm", "numpy", "scipy")


def positions(code: CodeType) -> tuple[str, list[tuple[int, int]]] | None:
    """The file, and the line and column of each instruction; `None` for library code."""
    if is_library(code.co_filename):
        return None
    found = []
    latest: dict[tuple[int, int], tuple[int, int]] = {}
    owners: dict[tuple[int, int, int, int], tuple[int, int]] = {}
    for line, end_line, column, end_column in code.co_positions():
        if line is None or end_line is None or column is None or end_column is None:
            found.append((line or code.co_firstlineno, 1))
            continue
        # The two products of `a * b * c` both start at `a`, and the scheduler must tell them
        # apart. So an expression that extends an earlier one is placed where that one ends.
        start, end = (line, column), (end_line, end_column)
        earlier = latest.get(start, end)
        own_line, own_column = owners.setdefault(start + end, earlier if earlier < end else start)
        latest[start] = end
        found.append((own_line, own_column + 1))
    return code.co_filename, found


def is_library(file: str) -> bool:
    paths = (getattr(sys.modules.get(name), "__path__", ()) for name in _LIBRARIES)
    return any(file.startswith(folder + os.sep) for path in paths for folder in path)
