"""A scan of khondaker against cold solves, on one core and on two, and its memory at 100 and 1,000 points.

Each run is a process of its own, timed from outside, so starting workers and writing the folder count too.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from covidocp.base.workers import ONE_THREAD

SET_UP = """
import sys, numpy as np, covidocp
problem = covidocp.load("khondaker")
vary = {{"beta": np.linspace(0.15, 0.45, {rows}), "a4": np.geomspace(0.1, 10, {columns})}}
"""
COLD = """
changed = (problem.replace(set={{"beta": beta, "a4": a4}}) for beta in vary["beta"] for a4 in vary["a4"])
rows = [(s.status.value, s.objective) for s in map(covidocp.solve, changed)]
open(sys.argv[1] + "/scan.csv", "w").write("status,objective\\n" + "".join(f"{{a}},{{b!r}}\\n" for a, b in rows))
"""
SCAN = "covidocp.scan(problem, vary, jobs={jobs}, out=sys.argv[1])"


def measure(script: str, **values: int) -> tuple[float, float, pd.DataFrame]:
    """Seconds, the peak of the megabytes that the process and its workers hold together, and its table."""
    with tempfile.TemporaryDirectory() as folder:
        start, peak = time.perf_counter(), 0
        command = [sys.executable, "-c", (SET_UP + script).format(**values), folder]
        process = psutil.Popen(command, env=psutil.Process().environ() | ONE_THREAD)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children()]))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        seconds = time.perf_counter() - start
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return seconds, peak / 1e6, pd.read_csv(Path(folder) / "scan.csv")


def run(out: Path) -> pd.DataFrame:
    """Write every run to scan-runs.csv, and write to scan.csv and return the figures that have targets."""
    large, small = {"rows": 25, "columns": 40}, {"rows": 10, "columns": 10}
    turns = [measure(SCAN, jobs=jobs, **large) for jobs in (1, 2, 1, 2)]
    runs = {
        "cold solves": measure(COLD, **large),
        "scan, 1 job": min(turns[::2], key=lambda run: run[0]),
        "scan, 2 jobs": min(turns[1::2], key=lambda run: run[0]),
        "small scan, 2 jobs": measure(SCAN, jobs=2, **small),
    }
    cold, one, two, few = runs.values()
    difference = max((table["objective"] / cold[2]["objective"] - 1).abs().max() for *_, table in (one, two))
    missed = sum((table["status"] != "optimal").sum() for *_, table in runs.values())
    targets = pd.DataFrame(
        [
            ("time of a 1,000-point scan / 1,000 cold solves", one[0] / cold[0], "<=", 1 / 3),
            ("speed on two cores / on one", one[0] / two[0], ">=", 1.7),
            ("memory at 1,000 points / at 100", two[1] / few[1], "<=", 1.1),
            ("largest relative difference from a cold solve", difference, "<=", 1e-8),
            ("points that are not optimal", missed, "<=", 0),
        ],
        columns=["measure", "value", "relation", "target"],
    )
    targets["met"] = [v <= t if r == "<=" else v >= t for _, v, r, t in targets.itertuples(index=False)]
    out.mkdir(parents=True, exist_ok=True)
    details = [(name, len(table), seconds, megabytes) for name, (seconds, megabytes, table) in runs.items()]
    pd.DataFrame(details, columns=["run", "points", "seconds", "megabytes"]).to_csv(out / "scan-runs.csv", index=False)
    targets.to_csv(out / "scan.csv", index=False)
    return targets


if __name__ == "__main__":
    print(run(Path(sys.argv[1] if len(sys.argv) > 1 else "results")).to_string(index=False))
