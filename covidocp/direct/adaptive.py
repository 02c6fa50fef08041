"""The loop of a direct method: start, solve, estimate the error, refine."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from covidocp.model.method import Guess, Settings
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution
from covidocp.simulation.margins import Sizes
from covidocp.simulation.steps import Steps

from .error.estimate import Estimate, Estimator
from .error.refinement import Goal, deepened, pinned, refine
from .iterate import Iterate
from .ladder import solve_mesh
from .mesh import DEGREE, FIRST_DEGREE, Mesh, on_steps
from .nlp.ipopt import Effort, Stalled
from .nlp.transcription import Transcription
from .outcome import Outcome, shortfall
from .starts.constants import Starter
from .starts.feasibility import violated_at_start
from .starts.order import Attempts
from .starts.warm import Memory
from .structure.arcs import Flags
from .structure.jumps import untangled
from .structure.kinks import Laws
from .structure.search import ArcSearch
from .structure.supply import pinned_arrivals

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
        self.attempts = Attempts(method, problem, settings, self.outcome)

    @property
    def linear(self) -> Flags:
        return self.attempts.linear

    def candidates(self, guess: Guess | None) -> Iterator[Solution]:
        outcome = self.outcome
        outcome.infeasibility = violated_at_start(self.problem, self.settings.tol)
        if not outcome.infeasibility:
            with contextlib.suppress(TimeoutError):
                for start in self.attempts.starts(guess):
                    try:
                        yield from self._refine(start)
                    except Stalled as failure:
                        outcome.fail(failure)
                    if self.settings.seconds_left <= 0:
                        break
        yield outcome.verdict(self.linear)

    def _refine(self, guess: Iterate) -> Iterator[Solution]:
        """Ends only by raising Stalled, or by not being resumed."""
        problem, settings, method = self.problem, self.settings, self.method
        fresh = guess.mesh.degree == FIRST_DEGREE
        goal = Goal(settings.tol, warm=not fresh)
        search = ArcSearch(problem, self.linear, guess.mesh, settings.deadline)
        sizes = guess.sizes(problem) if fresh else method.memory.sizes
        error, polishing = np.inf if fresh else 1e-3, 0
        errors: list[float] = []
        passable: tuple[Iterate, Estimate] | None = None  # within tol, but short of the goal's margin or of polish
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
            final = not iterate.held and search.settled and iterate.mesh.degree == DEGREE
            if passable and goal.settles_for(passable[1], estimate):
                yield self._candidate(*passable, fresh)
            passable = (iterate, estimate) if final and goal.tol == settings.tol and goal.nearly(estimate) else None
            if final and goal.reached(estimate):
                polishing += 1
                if goal.polished(estimate) or polishing > MOST_POLISHING:
                    yield self._candidate(iterate, estimate, fresh)
                    goal, polishing, passable = goal.tightened(error, settings.tol), MOST_POLISHING - 1, None
            slow = len(errors) > 1 and errors[-1] > errors[-2] / 30
            guess = self._next(guess.mesh, iterate, estimate, goal, search, slow)
        raise Stalled("finer meshes no longer lower it")

    def _candidate(self, iterate: Iterate, estimate: Estimate, fresh: bool) -> Solution:
        candidate = self.outcome.solution(iterate, estimate, self.linear, "Not yet integrated again.")
        self.method.memory.keep(candidate, iterate, estimate, fresh)
        return candidate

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
        if self.pinning and estimate.error < 1e-5:
            guess = pinned(self.problem, guess, iterate, estimate, self.linear)
        return pinned_arrivals(self.problem, guess, iterate, self.linear)

    def _effort(self, goal: Goal, error: float) -> Effort:
        """The barrier starts about as wrong as the guess is, and ends no lower than the next mesh can use."""
        if self.linear.any():  # a linear control shows its bounds only under a weak barrier
            end = max(goal.tol / 1e4, 1e-14) if error < 1e-4 else 1e-8
        else:
            end = goal.tol / 100 if error < 1e-2 else 1e-5
        start = float(np.clip(error / 10, end, 1e-3 if error == np.inf else 1e-4))
        return Effort(start, end, last_step=min(7 * goal.controls, 3e-3))
