"""The loop of a direct method: start, solve, estimate the error, refine."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ..model.flow import BlowUp
from ..model.margins import Sizes
from ..model.method import Guess, Settings
from ..model.piecewise import subdivide
from ..model.problem import Problem
from ..model.solution import Solution
from .estimate import Estimate, Estimator
from .feasibility import least_violation, violated_at_start
from .ipopt import Effort, Stalled
from .iterate import Iterate
from .jumps import untangled
from .kinks import Laws
from .ladder import is_plain, solve_mesh
from .memory import Memory
from .mesh import DEGREE, FIRST_DEGREE, Mesh, Shape, radau
from .outcome import Outcome, shortfall
from .penalty import best_start
from .refinement import Goal, deepened, pinned, refine
from .search import ArcSearch
from .start import Starter, fence
from .steps import Steps, on_steps
from .transcription import Transcription

MOST_MESHES = 50
PATIENCE = 15  # meshes, in which the error must halve
MOST_INTERVALS = 3000
MOST_VARIABLES = 200_000
MOST_UNTANGLING = 3  # solves on one mesh
MOST_POLISHING = 3  # meshes spent on the trajectories once the objective is within tol


class Adaptive:
    """A direct method, given its transcription."""

    name: ClassVar[str]
    transcription: ClassVar[type[Transcription]]

    def __init__(self, problem: Problem) -> None:
        self.nlp = self.transcription(problem)
        self.estimator = Estimator(problem)
        self.starter = Starter(problem)
        self.memory = Memory()

    def candidates(self, problem: Problem, settings: Settings, guess: Guess | None) -> Iterator[Solution]:
        return Run(self, problem, settings).candidates(guess)


class Run:
    """One solve."""

    def __init__(self, method: Adaptive, problem: Problem, settings: Settings) -> None:
        self.method, self.problem, self.settings = method, problem, settings
        self.pinning = True
        self.outcome = Outcome(problem, method.name, settings)
        self.linear = np.zeros(len(problem.controls), dtype=bool)

    def candidates(self, guess: Guess | None) -> Iterator[Solution]:
        outcome = self.outcome
        outcome.infeasibility = violated_at_start(self.problem, self.settings.tol)
        if not outcome.infeasibility:
            with contextlib.suppress(TimeoutError):
                for start in self._starts(guess):
                    try:
                        yield from self._refine(start)
                    except Stalled as failure:
                        outcome.fail(failure)
                    if self.settings.seconds_left <= 0:
                        break
        yield outcome.verdict(self.linear)

    def _starts(self, guess: Guess | None) -> Iterator[Iterate]:
        """Each start is asked for only when those before it have failed."""
        problem, outcome = self.problem, self.outcome
        with contextlib.suppress(BlowUp):
            if isinstance(guess, Solution) and guess.has_trajectory:
                yield from self._warm_starts(guess)
            elif guess and not isinstance(guess, Solution):
                yield self._first_mesh(self.method.starter.guessed(problem, guess, self.settings.deadline))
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

    def _refine(self, guess: Iterate) -> Iterator[Solution]:
        """Ends only by raising Stalled, or by not being resumed."""
        problem, settings, method = self.problem, self.settings, self.method
        fresh = guess.mesh.degree == FIRST_DEGREE
        goal, search = Goal(settings.tol, warm=not fresh), ArcSearch(problem, self.linear, guess.mesh)
        sizes = guess.sizes(problem) if fresh else method.memory.sizes
        error, polishing = np.inf if fresh else 1e-3, 0
        errors: list[float] = []
        while len(errors) < MOST_MESHES and (len(errors) <= PATIENCE or min(errors) < min(errors[:-PATIENCE]) / 2):
            if len(guess.mesh) > MOST_INTERVALS or guess.x.size + guess.u.size > MOST_VARIABLES:
                raise Stalled(f"the mesh would pass {MOST_INTERVALS} intervals or {MOST_VARIABLES} variables")
            try:
                iterate = self._solve(guess, sizes, self._effort(goal, error))
            except Stalled:
                retreat = search.retreat()
                if retreat is None or settings.seconds_left <= 0:
                    raise
                guess = retreat
                continue
            estimate = method.estimator(problem, iterate, strict=goal.tol < settings.tol)
            # Pinned controls can leave a constraint's multiplier undetermined.
            self.pinning &= guess.pins is None or estimate.error < 100 * error
            sizes, error = estimate.sizes, estimate.error
            errors.append(shortfall(iterate, estimate))
            self.outcome.record(iterate, estimate)
            if goal.reached(estimate) and not iterate.held and search.settled and iterate.mesh.degree == DEGREE:
                polishing += 1
                if goal.polished(estimate) or polishing > MOST_POLISHING:
                    candidate = self.outcome.solution(iterate, estimate, self.linear, "Not yet integrated again.")
                    method.memory.keep(candidate, iterate, estimate, fresh)
                    yield candidate
                    goal, polishing = goal.tightened(error, settings.tol), MOST_POLISHING - 1
            slow = len(errors) > 1 and errors[-1] > errors[-2] / 30
            guess = self._next(guess.mesh, iterate, estimate, goal, search, slow)
        raise Stalled("finer meshes no longer lower it")

    def _solve(self, guess: Iterate, sizes: Sizes, effort: Effort) -> Iterate:
        def solved(guess: Iterate) -> Iterate:
            if len(steps := Steps.of(self.problem).times(self.problem)):
                guess = guess.on(on_steps(guess.mesh, steps))
            return solve_mesh(self.method.nlp, self.problem, guess, sizes, effort, self.settings)

        iterate = solved(guess)
        with contextlib.suppress(Stalled):
            for _ in range(MOST_UNTANGLING):
                if (again := untangled(self.problem, self.method.estimator.valleys, iterate)) is None:
                    break
                iterate = solved(again)
        return iterate

    def _next(
        self, before: Mesh, iterate: Iterate, estimate: Estimate, goal: Goal, search: ArcSearch, slow: bool
    ) -> Iterate:
        kinks = Laws(self.problem, iterate.controls, estimate.law, bool(estimate.active.any())).kinks(self.linear)
        guess = search.next(before, iterate, estimate, refine(iterate.mesh, estimate, goal, kinks, slow))
        if not self.linear.any() and estimate.consistency.sum() < estimate.gap.sum() / 10:
            guess = deepened(guess, iterate, estimate)
        return (
            pinned(self.problem, guess, iterate, estimate, self.linear)
            if self.pinning and estimate.error < 1e-5
            else guess
        )

    def _effort(self, goal: Goal, error: float) -> Effort:
        """The barrier starts about as wrong as the guess is, and ends no lower than the next mesh can use."""
        if self.linear.any():  # a linear control shows its bounds only under a weak barrier
            end = max(goal.tol / 1e4, 1e-14) if error < 1e-4 else 1e-8
        else:
            end = goal.tol / 100 if error < 1e-2 else 1e-5
        start = float(np.clip(error / 10, end, 1e-3 if error == np.inf else 1e-4))
        return Effort(start, end, last_step=min(7 * goal.controls, 3e-3))
