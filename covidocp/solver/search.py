"""Looking for other optima: many starts are screened at a loose tolerance, and the few that differ are polished."""

from __future__ import annotations

import dataclasses
import logging
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from covidocp.base import workers
from covidocp.base.errors import InputError
from covidocp.indirect.reach import obstacle
from covidocp.model.compiled import LOCK
from covidocp.model.expression import of_time
from covidocp.model.method import Guess
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status, Step
from covidocp.simulation.check import GRACE
from covidocp.simulation.failure import BlowUp
from covidocp.simulation.margins import Margins
from covidocp.simulation.pricing import price

from .search_starts import Start, starts
from .solve import TIME_LIMIT, Solver

SCREENING_TOL, TILTED_TOL = 1e-4, 1e-2
APART = 0.2  # states that differ by this much of their peaks are on another course, whatever the costs
MOST_POLISHED = 6
START_SECONDS = 5.0  # that a start may take, or as long as the first solve did
SCREENING_SECONDS = 30.0  # that all starts may take, or five first solves, unless a time limit is given
WORTH_WORKERS = 3.0  # seconds of work: a worker takes about one to start

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Headway(Step):
    """What a search gives to `progress`: the best answer so far, and the solves done of those planned."""

    done: int
    total: int


@dataclass(frozen=True)
class Find:
    """Where a start led. `tol` is what was asked, and `cost` is good to `margin`."""

    start: Start
    solution: Solution
    tol: float
    cost: float
    margin: float

    def beats(self, other: Find) -> bool:
        return self.cost + self.margin < other.cost - other.margin

    def differs(self, other: Find) -> bool:
        return self.beats(other) or other.beats(self) or _distance(self.solution, other.solution) > APART


def search(
    problem: Problem,
    method: str,
    tol: float,
    *,
    guess: Guess | None,
    time_limit: float | None,
    progress: Callable[[Step], None] | None,
    options: Mapping[str, Any] | None,
) -> Solution:
    """The best optimum that is found, with all the distinct ones as its `optima`."""
    began, limit = time.perf_counter(), time_limit or TIME_LIMIT

    def left() -> float:
        return began + limit - time.perf_counter()

    first = Solver(problem, method, tol, time_limit=limit / 4, options=options).solve(guess=guess)
    finds = [find] if (find := assessed(Start("the usual start"), first, tol)) else []
    planned = [start for group in starts(problem, first) for start in group]

    def report(done: int, total: int) -> None:
        best = min(finds, key=lambda each: each.cost).solution if finds else first
        if progress:
            progress(Headway(0, len(best.history), best.objective, best.error, done, total))

    report(1, len(planned) + 2)
    seconds = min(0.6 * left(), np.inf if time_limit else max(SCREENING_SECONDS, 5 * first.seconds))
    with closing(screened(first, problem, planned, seconds, options)) as results:
        for done, find in enumerate(results, 2):
            finds += [find] if find else []
            report(done, len(planned) + 2)

    # Workers finish in any order, and the answer must not depend on that.
    order = {start.words: i for i, start in enumerate(planned)}
    rivals = _distinct(sorted(finds, key=lambda each: order.get(each.start.words, -1)), Find.differs)[:MOST_POLISHED]
    finds = []
    for rank, rival in enumerate(rivals):
        # The best may take most of the time, and a lesser one must not keep the user waiting.
        seconds = min(left() / 2, max(START_SECONDS, first.seconds)) if rank else 0.8 * left()
        finds.append(_polished(rival, problem, tol, seconds, options))
    finds = _distinct(sorted(finds, key=lambda each: each.margin), lambda a, b: a.beats(b) or b.beats(a))
    optima = tuple(_judged(each, tol) for each in finds)
    log.info("The search ends with %d distinct optima.", len(optima))
    report(len(planned) + 2, len(planned) + 2)
    return dataclasses.replace(optima[0] if optima else first, optima=optima, seconds=time.perf_counter() - began)


def better_optimum(found: Solution, problem: Problem, seconds: float) -> Find | None:
    """A clearly lower optimum than `found`. If the first few starts all lead back to that, no more are tried."""
    deadline, own = time.perf_counter() + seconds, assessed(Start("the usual start"), found, found.error)
    for group in starts(problem, found) if own else ():
        assert own is not None
        finds = [find for find in screened(found, problem, group, deadline - time.perf_counter(), None) if find]
        if better := [find for find in finds if find.beats(own)]:
            lowest = min(better, key=lambda find: find.cost)
            return min((find for find in better if not lowest.beats(find)), key=lambda find: group.index(find.start))
        if not any(find.differs(own) for find in finds if find.solution.status == Status.OPTIMAL):
            break
    return None


def screened(
    first: Solution, problem: Problem, planned: Sequence[Start], seconds: float, options: Mapping[str, Any] | None
) -> Generator[Find | None, None, None]:
    """Where each start leads, in any order. Those for which no time is left lead nowhere."""
    each = max(START_SECONDS, min(first.seconds, seconds / 5))
    make = partial(Screen, problem, first.method, options, each, time.time() + seconds)
    jobs = workers.cores() if min(first.seconds * len(planned), seconds) > WORTH_WORKERS else 1
    answers = workers.run(make, planned, jobs, lambda *_: None) if jobs > 1 else (find for find in map(make(), planned))
    with closing(answers):
        for find in answers:
            if find:
                log.info("From %s the cost is %.6g (%s).", find.start.words, find.cost, find.solution.status)
            yield find


@dataclass(frozen=True)
class Screen:
    """Solves from one start after another, here or in a worker. `deadline` is on the clock that processes share."""

    problem: Problem
    method: str
    options: Mapping[str, Any] | None
    seconds: float
    deadline: float

    def __call__(self, start: Start) -> Find | None:
        problem = self.problem
        if start.horizon is not None:
            problem = dataclasses.replace(problem, horizon=dataclasses.replace(problem.horizon, value=start.horizon))
        try:
            with LOCK:
                guess: Guess | None = {name: of_time(text) for name, text in start.guess.items()}
                tilted = start.tilt and start.tilt(problem)
            if tilted:
                guess = self._solved(tilted, TILTED_TOL, guess)
            return assessed(start, self._solved(problem, SCREENING_TOL, guess), SCREENING_TOL)
        except (TimeoutError, InputError) as error:  # a start of our own making is no fault of the user's
            log.info("Nothing comes of %s. %s", start.words, error)
            return None

    def _solved(self, problem: Problem, tol: float, guess: Guess | None) -> Solution:
        if (seconds := min(self.seconds, self.deadline - time.time())) <= 0:
            raise TimeoutError("There is no time left.")
        return Solver(problem, self.method, tol, time_limit=seconds, options=self.options).solve(guess=guess or None)


def assessed(start: Start, solution: Solution, tol: float) -> Find | None:
    """None unless the solution's control keeps the constraints, to the accuracy of a screening."""
    if solution.status not in (Status.OPTIMAL, Status.INACCURATE) or not solution.has_trajectory:
        return None
    problem, course, cost = solution.problem, solution.trajectory, solution.objective
    if solution.status == Status.INACCURATE:
        try:
            found = price(problem, course.controls, SCREENING_TOL, time.perf_counter() + GRACE)
        except (BlowUp, TimeoutError):
            return None
        if found.broken(SCREENING_TOL):
            return None
        cost = found.objective
    with LOCK, np.errstate(all="ignore"):
        size = Margins.of(problem).sizes(problem, course.states, course.controls, cost).objective
    # An estimate is no bound. And however poor it is, a policy that keeps the constraints does cost what it costs.
    return Find(start, solution, tol, cost, 10 * size * float(np.clip(solution.error, 1e-10, SCREENING_TOL)))


def _polished(find: Find, problem: Problem, tol: float, seconds: float, options: Mapping[str, Any] | None) -> Find:
    """To `tol`, if there is time. Along a flat valley, as in the timing of pulses, the sweep often gets further."""
    method, deadline = find.solution.method, time.perf_counter() + seconds
    methods = dict.fromkeys([method] if obstacle(problem) else [method, "sweep"])
    for tries_left, name in zip(range(len(methods), 0, -1), methods, strict=True):
        if _settled(find, tol) or (share := (deadline - time.perf_counter()) / tries_left) <= 0:
            break
        solver = Solver(problem, name, tol, time_limit=share, options=options if name == method else None)
        new = assessed(find.start, solver.solve(guess=find.solution), tol)
        log.info("Polishing the cost of %.6g by %s gives %s.", find.cost, name, new.solution if new else "nothing")
        if new and not find.beats(new) and (_settled(new, tol) or new.beats(find) or not _settled(find, 1.0)):
            find = new
    return find


def _distinct(finds: Sequence[Find], differ: Callable[[Find, Find], bool]) -> list[Find]:
    """The first of each kind, best first. One that is not known to be an optimum counts only if it is the best."""
    kept: list[Find] = []
    for find in sorted(finds, key=lambda each: each.solution.status != Status.OPTIMAL):
        if find.solution.status == Status.OPTIMAL:
            if all(differ(find, other) for other in kept):
                kept.append(find)
        elif all(find.beats(other) for other in kept):
            kept = [*(other for other in kept if other.solution.status == Status.OPTIMAL), find]
    return sorted(kept, key=lambda each: each.cost)


def _distance(one: Solution, other: Solution) -> float:
    """The largest difference in a state, relative to its peak, at equal shares of the horizons."""
    x = np.array([s.trajectory.states(np.linspace(s.problem.start, s.horizon, 201)) for s in (one, other)])
    peaks = np.abs(x).max(axis=(0, 1))
    return float((np.abs(x[0] - x[1]) / (peaks + 1e-6 * peaks.max() + 1e-300)).max())


def _settled(find: Find, tol: float) -> bool:
    return find.solution.status == Status.OPTIMAL and find.tol <= tol


def _judged(find: Find, tol: float) -> Solution:
    """A screening's `optimal` is a promise of less than was asked."""
    solution = find.solution
    if solution.status != Status.OPTIMAL or _settled(find, tol):
        return solution
    message = f"This optimum is confirmed only to {find.tol:g}. Loosen tol, or solve again with it as the guess."
    return dataclasses.replace(solution, status=Status.INACCURATE, message=message)
