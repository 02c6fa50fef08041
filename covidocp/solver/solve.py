"""From a problem to a checked solution."""

from __future__ import annotations

import dataclasses
import importlib
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from covidocp.base.errors import InputError, positive, unknown
from covidocp.model.compiled import LOCK
from covidocp.model.interrupts import interruptible
from covidocp.model.method import Guess, Method, Settings
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status, Step
from covidocp.simulation.check import certify

METHODS = {
    "collocation": ("covidocp.direct.collocation", "Collocation"),
    "shooting": ("covidocp.direct.shooting", "Shooting"),
    "sweep": ("covidocp.indirect.sweep", "Sweep"),
    "textbook": ("covidocp.indirect.textbook", "Textbook"),
}
TIME_LIMIT = 120.0
TIGHTEST_TOL = 1e-12
MOST_CHECKS = 5


class Solver:
    """Solves one problem again and again with other values, each time starting from its last optimal solution.

    `tol` is the relative error wanted in the objective, and `time_limit` is in seconds for each solve. `progress` is
    called with each step of `Solution.history`. `options` go to the method: to IPOPT, for the direct ones.
    """

    def __init__(
        self,
        problem: Problem,
        method: str = "collocation",
        tol: float = 1e-8,
        *,
        time_limit: float | None = None,
        progress: Callable[[Step], None] | None = None,
        options: Mapping[str, Any] | None = None,
        over: Any = None,
        risk: str = "mean",
    ) -> None:
        if over is not None:
            raise InputError(f"Solving over many sets of values, by their {risk} cost, is not available.")
        if not isinstance(problem, Problem):
            raise InputError(f"Expected a Problem, not {problem!r}. Get one from covidocp.load or Model.build.")
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        if not TIGHTEST_TOL <= positive("tol", tol) < 1:
            raise InputError(f"tol is a relative error: choose it between {TIGHTEST_TOL:g} and 1, not {tol:g}.")
        if not problem.controls or not problem.has_objective:
            lacks = "objective" if problem.controls else "controls"
            raise InputError(f"{problem.name} has no {lacks}, so there is nothing to optimise. Simulate it instead.")
        self._problem = problem
        self._time_limit = TIME_LIMIT if time_limit is None else positive("The time limit", time_limit)
        self._settings = Settings(float(tol), progress=progress, options=dict(options or {}))
        self._last: Solution | None = None
        self._name = method
        self._build()

    def __getstate__(self) -> dict[str, Any]:
        """What is compiled is left behind, and built again. The last solution still serves as a start."""
        return {name: value for name, value in vars(self).items() if name != "_method"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build()

    def _build(self) -> None:
        module, name = METHODS[self._name]
        with LOCK, interruptible():
            self._method: Method = getattr(importlib.import_module(module), name)(self._problem)

    def solve(
        self,
        *,
        set: Mapping[str, float] | None = None,
        off: Iterable[str] = (),
        horizon: float | None = None,
        guess: Guess | None = None,
        warm: bool = True,
    ) -> Solution:
        """Solve with these changes to the problem that the solver was built with; from cold unless `warm`."""
        problem = self._problem
        if set or off or horizon is not None:
            problem = problem.replace(set=set, off=off, horizon=horizon)
        _refuse_foreign(problem, guess)
        with LOCK, interruptible(), np.errstate(all="ignore"):
            start = time.perf_counter()
            settings = dataclasses.replace(self._settings, deadline=start + self._time_limit)
            solution = self._checked(problem, settings, self._last if guess is None and warm else guess)
            solution = dataclasses.replace(solution, seconds=time.perf_counter() - start)
            if solution.status == Status.OPTIMAL:
                self._last = solution
        return solution

    def _checked(self, problem: Problem, settings: Settings, guess: Guess | None) -> Solution:
        refused: list[Solution] = []
        for candidate in self._method.candidates(problem, settings, guess):
            if candidate.status != Status.INACCURATE or not candidate.error <= settings.tol:
                if not refused:
                    return candidate
                break
            checked = certify(candidate, settings)
            if checked.status == Status.OPTIMAL:
                return checked
            refused.append(checked)
            if len(refused) == MOST_CHECKS:
                break
        best = min(refused, key=lambda solution: solution.error)
        advice = " Loosen tol, or shorten the horizon if the equations amplify small errors."
        return dataclasses.replace(best, message=best.message + advice)


def solve(
    problem: Problem,
    method: str = "collocation",
    tol: float = 1e-8,
    *,
    guess: Guess | None = None,
    time_limit: float | None = None,
    progress: Callable[[Step], None] | None = None,
    options: Mapping[str, Any] | None = None,
    search: bool = False,
    over: Any = None,
    risk: str = "mean",
) -> Solution:
    """Find the optimal controls by `collocation`, `shooting`, `sweep` or `textbook`. See `Solver` for the rest.

    `guess` is never needed. It is an earlier solution, or for some controls a constant or a function of time.
    """
    start = time.perf_counter()
    solver = Solver(problem, method, tol, time_limit=time_limit, progress=progress, options=options, over=over, risk=risk)
    if search:
        raise InputError("The search for other optima is not available.")
    return dataclasses.replace(solver.solve(guess=guess), seconds=time.perf_counter() - start)


def _refuse_foreign(problem: Problem, guess: Guess | None) -> None:
    if isinstance(guess, Solution):
        if (list(guess.problem.states), list(guess.problem.controls)) != (list(problem.states), list(problem.controls)):
            raise InputError(f"The guess solves {guess.problem.name}, which has other states or controls.")
    elif guess is not None and not isinstance(guess, Mapping):
        raise InputError("A guess is a Solution, or a mapping from controls to constants or functions of time.")
