"""What a direct method keeps of its last answers: a warm start needs more than a solution shows."""

from __future__ import annotations

import dataclasses
from collections import deque
from typing import NamedTuple

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.error.goal import Goal
from covidocp.direct.error.refinement import thinned
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import Mesh
from covidocp.direct.record import Answer
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution

BLOAT = 1.3  # times the intervals that a solve from cold needed


class Kept(NamedTuple):
    solution: Solution
    answer: Answer


class Memory:
    def __init__(self) -> None:
        self._kept: deque[Kept] = deque(maxlen=2)
        self._needed = 0  # the intervals of the last solve from cold

    def keep(self, solution: Solution, answer: Answer, warm: bool) -> None:
        if not warm:
            self._kept.clear()
            self._needed = len(answer.iterate.mesh)
        self._kept.append(Kept(solution, answer))

    def start(self, problem: Problem, guess: Solution, tol: float) -> Iterate | None:
        """A start for `problem`, if `guess` is the last answer."""
        if not self._kept or self._kept[-1].solution.trajectory is not guess.trajectory:
            return None
        solution, answer = self._kept[-1]
        start, estimate, linear = (
            dataclasses.replace(answer.iterate, pins=None, tight=None),
            answer.estimate,
            answer.linear,
        )
        if not (linear.any() or problem.constraints or start.mesh.fixed.any() or start.mesh.junctions.any()):
            mesh = thinned(solution.problem, start.mesh, estimate, Goal(tol, warm=True))
            start = self._extrapolated(problem) if mesh is start.mesh else start.on(mesh)
        start = start.stretched(float(np.clip(guess.horizon, problem.horizon.lower, problem.horizon.upper)))
        mesh = Mesh.of(start.mesh.breaks, start.mesh.degree)
        if len(mesh) > BLOAT * self._needed + 5:  # refinement only adds, so it must be undone at times
            mesh = mesh.without(np.arange(len(mesh) - 1) % 2 == 0)
        return start.on(mesh)

    def _extrapolated(self, problem: Problem) -> Iterate:
        """Where the values go on as they went, as in a scan, so do the solution and the breaks on its kinks."""
        before, last = self._kept[0].answer.iterate, self._kept[-1].answer.iterate
        if before is last or before.x.shape != last.x.shape:
            return last
        first, second, third = (_values(each) for each in (*(kept.solution.problem for kept in self._kept), problem))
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
