"""The second-order sweep from start to solution: each round hardens the penalty and refines the pieces to match."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterator
from functools import partial

import numpy as np

from covidocp.indirect.refine import Stuck
from covidocp.indirect.start import Scout
from covidocp.model.method import Guess, Settings
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Step
from covidocp.simulation.margins import allowed_violation

from .estimate import Estimate
from .form import Form
from .iteration import Point, converge
from .penalty import Penalty
from .result import solution_of
from .start import spans, starts

MOST_ROUNDS = 30
PATIENCE = 5  # rounds that may pass without halving the distance from the tolerance
LOWEST_LEVEL = 1e-13
BROKEN = 1e-3  # of its size: a constraint that is missed by more is not being kept
Round = tuple[float, bool, Callable[[], Solution]]

log = logging.getLogger(__name__)


class RiccatiSweep:
    def __init__(self, problem: Problem) -> None:
        self._form, self._scout = Form(problem), Scout(problem)

    def solutions(
        self, problem: Problem, settings: Settings, guess: Guess | None, history: list[Step]
    ) -> Iterator[Round]:
        """Each round's error, whether it meets the tolerance, and what makes its solution."""
        for start in starts(self._form, self._scout, problem, settings, guess):
            if (yield from self._follow(start, settings, history)):
                return
            log.info("The sweep cannot keep the constraints from this start.")
        if history:
            raise Stuck("it finds no control that keeps the constraints")

    def _follow(self, point: Point, settings: Settings, history: list[Step]) -> Generator[Round, None, bool]:
        """Down the levels of the penalty. Returns whether the constraints came close to being kept."""
        tol, best, patience = settings.tol, np.inf, PATIENCE
        gives = [np.inf, np.inf]
        for _ in range(MOST_ROUNDS):
            level, unit = point.penalty.level, point.penalty.unit
            point = converge(point, level * unit / 10, settings, history)
            estimate = Estimate(point, level * unit / 10, settings, history)
            size, allowed = estimate.sizes.objective, allowed_violation(tol) / 2
            error = max(estimate.error, estimate.missed / allowed_violation(1.0))
            log.info(
                "The sweep is at %.10g on %d pieces. Errors: penalty %.0e, pieces %.0e, constraints %.0e.",
                estimate.fine.course.cost,
                len(estimate.fine.course.w),
                estimate.bias,
                estimate.pieces,
                estimate.missed,
            )
            ripe = estimate.error <= tol and estimate.missed <= allowed
            yield error, ripe, partial(solution_of, estimate, error, history)
            if ripe:  # the check refused it
                tol, allowed = tol / 10, allowed / 10
            best, patience = (error, PATIENCE) if error < best / 2 else (best, patience - 1)
            gives.append(estimate.give)
            if gives[-1] > max(BROKEN, 0.8 * gives[-3]):  # a much harder penalty has made no difference
                return False
            if patience < 0:
                break
            need = max(estimate.bias / (tol / 4), estimate.give / (allowed / 2))
            if need > 1 and estimate.pieces < 10 * level * unit / size:
                level = max(level / min(2 * need, 10), LOWEST_LEVEL)
            reach = level * unit / size
            point = point.split(estimate.parts(max(reach, tol / 3), max(allowed_violation(reach) / 10, allowed / 3)))
            penalty = Penalty(point.course, level, max(unit, size), estimate.sizes.constraints, spans(point.course))
            point = Point(point.course, penalty, point.duals)
        return gives[-1] < BROKEN
