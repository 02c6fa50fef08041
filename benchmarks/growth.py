"""How time and memory grow with the number of states, and with the horizon."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import covidocp

from .harness import Row, Setup, error, fastest, one_row
from .variations import PROBLEMS

if TYPE_CHECKING:
    import pandas as pd

# By the number of groups: from a separate fine sweep, good to 1e-9.
OPTIMA = {2: 1.246786977, 4: 0.9255362834, 16: 0.8212769504, 20: 0.8187681522}
METHODS = ("collocation", "sweep")


def age_groups(count: int) -> covidocp.Problem:
    """An SEIR epidemic in mixing age groups: four states and a vaccination rate for each."""
    m = covidocp.Model(f"age-groups-{count}", horizon=120, time_unit="day")
    beta, sigma, gamma = m.parameter("beta", 0.45), m.parameter("sigma", 0.25), m.parameter("gamma", 0.2)
    ages = [(i + 0.5) / count for i in range(count)]
    start = {"S": 0.998, "E": 0.001, "I": 0.001, "R": 0.0}
    groups = [[m.state(f"{name}{i}", value) for name, value in start.items()] for i in range(count)]
    cost = 0
    for i, (age, (S, E, I, _)) in enumerate(zip(ages, groups, strict=True)):
        v = m.control(f"v{i}", 0, 0.03)
        # The reference optima are for coefficients of six decimals.
        contacts = [round((1.4 - 0.8 * age) * (0.5 + 1.5 * math.exp(-4 * abs(age - a))) / count, 6) for a in ages]
        new = beta * S * sum(contact * group[2] for contact, group in zip(contacts, groups, strict=True))
        slopes = -new - v * S, new - sigma * E, sigma * E - gamma * I, gamma * I + v * S
        m.dynamics({f"{name}{i}": slope for name, slope in zip(start, slopes, strict=True)})
        cost += round(0.2 + 4 * age**3, 6) * I + 20 * v**2
    m.minimize(running=cost / count)
    return m.build()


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
