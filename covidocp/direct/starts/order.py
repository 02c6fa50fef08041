"""The order in which a solve tries its starts."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from covidocp.direct.condensed.descent import descend
from covidocp.direct.condensed.equations import Point
from covidocp.direct.iterate import Iterate
from covidocp.direct.ladder import is_plain
from covidocp.direct.mesh import FIRST_DEGREE, Mesh, Shape, radau
from covidocp.direct.nlp.ipopt import Effort, Stalled
from covidocp.direct.outcome import Outcome
from covidocp.model.method import ControlLaw, Guess, Settings
from covidocp.model.piecewise import subdivide
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution
from covidocp.simulation.flow import BlowUp

from .constants import fence
from .feasibility import least_violation
from .penalty import best_start

if TYPE_CHECKING:
    from covidocp.direct.adaptive import Adaptive


class Attempts:
    def __init__(self, method: Adaptive, problem: Problem, settings: Settings, outcome: Outcome) -> None:
        self.method, self.problem, self.settings, self.outcome = method, problem, settings, outcome
        self.linear = np.zeros(len(problem.controls), dtype=bool)  # the controls that enter so, along the last start

    def starts(self, guess: Guess | None) -> Iterator[Iterate]:
        """Each start is asked for only when those before it have failed."""
        problem, outcome = self.problem, self.outcome
        with contextlib.suppress(BlowUp):
            if isinstance(guess, Solution) and guess.has_trajectory:
                yield from self._warm_starts(guess)
            elif guess and not isinstance(guess, Solution):
                yield self._guessed_start(guess)
        for count, start in enumerate(self._cold_starts()):
            yield start
            if outcome.close and count > 0:
                return
            if count == 0 and problem.constraints and not outcome.close:
                outcome.infeasibility, feasible = least_violation(self.method.nlp, problem, start, self.settings)
                # Without bounds, the first start may be far too small a control to say so.
                if outcome.infeasibility and np.isfinite(problem.bounds).all():
                    return
                if feasible is not None:
                    yield self._first_mesh(feasible)

    def _guessed_start(self, laws: Mapping[str, ControlLaw]) -> Iterate:
        """A guess says which optimum is wanted, so it is left with small steps."""
        problem = self.problem
        start = self._first_mesh(self.method.starter.guessed(problem, laws, self.settings.deadline))
        if not is_plain(problem, start.mesh):
            return start
        point = Point.of(self.method.nlp.elements, problem, start)
        found = descend(point, start, start.sizes(problem), 1e-4, self.settings, damping=100.0)
        return dataclasses.replace(found or start, costates=None)

    def _cold_starts(self) -> Iterator[Iterate]:
        problem, starter = self.problem, self.method.starter
        try:
            for rank, starts in enumerate(starter.constants(problem, self.settings.deadline)):
                first = self._first_mesh(starts[0])
                plain, starts = is_plain(problem, first.mesh), starts[: 1 if problem.horizon.free else None]
                gain = 1e-3 if plain or self.linear.any() else 1e-5
                if rank == 0 and (len(starts) > 1 or not plain):
                    better = best_start(problem, starts, gain, self.settings)
                    if better is not None:
                        yield self._first_mesh(dataclasses.replace(better, costates=None) if plain else better)
                yield first
                if rank == 0 and not np.isfinite(problem.bounds).all():
                    yield from self._fenced_starts(first)
        except BlowUp:
            self.outcome.blew_up = True
        yield self._first_mesh(starter.resting(problem))

    def _fenced_starts(self, start: Iterate) -> Iterator[Iterate]:
        """Before it knows the multipliers, IPOPT may fling an unbounded control far away. So fence it in at first."""
        for reach in (3.0, 30.0):
            fenced = fence(self.problem, reach * np.maximum(np.abs(start.u).max(axis=(0, 1)), 1.0))
            with contextlib.suppress(Stalled):
                yield self.method.nlp.solve(fenced, start, start.sizes(fenced), Effort(1e-2, 1e-6, 100), self.settings)

    def _warm_starts(self, guess: Solution) -> Iterator[Iterate]:
        problem = self.problem
        horizon = float(np.clip(guess.horizon, problem.horizon.lower, problem.horizon.upper))
        if start := self.method.memory.start(problem, guess, horizon, self.settings.tol):
            self.linear = self.method.estimator.linear(problem, start)
            if (self.linear == (start.mesh.shapes != Shape.NODAL).any(axis=0)).all():
                yield start
        controls = guess.trajectory.controls
        breaks = np.append(controls.breaks[: -1 : len(controls.breaks) // 30 + 1], guess.horizon)
        controls = controls.on(breaks, radau(1))
        controls = dataclasses.replace(controls, breaks=np.append(breaks[:-1] * horizon / guess.horizon, horizon))
        yield self._first_mesh(self.method.starter.simulated(problem, controls, self.settings.deadline))

    def _first_mesh(self, start: Iterate) -> Iterate:
        """Arcs, of a linear control or a path constraint, show only on a mesh that is fine enough throughout."""
        self.linear = self.method.estimator.linear(self.problem, start)
        wanted = 40 if self.linear.any() else 20 if self.problem.indices("path") else 1
        pieces = np.ceil(start.mesh.widths / start.mesh.horizon * wanted - 1e-6).astype(int).clip(1)
        return start.on(Mesh.plain(subdivide(start.mesh.breaks, pieces), FIRST_DEGREE, self.linear))
