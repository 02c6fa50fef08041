"""Choosing decisions: where to start, and how to go on when a chosen moment meets another."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterator, Mapping

import numpy as np

from covidocp.base.frozen import Array, Named
from covidocp.model.method import Guess, Settings
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status
from covidocp.reductions.reduction import choosing, laws_of
from covidocp.reductions.warp import Warp, order, timed
from covidocp.simulation.failure import BlowUp
from covidocp.simulation.pricing import price

from .route import Route, loosened, shortened

SIMULATIONS, SOLVES = 24, 6  # that are tried for each decision
MOST_TRIED = 4  # times as many, however many decisions there are
ROUGH = 1e-3  # the tol of each
SCREEN_SHARE = 0.3  # of the time that is left
MOST_ORDERS = 40
# Of a decision's range: the step past an answer that shows whether another order lies there, and the longest into it.
PEEK, STRIDE = 1e-5, 0.05

log = logging.getLogger(__name__)


def has_rivals(problem: Problem) -> bool:
    """A date has local optima, and plateaus far from the outbreak. Without controls, looking costs next to nothing."""
    return bool(problem.decisions) and (not problem.controls or timed(problem))


def screened(rest: Route, problem: Problem, settings: Settings, guess: Guess | None) -> Iterator[Solution]:
    """Start from the best of values spread over the decisions' ranges, unless the guess says where."""
    if isinstance(guess, Solution) or (guess and set(problem.decisions) <= set(guess)):
        return rest.candidates(problem, settings, guess)
    lower, upper = _box(problem)
    count = (SOLVES if problem.controls else SIMULATIONS) * min(len(lower), MOST_TRIED)
    own = shortened(loosened(settings, ROUGH), SCREEN_SHARE)
    given = {name: value for name, value in (guess or {}).items() if name in problem.decisions}
    laws = {name: law for name, law in (guess or {}).items() if name not in given}
    trials = []
    for point in [_guessed(problem, None)[:-1], *lower + (upper - lower) * _spread(count, len(lower))]:
        values = dict(zip(problem.decisions, point.tolist(), strict=True)) | given
        fixed = dataclasses.replace(choosing(problem, values), decisions=Named())  # type: ignore[arg-type]
        if problem.controls:
            found = next(rest.candidates(fixed, own, laws or None))
            if found.has_trajectory:
                trials.append(((max(found.error, ROUGH), found.objective), {**laws_of(found, fixed), **values}))
        else:
            trials.append((_merit(fixed), values))
        if own.seconds_left <= 0:
            break
    if trials:
        guess = min(trials, key=lambda trial: trial[0])[1]
        log.info(
            "Of %d sets of decisions, the best is %s.", len(trials), {name: guess[name] for name in problem.decisions}
        )
    return rest.candidates(problem, settings, guess)


def in_order(rest: Route, problem: Problem, settings: Settings, guess: Guess | None) -> Iterator[Solution]:
    """Solve with the moments in their order. While that order is what stops them, go on in the next."""
    lower, upper = _box(problem, horizon=True)
    inside = lower + PEEK * (upper - lower), upper - PEEK * (upper - lower)
    start = _guessed(problem, guess)
    # A hair's breadth of a phase would have to stretch a long way, and a round value may fall on another moment.
    hair = np.abs(start - np.clip(start, *inside)) > 0
    start = np.clip(start + np.sqrt(2) * PEEK * (upper - lower), *inside)
    start = _stride(problem, start, np.where(hair, (lower + upper) / 2 - start, 0.0), inside)
    tried, best = set(), None
    while len(tried) < MOST_ORDERS and (key := order(_at(problem, start))) not in tried:
        tried.add(key)
        warp = Warp(_at(problem, start))
        if not isinstance(guess, Solution) or best is not None:
            laws = laws_of(guess, warp.problem) if isinstance(guess, Solution) else guess or {}
            guess = {**laws, **dict(zip(problem.decisions, start.tolist(), strict=False))}
        candidates = rest.through(warp, settings, guess)
        found = next(candidates)
        if not found.has_trajectory:
            if best is None:
                yield _unproven(found) if warp.confined else found
                return
            break
        if best is not None and found.objective >= best[0].objective:
            break
        best, guess, answer = (found, candidates), found, _guessed(problem, found)
        way = (answer - start) / (np.abs((answer - start) / (upper - lower + 1e-300)).max() + 1e-300)
        beyond = np.clip(answer + PEEK * way, *inside)
        if order(_at(problem, beyond)) == key:
            break
        if settings.seconds_left <= 0 or len(tried) == MOST_ORDERS:
            message = (
                "The dates were still moving past other moments when the search ended. Give this answer as the guess."
            )
            best = dataclasses.replace(found, error=np.inf, message=message), candidates
            break
        log.info("At a cost of %.10g, a chosen moment meets another. Going on past it.", found.objective)
        start = _stride(problem, beyond, way, inside)
    assert best is not None
    for candidate in (best[0],), best[1]:
        for each in candidate:
            yield dataclasses.replace(each, problem=dataclasses.replace(each.problem, horizon=problem.horizon))


def _stride(problem: Problem, point: Array, way: Array, inside: tuple[Array, Array]) -> Array:
    """As far along `way` as keeps the order, so that no phase starts out much too short."""
    key, length = order(_at(problem, point)) if way.any() else None, STRIDE
    while way.any() and length > PEEK:
        if order(_at(problem, np.clip(point + 2 * length * way, *inside))) == key:
            return np.clip(point + length * way, *inside)
        length /= 3
    return point


def _unproven(found: Solution) -> Solution:
    if found.status != Status.INFEASIBLE:
        return found
    message = "No choice that keeps the constraints was found near the dates that were tried. Give others as the guess."
    return dataclasses.replace(found, status=Status.FAILED, message=message)


def _box(problem: Problem, *, horizon: bool = False) -> tuple[Array, Array]:
    """The decisions' bounds, and the horizon's. One that has none is kept near its value."""
    ends = [(each.lower, each.upper, problem.parameters[name].value) for name, each in problem.decisions.items()]
    ends += [(problem.horizon.lower, problem.horizon.upper, problem.horizon.value)] if horizon else []
    lower, upper, values = np.array(ends).T
    return np.where(np.isfinite(lower), lower, values - 1), np.where(np.isfinite(upper), upper, values + 1)


def _guessed(problem: Problem, guess: Guess | None) -> Array:
    """The decisions, and the horizon."""
    values: Mapping[str, object] = {name: each.value for name, each in problem.parameters.items()}
    if isinstance(guess, Solution) and guess.has_trajectory:
        return np.array([*(guess.problem.parameters[name].value for name in problem.decisions), guess.horizon])
    values = {**values, **guess} if isinstance(guess, Mapping) else values
    return np.array([*(values[name] for name in problem.decisions), problem.horizon.value], dtype=float)


def _at(problem: Problem, point: Array) -> Problem:
    *values, end = point.tolist()
    problem = dataclasses.replace(problem, horizon=dataclasses.replace(problem.horizon, value=end))
    return choosing(problem, dict(zip(problem.decisions, values, strict=True)))


def _merit(problem: Problem) -> tuple[float, float]:
    """By how much a problem with nothing to choose misses its constraints, and its cost."""
    try:
        found = price(
            problem, Piecewise(np.array([0.0, problem.horizon.value]), np.ones(1), np.empty((1, 1, 0))), ROUGH / 100
        )
    except BlowUp:
        return np.inf, np.inf
    return float(np.maximum(found.missed, 0).sum()), float(np.nan_to_num(found.objective, nan=np.inf))


def _spread(count: int, size: int) -> Array:
    """Points that fill the unit cube evenly: equal steps along one side, and irrational ones along the others."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / max(size, 2))
    steps = np.append(1 / count, root ** -np.arange(1.0, size))
    return (np.arange(count)[:, None] + 0.5) * steps % 1
