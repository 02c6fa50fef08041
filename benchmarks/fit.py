"""`covidocp.fit` on India's series against SciPy's `least_squares` over `solve_ivp` with finite differences.

The series is covid19india.org's case_time_series.csv, whose path is in the environment variable COVIDOCP_INDIA_CSV.
Both get the same table, the same start and the same bounds; our time includes reading the table and building the model.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import covidocp

VARIABLE = "COVIDOCP_INDIA_CSV"
OBSERVE = {"IS": "Total Confirmed - Total Recovered - Total Deceased", "D": "Total Deceased"}
HEADER = "Date,Date_YMD,Daily Confirmed,Total Confirmed,Daily Recovered,Total Recovered,Daily Deceased,Total Deceased"
WINDOW = {"start": "2020-03-23", "end": "2020-12-31"}
POPULATION = 1.35e9
START = {"S": 1e9, "E": 1000.0}  # the problem's own S and E are the answer to the first fit
FITS = {("S", "E"): 2.1293065, ("S", "E", "alpha1", "alpha2", "beta", "mu1", "mu2"): 0.7357}


def india(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The day, active cases and deaths of the window, read without covidocp from a copy with or without its header."""
    table = pd.read_csv(path, names=HEADER.split(","), dtype=str)
    table = table[table["Date"] != "Date"]
    day = (pd.to_datetime(table["Date"], format="mixed") - pd.Timestamp(WINDOW["start"])).dt.days
    confirmed, recovered, dead = (
        table[f"Total {name}"].astype(float) for name in ("Confirmed", "Recovered", "Deceased")
    )
    return pd.DataFrame({"day": day, "active": confirmed - recovered - dead, "deaths": dead})[day.between(0, 283)]


def residuals(values: Mapping[str, float], data: pd.DataFrame, rtol: float = 1e-8) -> np.ndarray:
    """Kumar's system (1) as a script has it, less the data, each series divided by its maximum."""
    names = ("Lambda", "beta", "gamma1", "gamma2", "delta1", "delta2", "mu1", "mu2", "d", "epsilon", "alpha1", "alpha2")
    Lambda, beta, gamma1, gamma2, delta1, delta2, mu1, mu2, d, epsilon, alpha1, alpha2 = (values[n] for n in names)

    def slopes(_: float, x: np.ndarray) -> list[float]:
        S, L, E, IA, IS, _ = x.tolist()
        return [
            Lambda + alpha2 * L - (alpha1 + d) * S - beta * S * IA,
            alpha1 * S - (alpha2 + d) * L,
            beta * S * IA - (gamma1 + gamma2 + d) * E,
            gamma1 * E - (delta1 + delta2 + mu1 + d) * IA,
            delta1 * IA - (d + mu2 + epsilon) * IS,
            mu1 * IA + mu2 * IS,
        ]

    x0 = [values["S"], POPULATION - values["S"], *(values[name] for name in ("E", "IA", "IS", "D"))]
    days, seen = data["day"].to_numpy(), data[["active", "deaths"]].to_numpy()
    run = solve_ivp(slopes, (0, days[-1]), x0, "LSODA", days, rtol=rtol, atol=1e-6)
    return ((run.y[4:].T - seen) / seen.max(axis=0)).ravel()


def with_scipy(problem: covidocp.Problem, data: pd.DataFrame, free: tuple[str, ...]) -> float:
    """In units of the starting values, without which finite differences cannot cope with beta = 1e-9."""
    values = {name: quantity.value for name, quantity in problem.quantities.items()}
    size = np.array([values[name] for name in free])
    upper = [POPULATION / values["S"] if name == "S" else np.inf for name in free]
    found = least_squares(
        lambda z: residuals(values | dict(zip(free, z * size, strict=True)), data),
        np.ones(len(free)),
        bounds=(0, upper),
    )
    return 2 * found.cost


def with_covidocp(problem: covidocp.Problem, data: pd.DataFrame, free: tuple[str, ...]) -> float:
    return covidocp.fit(problem, data, {"IS": "active", "D": "deaths"}, free).sum_of_squares


def _timed(way: Callable[..., float], *arguments: object) -> tuple[float, float]:
    """The sum of squares, and the least time of five runs, or of as many as start within ten seconds."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 10:
        start = time.perf_counter()
        result = way(*arguments)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def run(out: Path) -> pd.DataFrame:
    """Write fit.csv and return it: a row for each fit. Without the data it is empty, and nothing is written."""
    columns = ["unknowns", "sum of squares", "seconds", "SciPy's sum of squares", "SciPy's seconds", "target", "met"]
    if not os.environ.get(VARIABLE):
        print(f"The fit benchmark is skipped: set {VARIABLE} to the path of India's series.", file=sys.stderr)
        return pd.DataFrame(columns=columns)
    problem, data, rows = covidocp.load("kumar-lockdown", set=START), india(os.environ[VARIABLE]), []
    for free, target in FITS.items():
        ours, theirs = (_timed(way, problem, data, free) for way in (with_covidocp, with_scipy))
        rows.append((len(free), *ours, *theirs, target, ours[0] <= target and ours[1] < theirs[1]))
    table = pd.DataFrame(rows, columns=columns)
    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / "fit.csv", index=False)
    return table


if __name__ == "__main__":
    print(run(Path(sys.argv[1] if len(sys.argv) > 1 else "results")).to_string(index=False))
