"""Running a benchmark over a range of seeds, in processes or from its own command line."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from .harness import Row, in_parallel, isolated

CHUNK, TIMEOUT = 25, 1000.0  # the seeds of one process, and its seconds


def over_seeds(function: str, count: int, jobs: int, *arguments: Any) -> list[Row]:
    """A row for each seed from `function(first, stop, *arguments)`. A crash costs only the seed that caused it."""

    def work(first: int) -> list[Row]:
        stop, rows = min(first + CHUNK, count), list[Row]()
        while first + len(rows) < stop:
            found, missing = isolated(function, first + len(rows), stop, *arguments, timeout=TIMEOUT)
            rows += found
            if first + len(rows) < stop:
                rows.append({"seed": first + len(rows), **missing})
        return rows

    return in_parallel(work, range(0, count, CHUNK), jobs)


def command_line(module: str, description: str, time_limit: float, **flags: str) -> tuple[argparse.Namespace, int, int]:
    """The options, the first seed and the one after the last."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{module}", description=description.splitlines()[0])
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, nargs="?", help="included; by default the first")
    parser.add_argument("--time-limit", type=float, default=time_limit, help="seconds for each solve (%(default)s)")
    for flag, meaning in (flags | {"toml": "print the first as a problem file, and solve nothing"}).items():
        parser.add_argument(f"--{flag}", action="store_true", help=meaning)
    options = parser.parse_args()
    return options, options.first, max(options.first, options.last or 0) + 1


def show(table: Sequence[Row]) -> None:
    for row in table:
        print("; ".join(f"{key}: {value:{'.4g' if isinstance(value, float) else ''}}" for key, value in row.items()))
