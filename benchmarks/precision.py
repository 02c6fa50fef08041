"""Work against precision: five methods on the six problems, with tolerances from 1e-3 to 1e-10."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import covidocp
from covidocp.verification.race import CLAIMS, METHODS, timed

from .harness import Row, Setup, error, in_parallel, isolated, optimum
from .variations import PROBLEMS

if TYPE_CHECKING:
    import pandas as pd

TOLS = tuple(float(f"1e-{k}") for k in range(3, 11))
LEVELS = (1e-4, 1e-8)


def measure(name: str, method: str, tols: list[float], limit: float) -> Iterator[Row]:
    """From loose to tight, so that the process's peak memory so far is about that of the last run."""
    timed(covidocp.load(name), method, 0.1, 0.2)  # loads the libraries
    for tol in tols:
        run = timed(covidocp.load(name), method, tol, limit)
        for _ in range(2 if run.seconds < 0.3 else 0):
            run = min(run, timed(covidocp.load(name), method, tol, limit), key=lambda each: each.seconds)
        yield dataclasses.asdict(run) | {"error": error(run.objective, optimum(name))}


def run(setup: Setup) -> pd.DataFrame:
    """Every run goes to precision-runs.csv. The table has the least seconds to a real error within each level."""
    import pandas as pd

    from covidocp.output import style
    from covidocp.verification.race_figures import work_precision

    names, tols = (PROBLEMS[:2], TOLS[:4:3]) if setup.quick else (PROBLEMS, TOLS)

    def work(task: tuple[str, str]) -> list[Row]:
        name, method = task
        limit = 8.0 if method == "shooting" else 3.0
        rows, missing = isolated("precision.measure", name, method, tols, limit, timeout=len(tols) * limit + 30)
        rows += [{"method": method, "tol": tol, "error": float("nan"), **missing} for tol in tols[len(rows) :]]
        return [{"problem": name, **row} for row in rows]

    runs = pd.DataFrame(in_parallel(work, itertools.product(names, METHODS), setup.jobs))
    runs.to_csv(setup.out / "precision-runs.csv", index=False)
    figure, axes = style.panels(len(names), size=(3.8, 3.0))
    for panel, name in zip(axes, names, strict=True):
        work_precision(panel, runs[runs.problem == name], name)
    style.legend(figure, columns=len(METHODS))
    style.save(figure, setup.out / "precision.png")

    rows = []
    for level, name in itertools.product(LEVELS, names):
        good = runs[(runs.problem == name) & runs.status.isin(CLAIMS) & (runs.error <= level)]
        seconds = {method: good[good.method == method].seconds.min() for method in METHODS}
        rows.append({"seconds to an error of": level, "problem": name, **seconds})
    return pd.DataFrame(rows)
