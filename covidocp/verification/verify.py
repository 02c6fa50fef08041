"""Solving by independent methods, and saying whether they agree."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covidocp.base.errors import InputError
from covidocp.base.frozen import Array, Named
from covidocp.indirect.hamiltonian import obstacle
from covidocp.language.catalog import builtin_names, load
from covidocp.model.compiled import LOCK
from covidocp.model.piecewise import gauss
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status
from covidocp.simulation.margins import Margins, control_sizes
from covidocp.solver.solve import Solver

from .pontryagin import residual_limit, residuals
from .restarts import better_start

METHODS = ("collocation", "shooting", "sweep")
QUANTITIES = ("states", "controls", "costates")
APART = 1e-2  # states that differ by this much of their peak are on another path
Given = Problem | str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """One problem's verdict, which `message` puts in words.

    `solutions` holds the methods that ran, and `skipped` why the others do not apply. `best` is the method with the
    lowest optimal cost. `differences` are the largest relative ones between two optimal solutions, and `residuals`
    those of Pontryagin's conditions along the direct solution.
    """

    problem: Problem
    agree: bool
    message: str
    best: str | None
    solutions: Mapping[str, Solution]
    skipped: Mapping[str, str]
    differences: Mapping[str, float]
    residuals: Mapping[str, float]

    def __repr__(self) -> str:
        return f"<CrossCheck of {self.problem.name}: {self.message}>"

    def to_dict(self) -> dict[str, Any]:
        keys = ("status", "objective", "error", "seconds", "message")
        methods = {name: {key: getattr(s, key) for key in keys} for name, s in self.solutions.items()}
        for name, reason in self.skipped.items():
            methods[name] = dict.fromkeys(keys) | {"status": "skipped", "message": reason}
        return {
            "agree": self.agree,
            "message": self.message,
            "best": self.best,
            "methods": methods,
            "differences": dict(self.differences),
            "residuals": dict(self.residuals),
        }


@dataclass(frozen=True, eq=False)
class Verification:
    problems: Mapping[str, CrossCheck]
    tol: float

    @property
    def agree(self) -> bool:
        return all(check.agree for check in self.problems.values())

    def to_dict(self) -> dict[str, Any]:
        problems = {name: check.to_dict() for name, check in self.problems.items()}
        return {"format": 1, "agree": self.agree, "tol": self.tol, "problems": problems}


def builtin_problems() -> list[str]:
    """Those that have something to optimise."""
    return [name for name in builtin_names() if load(name).has_objective]


def verify(
    problems: Given | Iterable[Given] | Mapping[str, Given] | None = None,
    tol: float = 1e-8,
    *,
    time_limit: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Verification:
    """Solve each problem from cold by collocation, shooting and the sweep, and compare. By default, the built-in ones.

    `time_limit` is for each solve, and `progress` is called with the solves done and their total. `out` is a folder
    for verify.json and a figure of each problem.
    """
    named = _named(builtin_problems() if problems is None else problems)
    if out is not None:
        from covidocp.output.files import check_folder

        check_folder(out)
    # All are built first, so that bad input is refused before the long work.
    reasons = {name: obstacle(problem) for name, problem in named.items()}
    solvers = {
        (name, method): Solver(problem, method, tol, time_limit=time_limit)
        for name, problem in named.items()
        for method in METHODS
        if method != "sweep" or not reasons[name]
    }
    solutions: dict[str, dict[str, Solution]] = {name: {} for name in named}
    report, total = progress or (lambda done, total: None), len(solvers)
    report(0, total)
    for done, (name, method) in enumerate(list(solvers), 1):
        solver, direct = solvers.pop((name, method)), solutions[name].get("collocation")
        if method == "sweep" and direct and direct.status == Status.OPTIMAL and len(_jumps(direct, 0.1)):
            reasons[name] = "the best control jumps, and a sweep cannot move a jump"
        else:
            solutions[name][method] = solver.solve()
        report(done, total)
    checks = {name: judge(solutions[name], {"sweep": why} if why else {}, tol) for name, why in reasons.items()}
    for name, check in checks.items():
        if check.agree and (better := better_start(check.solutions["collocation"])):
            checks[name] = dataclasses.replace(check, agree=False, message=better)
    verification = Verification(Named(checks), float(tol))
    if out is not None:
        from .figures import save

        save(verification, out)
    return verification


def _named(problems: Given | Iterable[Given] | Mapping[str, Given]) -> dict[str, Problem]:
    def loaded(given: Given) -> Problem:
        if not isinstance(given, Problem | str | os.PathLike):
            raise InputError(f"Expected a Problem, its name or its path, not {given!r}.")
        return given if isinstance(given, Problem) else load(given)

    named: dict[str, Problem] = {}
    if isinstance(problems, Mapping):
        named = {str(name): loaded(given) for name, given in problems.items()}
    else:
        for problem in map(
            loaded, [problems] if isinstance(problems, str) or not isinstance(problems, Iterable) else problems
        ):
            names = itertools.chain([problem.name], (f"{problem.name} ({i})" for i in itertools.count(2)))
            named[next(name for name in names if name not in named)] = problem
    if not named:
        raise InputError("There is no problem to verify. Give one, or None for the built-in ones.")
    return named


def judge(solutions: Mapping[str, Solution], skipped: Mapping[str, str], tol: float) -> CrossCheck:
    """They agree if all that ran are optimal, their costs are within 10 tol, and the residuals are small."""
    problem = next(iter(solutions.values())).problem
    optimal = {name: s for name, s in solutions.items() if s.status == Status.OPTIMAL}
    direct = [s for s in (*optimal.values(), *solutions.values()) if s.method != "sweep" and s.has_trajectory]
    found = residuals(direct[0]) if direct else Named[float]()
    best = min(optimal, key=lambda name: optimal[name].objective, default=None)
    pairs = [differences(*pair) for pair in itertools.combinations(optimal.values(), 2)]
    largest = Named((key, max(pair[key] for pair in pairs)) for key in (pairs[0] if pairs else ()))

    failures: dict[str, list[str]] = {}
    for name, s in solutions.items():
        if name not in optimal:
            failures.setdefault(f"{s.status}: {s.message}", []).append(name)
    faults = [f"By {' and '.join(names)} it is {failure}" for failure, names in failures.items()]
    if best and pairs and not largest["objective"] <= 10 * tol:
        worst = max(optimal, key=lambda name: optimal[name].objective)
        apart = differences(optimal[best], optimal[worst])
        distinct = max(apart["states"], apart["controls"]) > APART
        faults.append(
            f"The methods {'found different local optima' if distinct else 'disagree by more than 10 tol'}. "
            f"The better one is that of {best}, {optimal[best].objective:.10g}, "
            f"against {optimal[worst].objective:.10g} by {worst}."
        )
    limit = residual_limit(tol)
    if large := [f"{name} {value:.1e}" for name, value in found.items() if not value <= limit]:
        faults.append(
            f"The solution by {direct[0].method} misses Pontryagin's conditions by more than {limit:.0e}: "
            f"{', '.join(large)}."
        )
    if len(optimal) < 2 and not faults:
        faults.append("One method alone confirms nothing.")

    words = faults or [_agreement(len(optimal), largest, limit)]
    words = words + [f"The {name} does not apply: {reason}." for name, reason in skipped.items()]
    if skipped and not faults:
        words.append("So this rests on the two transcriptions and the residuals.")
    return CrossCheck(problem, not faults, " ".join(words), best, Named(solutions), Named(skipped), largest, found)


def _agreement(count: int, largest: Mapping[str, float], limit: float) -> str:
    digits = int(-np.log10(max(largest["objective"], 1e-12)))
    text = f"{'Three independent' if count == 3 else 'Two'} methods agree to {digits} digits."
    if largest["states"] > max(APART, 10 * limit):
        text += " They reach that cost by different paths, so the optimum is not unique, or is very flat."
    elif max(largest["controls"], largest["costates"]) > max(APART, 10 * limit):
        text += " Their controls or costates differ where the cost hardly depends on them."
    return text


def _jumps(solution: Solution, share: float) -> Array:
    """The times at which a control jumps by more than this share of its size."""
    problem, controls = solution.problem, solution.trajectory.controls
    ends = np.clip(controls.sample(np.array([0.0, 1.0])), *problem.bounds)
    steps = np.abs(ends[1:, 0] - ends[:-1, 1]) / control_sizes(problem, controls.values)
    return controls.breaks[1:-1][(steps > share).any(axis=1)]


def differences(first: Solution, second: Solution) -> dict[str, float]:
    """The relative difference in the objective, and the largest in the states, controls and costates."""
    _, curves, size = difference_curves(first, second)
    largest = {name: float(np.nanmax(curve, initial=0.0)) for name, curve in curves.items()}
    return {"objective": abs(first.objective - second.objective) / size, **largest}


def difference_curves(first: Solution, second: Solution) -> tuple[Array, dict[str, Array], float]:
    """The times of `first`, the largest relative differences at each, and the size of the objective.

    Controls are not compared (NaN) between the two methods' times of one jump, nor costates where a path constraint
    binds, since there they are not unique.
    """
    problem, pair = first.problem, (first, second)
    breaks = np.union1d(*(s.trajectory.states.breaks / s.horizon for s in pair))
    share = (breaks[:-1, None] + np.diff(breaks)[:, None] * gauss(4))[np.diff(breaks) > 1e-9].ravel()
    x, u, costates = (np.array([getattr(s.trajectory, name)(share * s.horizon) for s in pair]) for name in QUANTITIES)
    u = np.clip(u, *problem.bounds)
    with LOCK, np.errstate(all="ignore"):
        sizes = Margins.of(problem).sizes(problem, first.trajectory.states, first.trajectory.controls, first.objective)
    u_sizes = control_sizes(problem, u)

    jumping, binding = np.zeros((2, len(share)), dtype=bool)
    for s in pair:
        for time in _jumps(s, APART):
            jumping |= np.abs(share - time / s.horizon) < 1e-4
        for start, stop in itertools.chain.from_iterable(s.active.values()):
            binding |= (share > start / s.horizon - 1e-2) & (share < stop / s.horizon + 1e-2)
    peaks = np.abs(costates[:, ~binding]).max(axis=(0, 1), initial=0.0)
    curves = {
        name: np.where(skip, np.nan, (np.abs(values[0] - values[1]) / size).max(axis=1))
        for name, values, size, skip in (
            ("states", x, sizes.states, np.zeros_like(jumping)),
            ("controls", u, u_sizes, jumping),
            ("costates", costates, np.maximum(peaks, 1e-3 * sizes.objective / sizes.states), binding),
        )
    }
    return share * first.horizon, curves, sizes.objective
