"""The second-order sweep from start to solution: each round hardens the penalty and refines the pieces to match."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterator
from functools import partial

import casadi as ca
import numpy as np

from covidocp.indirect.start import Scout
from covidocp.model.compiled import LOCK
from covidocp.model.equations import column, rows
from covidocp.model.method import Guess, Settings
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Step
from covidocp.simulation.breaks import known_breaks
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
JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
Round = tuple[float, bool, Callable[[], Solution]]

log = logging.getLogger(__name__)


def beyond_reach(problem: Problem) -> str | None:
    """Why not even this sweep applies, or None if it does. Costates do not see a jump whose time can move."""
    s, horizon = problem.symbols, problem.horizon
    stepwise = [j for j, control in enumerate(problem.controls.values()) if control.stepwise]
    controls = list(problem.controls.values())
    if horizon.free and any(len(controls[j].change_times(0.0, horizon.upper)) for j in stepwise):
        return "its horizon is free, and a control changes at set times"
    if horizon.free and len(known_breaks(problem).jumps):
        return "its horizon is free, and its equations jump in time"
    with LOCK:
        function = ca.Function("all", s.arguments, [ca.vertcat(s.dynamics, s.running, s.left - s.right)])
        if not any(function.instruction_id(k) in JUMPS for k in range(function.n_instructions())):
            return None
        switches = column([node for node in ca.vertsplit(function.instructions_sx()) if node.op() in JUMPS])
        needs = {symbol.name() for symbol in ca.symvar(switches)}
        moving = [symbol.name() for symbol in ca.vertsplit(ca.vertcat(s.x, rows(s.u, stepwise)))]
    if names := [name for name in moving if name in needs]:
        return f"its equations jump at a time that depends on {', '.join(names)}"
    return None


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

    def _follow(self, point: Point, settings: Settings, history: list[Step]) -> Generator[Round, None, bool]:
        """Down the levels of the penalty. Returns whether the constraints came close to being kept."""
        tol, best, patience = settings.tol, np.inf, PATIENCE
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
            if patience < 0:
                break
            need = max(estimate.bias / (tol / 4), estimate.give / (allowed / 2))
            if need > 1 and estimate.pieces < 10 * level * unit / size:
                level = max(level / min(2 * need, 10), LOWEST_LEVEL)
            reach = level * unit / size
            point = point.split(estimate.parts(max(reach, tol / 3), max(allowed_violation(reach) / 10, allowed / 3)))
            penalty = Penalty(point.course, level, max(unit, size), estimate.sizes.constraints, spans(point.course))
            point = Point(point.course, penalty, point.duals)
        return estimate.give < 1e-3
