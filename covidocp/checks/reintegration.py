"""The check behind `optimal`: integrate the returned control again, with an integrator that no method uses."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..model.flow import BlowUp, Flow
from ..model.margins import Margins, allowed_violation
from ..model.method import Settings
from ..model.piecewise import Piecewise
from ..model.solution import Solution, Status


def certify(candidate: Solution, settings: Settings) -> Solution:
    """`candidate` as optimal if its control gives its objective and states and keeps the constraints; else why not."""
    problem, trajectory, tol = candidate.problem, candidate.trajectory, settings.tol
    flow, margins = Flow.of(problem), Margins.of(problem)
    n, rtol = len(problem.states), min(max(tol / 100, 1e-13), 1e-7)

    def refused(reason: str, error: float) -> Solution:
        return dataclasses.replace(candidate, message=f"Integrated again, the control {reason}.", error=error)

    try:
        controls = trajectory.controls
        if problem.indices("path"):  # these are judged between the outputs too
            values, controls = flow.resolved(problem, controls, 100 * rtol, settings.deadline + 5)
        else:
            values = flow(problem, controls, rtol, settings.deadline + 5)
    except BlowUp as error:
        return refused(f"fails: {error}", np.inf)
    except TimeoutError:
        return refused("could not be checked within the time limit. Raise time_limit", np.inf)
    states, end = Piecewise(values.breaks, values.nodes, values.values[..., :n]), values.values[-1, -1]
    objective = end[n] + margins.at_end(problem, end[:n], end[n + 1 :], candidate.horizon)[0]
    sizes = margins.sizes(problem, states, controls, objective)

    missed = margins.missed(problem, states, controls, end[n + 1 :])
    error = max(candidate.error + abs(objective - candidate.objective) / sizes.objective, rtol / 10)
    if not error <= tol:
        return refused(f"costs {objective:.10g}, not {candidate.objective:.10g}", np.nan_to_num(error, nan=np.inf))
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
