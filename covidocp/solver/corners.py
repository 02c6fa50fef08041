"""Solving through corners: exactly by slacks where they are convex, and otherwise by rounding them ever less."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterator

import numpy as np

from covidocp.model.method import Guess, Settings
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status
from covidocp.reductions.probe import Probe
from covidocp.reductions.slacks import Slacks, convex
from covidocp.reductions.smoothing import Smoothing, sharp
from covidocp.simulation.margins import Margins

from .route import Route, loosened, ripe

WIDTHS = 10.0 ** -np.arange(2, 13)
# The bias falls as the square of the width where a course crosses a corner, and as the width where it runs along it.
FASTEST_FALL, SLOWEST_FALL = 0.02, 0.5

log = logging.getLogger(__name__)


def with_slacks(rest: Route, problem: Problem, settings: Settings, guess: Guess | None) -> Iterator[Solution]:
    probe = Probe(problem)
    if convex(problem, probe, at_end=False) or convex(problem, probe, at_end=True):
        return rest.through(Slacks(problem, probe), settings, guess)
    return rest.candidates(problem, settings, guess)


def rounded_off(rest: Route, problem: Problem, settings: Settings, guess: Guess | None) -> Iterator[Solution]:
    """Each solve starts from the last. The bias that is left, going by how the cost has moved, joins the error."""
    probe = Probe(problem)
    corners = sharp(problem, probe)
    best: Solution | None = None
    last, move = None, np.nan
    for width in WIDTHS.tolist() if corners else ():
        own = loosened(dataclasses.replace(settings, tol=settings.tol / 2), width**2 / 100)
        found = next(rest.through(Smoothing(problem, probe, corners, width), own, last or guess))
        if not found.has_trajectory:
            break
        bias = np.inf
        if last is not None:
            course = found.trajectory
            size = Margins.of(problem).sizes(problem, course.states, course.controls, found.objective).objective
            move, before = abs(found.objective - last.objective) / size, move
            fall = np.clip(np.nan_to_num(move / (before + 1e-300), nan=SLOWEST_FALL), FASTEST_FALL, SLOWEST_FALL)
            bias = float(move * fall / (1 - fall))
        log.info("With corners rounded over %g of their range, the cost is %.10g.", width, found.objective)
        last, found = found, dataclasses.replace(found, error=found.error + bias)
        if ripe(found, settings):
            yield found
        elif best is None or found.error <= best.error:
            best = found
        if settings.seconds_left <= 0 or (best is not None and not ripe(last, own) and last.error > best.error):
            break
    if best is None:  # rounding does not help, as where a comparison guards a root
        yield from rest.candidates(problem, settings, guess)
        return
    cause = "the time limit ran out" if settings.seconds_left <= 0 else "sharper ones no longer lower it"
    message = f"With the corners rounded off, the estimated error is {best.error:.1e}, and {cause}."
    message += " Raise the time limit." if settings.seconds_left <= 0 else " A tol above that can be met."
    yield dataclasses.replace(best, status=Status.INACCURATE, message=message)
