"""How many of the generator's everyday problems are solved, and how fast.

python -m benchmarks.everyday FIRST LAST [--hazards]     solve these seeds, and list the misses
python -m benchmarks.everyday SEED --toml [--hazards]    print one as a problem file
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

import covidocp

from .generator import CHATTERING_TOL, HAZARDS, TOL, draw
from .harness import Row, Setup
from .seeds import command_line, over_seeds, show

if TYPE_CHECKING:
    import pandas as pd

COUNT, TIME_LIMIT = 1000, 20.0


def measure(first: int, stop: int, hazards: bool = False, time_limit: float = TIME_LIMIT) -> Iterator[Row]:
    covidocp.solve(covidocp.load("khondaker"), tol=0.1)  # loads the libraries
    for seed in range(first, stop):
        drawn = draw(seed, hazards)
        problem, start = drawn.problem, time.process_time()
        solution = covidocp.solve(problem, tol=drawn.tol, time_limit=time_limit)
        yield {
            "seed": seed,
            "chatters": drawn.chatters,
            "status": str(solution.status),
            "seconds": time.process_time() - start,
            "objective": solution.objective,
            "error": solution.error,
            "label": drawn.label,
            "message": solution.message,
        }


def summary(rows: Sequence[Row]) -> list[Row]:
    table = []
    for kind, tol, chatters in (("do not chatter", TOL, False), ("may chatter", CHATTERING_TOL, True)):
        if own := [row for row in rows if row.get("chatters", False) == chatters]:
            seconds = [row.get("seconds", TIME_LIMIT) for row in own]
            solved = sum(row["status"] == "optimal" for row in own)
            row = {"problems": kind, "tol": tol, "count": len(own), "optimal, %": 100 * solved / len(own)}
            quantiles = {"median, s": 0.5, "90% within, s": 0.9, "99% within, s": 0.99}
            table.append(row | {name: float(np.quantile(seconds, q)) for name, q in quantiles.items()})
    return table


def run(setup: Setup) -> pd.DataFrame:
    """Seconds are of processor time. Every run goes to everyday-runs.csv."""
    import pandas as pd

    rows = over_seeds("everyday.measure", 4 if setup.quick else COUNT, setup.jobs)
    pd.DataFrame(rows).to_csv(setup.out / "everyday-runs.csv", index=False)
    return pd.DataFrame(summary(rows))


def main() -> None:
    options, first, stop = command_line("everyday", __doc__, TIME_LIMIT, hazards=f"add any of: {', '.join(HAZARDS)}")
    if options.toml:
        print(draw(first, options.hazards).toml, end="")
        return
    rows, miss = [], "{seed}: {status} in {seconds:.1f} s, error {error:.0e} ({label}). {message}"
    for row in measure(first, stop, options.hazards, options.time_limit):
        rows.append(row)
        if row["status"] != "optimal" or row["seconds"] > 3:
            print(miss.format(**row), flush=True)
    show(summary(rows))


if __name__ == "__main__":
    main()
