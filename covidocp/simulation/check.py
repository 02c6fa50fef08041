"""The check behind `optimal`: integrate the returned control again, with an integrator that no method uses."""

from __future__ import annotations

import dataclasses

import numpy as np

from covidocp.model.method import Settings
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status

from .extrapolation import Extrapolation
from .flow import BlowUp, Flow
from .margins import Margins, allowed_violation


def certify(candidate: Solution, settings: Settings) -> Solution:
    """`candidate` as optimal if its control gives its objective and states and keeps the constraints; else why not."""
    problem, trajectory, tol = candidate.problem, candidate.trajectory, settings.tol
    margins, n, controls = Margins.of(problem), len(problem.states), trajectory.controls

    def refused(reason: str, error: float) -> Solution:
        return dataclasses.replace(candidate, message=f"Integrated again, the control {reason}.", error=error)

    try:
        values, controls = _integrated(problem, controls, min(max(tol / 100, 1e-13), 1e-7), settings.deadline + 5)
    except BlowUp as blow_up:
        return refused(f"fails: {blow_up}", np.inf)
    except TimeoutError:
        return refused("could not be checked within the time limit. Raise time_limit", np.inf)
    states, end = Piecewise(values.breaks, values.nodes, values.values[..., :n]), values.values[-1, -1]
    objective = end[n] + margins.at_end(problem, end[:n], end[n + 1 :], candidate.horizon)[0]
    sizes = margins.sizes(problem, trajectory.states, trajectory.controls, objective)

    error = max(candidate.error + abs(objective - candidate.objective) / sizes.objective, tol / 1000, 1e-14)
    if not error <= tol:
        return refused(f"costs {objective:.10g}, not {candidate.objective:.10g}", np.nan_to_num(error, nan=np.inf))
    missed = margins.missed(problem, states, controls, end[n + 1 :]) if problem.constraints else np.zeros(0)
    for constraint, amount, size in zip(problem.constraints, missed, sizes.constraints, strict=True):
        if not amount <= allowed_violation(tol) * size:
            return refused(f"misses {constraint.name} by {amount:.2g}", max(error, amount / size))
    drift = np.abs(states.values[:, -1] - trajectory.states(states.breaks[1:], from_left=True)) / sizes.states
    if not drift.max() <= np.sqrt(tol):
        name = list(problem.states)[drift.max(axis=0).argmax()]
        return refused(f"gives a course of {name} that differs by {drift.max():.1e} of its peak", drift.max())

    message = "A local optimum, confirmed by integrating its control again."
    if sizes.objective > 1.01 * abs(objective):
        message += f" The objective is close to zero, so the error is relative to {sizes.objective:.1e}."
    return dataclasses.replace(candidate, status=Status.OPTIMAL, message=message, error=float(error))


def _integrated(problem: Problem, controls: Piecewise, rtol: float, deadline: float) -> tuple[Piecewise, Piecewise]:
    """The states and integrals at the intervals' ends at least, and the controls on the same breaks."""
    if problem.indices("path"):  # these are judged at all times
        return Flow.of(problem).resolved(problem, controls, 100 * rtol, deadline)
    # Its error estimate is that of the order below, so it can be given more room.
    ends = problem.equations.tool(Extrapolation, problem)(problem, controls, 10 * rtol)
    if ends is None:
        return Flow.of(problem)(problem, controls, rtol, deadline), controls
    return Piecewise(controls.breaks, np.ones(1), ends[:, None]), controls
