"""How often the 95% intervals of `fit` hold the truth, on made-up counts from the right model.

SciPy makes the means and NumPy the noise. The target is 92 to 98 in 100 wherever the likelihood is the right one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import covidocp

from .harness import Row, Setup, in_parallel, one_row

TARGET = (92, 98)
SETS, QUICK_SETS = 200, 5  # with 200, a true 95 is measured with a standard error of 1.5
TRUTH = {"beta": 0.4, "gamma": 0.2, "I": 50.0}
START = {"beta": 0.35, "gamma": 0.18, "I": 20.0}


@dataclass(frozen=True)
class Case:
    population: float
    period: int
    rows: int
    dispersion: float  # infinite for Poisson counts
    likelihood: str
    free: tuple[str, ...] = ("beta", "I")


CASES = {
    "60 days, Poisson": Case(1e6, 1, 60, np.inf, "poisson"),
    "40 days in a town, Poisson": Case(2e3, 1, 40, np.inf, "poisson", tuple(TRUTH)),
    "60 days, dispersion 10": Case(1e6, 1, 60, 10, "negative-binomial"),
    "12 weeks, dispersion 20": Case(1e6, 7, 12, 20, "negative-binomial"),
    "60 days, Poisson, by least squares": Case(1e6, 1, 60, np.inf, "normal"),
}


def model(population: float) -> covidocp.Problem:
    m = covidocp.Model("sir", horizon=150)
    beta, gamma = (m.parameter(name, START[name]) for name in ("beta", "gamma"))
    I = m.state("I", START["I"])
    S = m.state("S", population - I)
    m.dynamics(S=-beta * S * I / population, I=beta * S * I / population - gamma * I)
    return m.build()


def counts(case: Case, seed: int) -> pd.DataFrame:
    beta, gamma, first = TRUTH.values()

    def slopes(_: float, x: np.ndarray) -> list[float]:
        new = beta * x[0] * x[1] / case.population
        return [-new, new - gamma * x[1]]

    t = case.period * np.arange(case.rows + 1)
    mean = -np.diff(solve_ivp(slopes, (0, t[-1]), [case.population - first, first], "DOP853", t, rtol=1e-10).y[0])
    random, k = np.random.default_rng(seed), case.dispersion
    new = random.poisson(mean) if np.isinf(k) else random.negative_binomial(k, k / (k + mean))
    return pd.DataFrame({"t": t[:-1], "new": new})


def covered(name: str, sets: int) -> Iterator[Row]:
    case = CASES[name]
    problem = model(case.population).replace(set={key: TRUTH[key] for key in TRUTH if key not in case.free})
    observe = {f"total(beta*S*I/{case.population})": "new"}
    hits = dict.fromkeys(case.free, 0)
    for seed in range(sets):
        fit = covidocp.fit(problem, counts(case, seed), observe, case.free, likelihood=case.likelihood)
        for key, (low, high) in fit.intervals.items():
            hits[key] += low <= TRUTH[key] <= high
    shares = {key: 100 * count / sets for key, count in hits.items()}
    met = None if case.likelihood == "normal" else all(TARGET[0] <= share <= TARGET[1] for share in shares.values())
    yield {"likelihood": case.likelihood, "sets": sets, **shares, "met": met}


def run(setup: Setup) -> pd.DataFrame:
    def one(name: str) -> list[Row]:
        row = one_row("coverage.covered", name, QUICK_SETS if setup.quick else SETS, timeout=900)
        return [{"data": name} | row]

    table = pd.DataFrame(in_parallel(one, CASES, setup.jobs))
    failures = [name for name in ("status", "message") if name in table]
    return table.reindex(columns=["data", "likelihood", "sets", *TRUTH, "met", *failures])
