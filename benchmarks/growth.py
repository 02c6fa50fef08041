"""How time and memory grow with the number of states and with the horizon, and large models against a script."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import covidocp

from . import doses
from .ages import Ages
from .harness import Row, Setup, error, fastest, one_row
from .variations import PROBLEMS

if TYPE_CHECKING:
    import pandas as pd

# By the number of groups: from a separate fine sweep, good to 1e-9.
OPTIMA = {2: 1.246786977, 4: 0.9255362834, 16: 0.8212769504, 20: 0.8187681522}
METHODS = ("collocation", "sweep")
# Each model with its tol, and its optimum from outside with how far that can be trusted.
LARGE = {
    "4 groups, supply": (Ages(4, supply=True), 1e-8, 2.238644, 2e-6),
    "16 groups, supply": (Ages(16, supply=True), 1e-8, 2.062844, 3e-6),
    "8 groups, supply, linear": (Ages(8, supply=True, linear=True), 1e-6, 1.68989, 3e-5),
    "16 groups, supply, linear": (Ages(16, supply=True, linear=True), 1e-6, 1.64946, 5e-5),
    "50 groups": (Ages(50), 1e-8, 0.8150191023, 1e-9),
    "20 regions of 5 ages, supply": (Ages(5, 20, supply=True), 1e-6, math.nan, math.nan),
}
LIMIT, REGIONS_LIMIT = 45, 120  # seconds for one solve; the second is ours on the largest model


def age_groups(count: int) -> covidocp.Problem:
    return Ages(count).problem()


def measure(name: str, size: int, method: str) -> Iterator[Row]:
    """`size` is the number of age groups, or the factor on the horizon."""
    covidocp.solve(age_groups(1), method, 1e-3)  # loads the libraries
    problem = covidocp.load(name) if name in PROBLEMS else age_groups(size if name == "age groups" else 2)
    if name != "age groups":
        problem = problem.replace(horizon=size * problem.horizon.value)
    solve = partial(covidocp.solve, problem, method, time_limit=40)
    solution, seconds = fastest(solve, 1)
    if seconds < 1:
        seconds = min(seconds, fastest(solve, 2)[1])
    yield {"status": str(solution.status), "objective": solution.objective, "seconds": seconds}


def run(setup: Setup) -> pd.DataFrame:
    """`error` is against the outside optimum where there is one, and else against the other method."""
    import pandas as pd

    from covidocp.output import style

    series = {"age groups": (2, 4, 8, 16, 20)} | dict.fromkeys(("two age groups", *PROBLEMS), (1, 10))
    if setup.quick:
        series = {"age groups": (2, 4), "khondaker": (1, 10)}
    blank, rows = dict.fromkeys(("objective", "seconds", "megabytes"), math.nan), []
    for name, sizes in series.items():
        runs = {(m, n): blank | one_row("growth.measure", name, n, m, timeout=60) for m in METHODS for n in sizes}
        for (method, size), run in runs.items():
            ages, other = name == "age groups", runs[METHODS[method == METHODS[0]], size]["objective"]
            rows.append(
                {"problem": name, "size": f"{4 * size} states" if ages else f"horizon x{size}", "method": method}
                | {
                    "status": run["status"],
                    "error": error(run["objective"], OPTIMA.get(size, other) if ages else other),
                }
                | {"seconds": run["seconds"], "times the smallest": run["seconds"] / runs[method, sizes[0]]["seconds"]}
                | {"megabytes": run["megabytes"]}
            )
    table = pd.DataFrame(rows)
    figure, (axes,) = style.panels(size=(5, 3.4))
    states = [4 * size for size in series["age groups"]]
    for index, method in zip((0, 2), METHODS, strict=True):
        own = table[(table.problem == "age groups") & (table.method == method)]
        axes.loglog(states, own.seconds.where(own.status == "optimal"), marker="o", label=method, **style.line(index))
    axes.set_xticks(states, map(str, states))
    axes.set_xticks([], minor=True)
    axes.margins(x=0.04)
    style.label(axes, "states", "seconds", "An epidemic in age groups")
    style.legend(figure)
    style.save(figure, setup.out / "growth.png")
    return table


def measure_large(name: str, by_script: bool, limit: float) -> Iterator[Row]:
    """Building the model is not timed for covidocp; the script builds only its NLP."""
    model, tol, _, _ = LARGE[name]
    if by_script:
        doses.solve(Ages(1), limit)  # loads IPOPT
        (objective, status), seconds = fastest(partial(doses.solve, model, limit), 1)
    else:
        covidocp.solve(age_groups(1), tol=1e-3)
        solution, seconds = fastest(partial(covidocp.solve, model.problem(), tol=tol, time_limit=limit), 1)
        objective, status = solution.objective, str(solution.status)
    yield {"status": status, "objective": objective, "seconds": seconds}


def against_script(setup: Setup) -> pd.DataFrame:
    """The script's error is against our answer. Where it ran out of time, the ratio is only a lower bound."""
    import pandas as pd

    blank, rows = dict.fromkeys(("objective", "seconds", "megabytes"), math.nan), []
    for name in list(LARGE)[: 1 if setup.quick else None]:
        model, tol, optimum, trusted = LARGE[name]
        ours, script = (
            blank | one_row("growth.measure_large", name, by_script, limit, timeout=limit + 10)
            for by_script, limit in ((False, REGIONS_LIMIT if model.regions > 1 else LIMIT), (True, LIMIT))
        )
        solved = script["status"] == "Solve_Succeeded"
        ratio = (script["seconds"] if solved else LIMIT) / ours["seconds"]
        late = script["status"] in ("timeout", "Maximum_WallTime_Exceeded")
        rows.append(
            {"problem": name, "tol": tol, "status": ours["status"], "objective": f"{ours['objective']:.10g}"}
            | {"from the reference": error(ours["objective"], optimum), "which is good to": trusted}
            | {"seconds": ours["seconds"], "megabytes": ours["megabytes"], "script": script["status"]}
            | {"script's error": error(script["objective"], ours["objective"]) if solved else math.nan}
            | {"script's seconds": script["seconds"], "script's megabytes": script["megabytes"]}
            | {"times as fast": f"{'over ' * late}{ratio:.2g}" if solved or late else None}
        )
    return pd.DataFrame(rows)
