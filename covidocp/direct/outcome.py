"""What a direct solve has found so far, and how to tell the user."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from covidocp.base.frozen import Named
from covidocp.model.method import Settings
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status, Step, Trajectory
from covidocp.simulation.steps import Steps

from .error.estimate import Estimate
from .iterate import Iterate
from .nlp.ipopt import Stalled
from .structure import arcs


def shortfall(iterate: Iterate, estimate: Estimate) -> float:
    """The error that an iterate must own up to if it is the last."""
    return max(estimate.error, float(estimate.violation.max()) / 10, 1e-2 * iterate.held)


@dataclass
class Outcome:
    problem: Problem
    method: str
    settings: Settings
    history: list[Step] = field(default_factory=list)
    failures: list[Stalled] = field(default_factory=list)
    best: tuple[Iterate, Estimate] | None = None
    rival: tuple[float, float] | None = None  # the objective that a failed start had reached, and its doubt
    infeasibility: str | None = None
    blew_up: bool = False

    @property
    def close(self) -> bool:
        return self.best is not None and shortfall(*self.best) < 1e-2

    def fail(self, failure: Stalled) -> None:
        self.failures.append(failure)
        if self.best is not None and self.close:
            self.rival = self.best[0].objective, 3 * shortfall(*self.best) * self.best[1].sizes.objective

    def record(self, iterate: Iterate, estimate: Estimate) -> None:
        """Raises Stalled on the way to an optimum that is worse than what an earlier start had nearly reached."""
        self.history.append(Step(len(iterate.mesh), iterate.iterations, iterate.objective, estimate.error))
        error, (objective, doubt) = shortfall(iterate, estimate), self.rival or (np.nan, 0.0)
        excess, doubt = iterate.objective - objective, doubt + 3 * error * estimate.sizes.objective
        if error < 1e-2 and excess > doubt:
            raise Stalled("another start led to a worse optimum")
        if error < 1e-2 and excess < -doubt:
            self.best = self.rival = None
        if self.best is None or error <= shortfall(*self.best) or self._undercuts(iterate, estimate):
            self.best = iterate, estimate
        if self.settings.progress:
            self.settings.progress(self.history[-1])

    def _undercuts(self, iterate: Iterate, estimate: Estimate) -> bool:
        """Whether an iterate is surely lower than the best so far, whose estimate was then too hopeful."""
        assert self.best is not None
        doubt = 3 * (shortfall(iterate, estimate) + shortfall(*self.best))
        return doubt < 1e-2 and iterate.objective < self.best[0].objective - doubt * estimate.sizes.objective

    def solution(self, iterate: Iterate, estimate: Estimate, linear: arcs.Flags, message: str) -> Solution:
        problem, constraints, path = self.problem, self.problem.constraints, self.problem.indices("path")
        multipliers = iterate.nodal(iterate.densities) if path else None
        spans = [arcs.active_spans(iterate.mesh, estimate.active[..., j]) for j in range(len(path))]
        prices = zip(constraints, -iterate.multipliers, strict=True)
        return Solution(
            problem,
            self.method,
            Status.INACCURATE,
            message,
            iterate.objective,
            shortfall(iterate, estimate),
            iterate.mesh.horizon,
            switches=arcs.switches(problem, iterate, estimate, linear),
            active=Named((constraints[i].name, span) for i, span in zip(path, spans, strict=True)),
            shadow_prices=Named((c.name, float(price)) for c, price in prices if c.kind != "path"),
            history=tuple(self.history),
            _trajectory=Trajectory(iterate.states, iterate.controls, estimate.costates, multipliers),
        )

    def verdict(self, linear: arcs.Flags) -> Solution:
        """The last word of a solve that did not meet its tolerance."""
        late, runaway = self.settings.seconds_left <= 0, any(failure.runaway for failure in self.failures)
        reason = "the time limit ran out" if late or not self.failures else str(self.failures[0])
        if self.infeasibility and not self.close:
            return self._unsolved(Status.INFEASIBLE, self.infeasibility)
        if self.best is not None and (self.close or not runaway):
            if Steps.of(self.problem).corners:
                mend = "Smooth the abs, min, max or if_else of states and controls, as max(0, x)^2 does for "
                mend += "max(0, x), or state it as a constraint."
            elif np.isfinite(self.best[1].better).any():
                mend = "The best control may switch without end: make its cost convex, or loosen tol."
            elif late:
                mend = "Raise the time limit, or loosen tol."
            elif linear.any():
                mend = "The best control may switch without end: add a small quadratic cost on it, or loosen tol."
            else:
                mend = "Loosen tol, or try another method."
            message = f"The estimated error is still {shortfall(*self.best):.1e}, and {reason}. {mend}"
            return self.solution(*self.best, linear, message)
        if late:
            message = "The time limit ran out before a first answer. Raise it."
        elif self.blew_up:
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
        return Solution(self.problem, self.method, status, message, horizon=horizon, history=tuple(self.history))
