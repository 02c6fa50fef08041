"""Telling a last singular arc from the work of the barrier.

Towards the horizon, or once an outbreak is over, a linear control hardly matters, and IPOPT's barrier draws it off its
bound. To first order that looks like a singular arc. Only a simulation shows that staying on the bound is no worse.
"""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Problem
from covidocp.simulation.flow import BlowUp, Flow
from covidocp.simulation.margins import POINTS, Margins, Sizes, control_sizes, violation

NEAR = 0.02  # of a control's size
NO_WORSE = 1e-8  # relatively, in the objective and in each constraint


def without_idle_tails(
    problem: Problem, iterate: Iterate, sizes: Sizes, linear: NDArray[np.bool_], deadline: float
) -> Iterate:
    """`iterate` with each linear control kept on its last bound to the end, where that is no worse."""
    before = None
    with contextlib.suppress(BlowUp):
        for j in np.flatnonzero(linear).tolist():
            for tail, bound in _tails(problem, iterate, j):
                u = iterate.u.copy()
                u[tail, :, j] = bound
                before = _marks(problem, iterate.controls, sizes, deadline) if before is None else before
                if np.all(_marks(problem, iterate.nodal(u), sizes, deadline) <= before + NO_WORSE):
                    iterate = dataclasses.replace(iterate, u=u)
                    break
    return iterate


def _tails(problem: Problem, iterate: Iterate, j: int) -> list[tuple[NDArray[np.intp], float]]:
    """The intervals where control j is off its last bound: since it first came there, and since it last left."""
    bounds = np.array(problem.bounds)[:, j]
    distances = np.abs(iterate.u[:, -1, j, None] - bounds) / control_sizes(problem, iterate.u)[j]
    near = np.flatnonzero(distances.min(axis=1) < NEAR)
    if not len(near):
        return []
    side = distances[near[-1]].argmin()
    near = near[near > np.flatnonzero(distances[:, 1 - side] < NEAR).max(initial=-1)]
    near = near[distances[near, side] <= max(distances[near, side].min(), 1e-3)]
    off = np.flatnonzero(distances[:, side] > 1e-3)
    tails = {len(tail): tail for tail in (off[off > near[0]], off[off > near[-1]]) if len(tail)}
    return [(tail, bounds[side]) for tail in tails.values()]


def _marks(problem: Problem, controls: Piecewise, sizes: Sizes, deadline: float) -> Array:
    """The objective and all violations, against their sizes."""
    n, margins, values = len(problem.states), Margins.of(problem), Flow.of(problem)(problem, controls, 1e-10, deadline)
    end, path = values.values[-1, -1], problem.indices("path")
    terminal, differences = margins.at_end(problem, end[:n], end[n + 1 :], values.breaks[-1])
    states = Piecewise(values.breaks, values.nodes, values.values[..., :n])
    along = margins.path(problem, states, controls, np.tile(POINTS, (len(controls.widths), 1)))
    missed = np.append(violation(problem, differences) / sizes.constraints, along / sizes.constraints[path])
    return np.append((end[n] + terminal) / sizes.objective, np.maximum(missed, 0.0))
