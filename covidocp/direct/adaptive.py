"""The loop of a direct method: start, solve, estimate the error, refine."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ..model.flow import BlowUp
from ..model.frozen import Named
from ..model.method import Guess, Settings
from ..model.piecewise import subdivide
from ..model.problem import Problem
from ..model.solution import Solution, Status, Step, Trajectory
from . import arcs
from .estimate import Estimate, Estimator
from .feasibility import least_violation, violated_at_start
from .ipopt import Effort, Stalled
from .iterate import Iterate
from .ladder import solve_mesh
from .mesh import DEGREE, Mesh, Shape
from .refinement import Goal, refine
from .start import Starter
from .transcription import Transcription

MOST_ROUNDS = 40
MOST_VARIABLES = 200_000
MOST_INTERVALS = 3000
FIRST_DEGREE = 3
LINEAR_INTERVALS = 40  # constant pieces in which to look for a linear control's arcs
COLD = Effort(1e-3, 1e-5)


class Adaptive:
    """A direct method, given its transcription."""

    name: ClassVar[str]
    transcription: ClassVar[type[Transcription]]

    def __init__(self, problem: Problem) -> None:
        self.nlp = self.transcription(problem)
        self.estimator = Estimator(problem)
        self.starter = Starter(problem, self.estimator.margins)
        self.last: tuple[Trajectory, Iterate] | None = None  # a warm start needs more than a solution shows

    def candidates(self, problem: Problem, settings: Settings, guess: Guess | None) -> Iterator[Solution]:
        return Run(self, problem, settings).candidates(guess)


class Run:
    """One solve."""

    def __init__(self, method: Adaptive, problem: Problem, settings: Settings) -> None:
        self.method, self.problem, self.settings = method, problem, settings
        self.history: list[Step] = []
        self.best: tuple[Iterate, Estimate] | None = None
        self.linear = np.zeros(len(problem.controls), dtype=bool)

    def candidates(self, guess: Guess | None) -> Iterator[Solution]:
        verdict = violated_at_start(self.problem, self.settings.tol)
        failures: list[Stalled] = []
        try:
            for start in () if verdict else self._starts(guess):
                try:
                    yield from self._refine(start)
                    return
                except Stalled as failure:
                    failures.append(failure)
                if self.problem.constraints and start.costates is None and self.best is None and not verdict:
                    verdict, feasible = least_violation(self.method, self.problem, start, self.settings)
                    if verdict:
                        break
                    try:
                        if feasible is not None:
                            yield from self._refine(self._first_mesh(feasible))
                            return
                    except Stalled as failure:
                        failures.append(failure)
                if self.settings.seconds_left <= 0 or sum(failure.runaway for failure in failures) > 1:
                    break
        except TimeoutError:
            pass
        yield self._unsolved(Status.INFEASIBLE, verdict) if verdict else self._failure(failures)

    def _starts(self, guess: Guess | None) -> Iterator[Iterate]:
        problem, starter, deadline = self.problem, self.method.starter, self.settings.deadline
        try:
            if isinstance(guess, Solution) and guess.has_trajectory:
                yield from self._warm_starts(guess)
            elif guess and not isinstance(guess, Solution):
                yield self._first_mesh(starter.guessed(problem, guess, deadline))
        except BlowUp:
            pass
        try:
            for start in starter.constants(problem, deadline):
                yield self._first_mesh(start)
        except BlowUp as error:
            self.blow_up = error
        yield self._first_mesh(starter.resting(problem))

    blow_up: BlowUp | None = None

    def _warm_starts(self, guess: Solution) -> Iterator[Iterate]:
        problem, last = self.problem, self.method.last
        horizon = float(np.clip(guess.horizon, problem.horizon.lower, problem.horizon.upper))
        if last and last[0] is guess.trajectory:
            start = last[1].stretched(horizon)
            self.linear = self.method.estimator.linear(problem, start)
            if (self.linear == (start.mesh.shapes != Shape.NODAL).any(axis=0)).all():
                yield start
        controls = guess.trajectory.controls
        breaks = np.append(controls.breaks[: -1 : len(controls.breaks) // 60 + 1], guess.horizon)
        controls = controls.on(breaks, Mesh.plain(breaks, DEGREE, self.linear).nodes)
        controls = dataclasses.replace(controls, breaks=np.append(breaks[:-1] * horizon / guess.horizon, horizon))
        yield self._first_mesh(self.method.starter.simulated(problem, controls, self.settings.deadline))

    def _first_mesh(self, start: Iterate) -> Iterate:
        self.linear = self.method.estimator.linear(self.problem, start)
        breaks = start.mesh.breaks
        if self.linear.any() or self.problem.indices("path"):
            wanted = LINEAR_INTERVALS if self.linear.any() else LINEAR_INTERVALS / 2
            breaks = subdivide(breaks, np.ceil(np.diff(breaks) / breaks[-1] * wanted - 1e-6).astype(int).clip(1))
        return start.on(Mesh.plain(breaks, FIRST_DEGREE, self.linear))

    def _refine(self, guess: Iterate) -> Iterator[Solution]:
        problem = self.problem
        goal = Goal(self.settings.tol, bool(problem.constraints))
        effort = COLD if guess.costates is None else Effort(1e-4, goal.tol / 100)
        sizes = self.method.estimator.margins.sizes(problem, guess.states, guess.controls, guess.objective)
        search = ArcSearch(problem, self.linear, guess.mesh)
        polishing = 0
        for _ in range(MOST_ROUNDS):
            if self.linear.any():
                effort = Effort(effort.start, min(effort.end, 1e-8))
            try:
                iterate = solve_mesh(self.method.nlp, problem, guess, sizes, effort, self.settings)
            except Stalled:
                retreat = search.retreat()
                if retreat is None or self.settings.seconds_left <= 0:
                    raise
                guess = retreat
                continue
            estimate = self.method.estimator(problem, iterate, goal.tol < self.settings.tol)
            sizes = estimate.sizes
            self._record(iterate, estimate)
            if goal.reached(estimate) and not iterate.held and search.settled and iterate.mesh.degree == DEGREE:
                polishing += 1
                if goal.polished(estimate) or polishing > 3:
                    yield self._solution(iterate, estimate, "Not yet integrated again.", estimate.error)
                    goal, polishing = dataclasses.replace(goal, tol=min(goal.tol, estimate.error * 30) / 10), 2
                    goal = dataclasses.replace(goal, tol=max(goal.tol, self.settings.tol / 1e4, 1e-13))
            kinks = [
                s.time
                for s in arcs.switches(problem, iterate, estimate, self.linear)
                if not self.linear[list(problem.controls).index(s.control)]
            ]
            mesh = search.next(iterate, estimate, refine(iterate.mesh, estimate, goal, np.array(kinks)))
            size = len(mesh) * mesh.degree * (len(problem.states) + len(problem.controls))
            if len(mesh) > MOST_INTERVALS or size > MOST_VARIABLES:
                yield self._short(f"the mesh would pass {MOST_INTERVALS} intervals or {MOST_VARIABLES} variables")
                return
            guess = iterate.on(mesh)
            end = goal.tol / 100 if estimate.error < 1e-2 else 1e-6
            effort = Effort(float(np.clip(estimate.error / 10, end, 1e-4)), end)
        yield self._short(f"{MOST_ROUNDS} meshes were not enough")

    def _record(self, iterate: Iterate, estimate: Estimate) -> None:
        step = Step(len(iterate.mesh), iterate.iterations, iterate.objective, estimate.error)
        self.history.append(step)
        if self.best is None or _shortfall(iterate, estimate) <= _shortfall(*self.best):
            self.best = iterate, estimate
        if self.settings.progress:
            self.settings.progress(step)

    def _short(self, reason: str) -> Solution:
        assert self.best is not None
        error = _shortfall(*self.best)
        message = f"The estimated error is still {error:.1e}, and {reason}. "
        message += (
            "Raise the time limit or loosen tol." if "time limit" in reason else "Loosen tol, or try another method."
        )
        return self._solution(*self.best, message, error)

    def _failure(self, failures: list[Stalled]) -> Solution:
        reason = "the time limit ran out" if self.settings.seconds_left <= 0 or not failures else str(failures[0])
        runaway = any(failure.runaway for failure in failures)
        if self.best is not None and (_shortfall(*self.best) < 1e-2 or not runaway):
            return self._short(reason)
        if self.settings.seconds_left <= 0:
            message = "The time limit ran out before a first answer. Raise it."
        elif self.blow_up:
            message = "The equations blow up or become undefined under every constant control tried, and no other "
            message += "control was found that holds them. Check their signs and values, or shorten the horizon."
        elif runaway:
            message = "The objective seems unbounded: it falls as the states or controls grow without limit. "
            message += "Bound the controls, or check the signs in the objective, which is minimised."
        else:
            message = f"No start led to an answer: {reason}. Give a guess, bound the controls, smooth any abs, min or "
            message += "max, or try another method."
        return self._unsolved(Status.FAILED, message)

    def _unsolved(self, status: Status, message: str) -> Solution:
        horizon = np.nan if self.problem.horizon.free else self.problem.horizon.value
        return Solution(self.problem, self.method.name, status, message, horizon=horizon, history=tuple(self.history))

    def _solution(self, iterate: Iterate, estimate: Estimate, message: str, error: float) -> Solution:
        problem, path = self.problem, self.problem.indices("path")
        multipliers = iterate.nodal(iterate.densities) if path else None
        trajectory = Trajectory(iterate.states, iterate.controls, estimate.costates, multipliers)
        self.method.last = trajectory, iterate
        constraints = problem.constraints
        return Solution(
            problem,
            self.method.name,
            Status.INACCURATE,
            message,
            iterate.objective,
            error,
            iterate.mesh.horizon,
            switches=arcs.switches(problem, iterate, estimate, self.linear),
            active=Named(
                (constraints[i].name, arcs.active_spans(iterate.mesh, estimate.active[..., j]))
                for j, i in enumerate(path)
            ),
            shadow_prices=Named(
                (c.name, -float(nu)) for c, nu in zip(constraints, iterate.multipliers, strict=True) if c.kind != "path"
            ),
            history=tuple(self.history),
            _trajectory=trajectory,
        )


def _shortfall(iterate: Iterate, estimate: Estimate) -> float:
    return max(estimate.error, estimate.violation.max() / 10, 1e-2 * iterate.held)


class ArcSearch:
    """Alternates between finding the arcs of linear controls, from free pieces, and moving their junctions."""

    MOST_TRIES = 4

    def __init__(self, problem: Problem, linear: arcs.Flags, mesh: Mesh) -> None:
        self.problem, self.linear = problem, linear
        self.structured = bool(mesh.junctions.any() or np.isin(mesh.shapes, (Shape.MIN, Shape.MAX)).any())
        self.tries = 0
        self.errors: list[float] = []  # since the last change of phase
        self.fallback: Iterate | None = None

    @property
    def settled(self) -> bool:
        return self.structured or self.tries > 0 or not self.linear.any()

    def next(self, iterate: Iterate, estimate: Estimate, refined: Mesh) -> Mesh:
        if not self.linear.any():
            return refined
        errors = self.errors
        errors.append(max(estimate.error, estimate.violation.max() / 10))
        if self.structured:
            if len(errors) < 3 or errors[-1] < 0.2 * errors[-3]:
                return iterate.mesh if iterate.held and len(errors) < 3 else refined
            self.structured, self.errors = False, []
            return arcs.relaxed(self.problem, iterate, estimate, self.linear, refined)
        relaxed = arcs.relaxed(self.problem, iterate, estimate, self.linear, refined)
        resolved = estimate.consistency.sum() < 1e-3 or len(errors) > 2
        if self.tries < self.MOST_TRIES and resolved and len(errors) > min(self.tries, 1):
            self.structured, self.errors, self.tries = True, [], self.tries + 1
            self.fallback = iterate.on(relaxed)
            return arcs.structured(self.problem, iterate, estimate, self.linear)
        return relaxed

    def retreat(self) -> Iterate | None:
        """Where to go on if the NLP for the guessed arcs has no solution."""
        fallback = self.fallback if self.structured else None
        self.structured, self.errors, self.fallback = False, [], None
        return fallback
