"""What a direct method keeps of its last answers: a warm start needs more than a solution shows."""

from __future__ import annotations

import dataclasses
from collections import deque
from typing import NamedTuple

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.error.estimate import Estimate
from covidocp.direct.error.refinement import Goal, thinned
from covidocp.direct.iterate import Iterate
from covidocp.direct.ladder import is_plain
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Trajectory
from covidocp.simulation.margins import Sizes


class Answer(NamedTuple):
    problem: Problem
    trajectory: Trajectory
    iterate: Iterate
    estimate: Estimate


class Memory:
    def __init__(self) -> None:
        self._answers: deque[Answer] = deque(maxlen=2)
        self._needed = 0  # the intervals of the last solve from cold

    def keep(self, solution: Solution, iterate: Iterate, estimate: Estimate, cold: bool) -> None:
        if cold:
            self._answers.clear()
            self._needed = len(iterate.mesh)
        self._answers.append(Answer(solution.problem, solution.trajectory, iterate, estimate))

    @property
    def sizes(self) -> Sizes:
        return self._answers[-1].estimate.sizes

    def start(self, problem: Problem, guess: Solution, horizon: float, tol: float) -> Iterate | None:
        """A start for `problem`, if `guess` is the last answer."""
        if not self._answers or self._answers[-1].trajectory is not guess.trajectory:
            return None
        last = self._answers[-1]
        start = last.iterate
        if is_plain(problem, start.mesh):
            mesh = thinned(last.problem, start.mesh, last.estimate, Goal(tol, warm=True))
            start = self._extrapolated(problem) if mesh is start.mesh else start.on(mesh)
        start = start.stretched(horizon)
        if len(start.mesh) > 1.3 * self._needed + 5:  # refinement only adds, so it must be undone at times
            start = start.on(start.mesh.coarsened(self._needed))
        return start

    def _extrapolated(self, problem: Problem) -> Iterate:
        """Where the values go on as they went, as in a scan, so do the solution and the breaks on its kinks."""
        before, last = self._answers[0].iterate, self._answers[-1].iterate
        if before is last or before.x.shape != last.x.shape:
            return last
        first, second, third = (_values(each) for each in (self._answers[0].problem, self._answers[1].problem, problem))
        old, new = _change(first, second), _change(second, third)
        share = (old @ new) / (old @ old)
        if not (abs(share) < 2.1 and np.linalg.norm(new - share * old) < 0.3 * np.linalg.norm(new)):
            return last

        def ahead(a: Array | None, b: Array | None) -> Array:
            assert a is not None and b is not None
            return b + share * (b - a)

        mesh = dataclasses.replace(last.mesh, breaks=ahead(before.mesh.breaks, last.mesh.breaks))
        x, u = ahead(before.x, last.x), ahead(before.u, last.u)
        # An outbreak that changes by decades would be carried past zero.
        crosses = ((last.x > 0) & (before.x > 0) & (x <= 0) & (last.x > 1e-12 * last.x.max(axis=(0, 1)))).any()
        if crosses or np.abs(mesh.widths / last.mesh.widths - 1).max() > 0.8:
            return last
        return dataclasses.replace(last, mesh=mesh, x=x, u=u, costates=ahead(before.costates, last.costates))


def _values(problem: Problem) -> Array:
    return np.concatenate([problem.p, problem.x0, [problem.horizon.value]])


def _change(a: Array, b: Array) -> Array:
    return (b - a) / (np.abs(a) + np.abs(b) + 1e-300)
