"""Choosing and improving a start: descend on the objective plus the squares of the constraints' violations."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import casadi as ca
import numpy as np

from covidocp.base.frozen import Named
from covidocp.direct.condensed.descent import MOST_INTERVALS, ROUGH_GAIN, descend
from covidocp.direct.condensed.equations import Point
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import Mesh
from covidocp.direct.nlp.element import Elements
from covidocp.model.equations import Equations, column
from covidocp.model.method import Settings
from covidocp.model.piecewise import differentiation
from covidocp.model.problem import Horizon, Problem, Quantity
from covidocp.simulation.margins import Sizes, violation

WEIGHT, PATH_WEIGHT = 30.0, 300.0  # of a violation as large as its constraint, against the objective


def best_start(problem: Problem, starts: list[Iterate], gain: float, settings: Settings) -> Iterate | None:
    """A control that is nearly optimal and nearly keeps the constraints, on a mesh that resolves its states.

    It descends from the first start, unless another leads clearly lower.
    """
    sizes = starts[0].sizes(problem)
    relaxed = _penalised(problem, sizes, starts[0].mesh.horizon)
    elements = Elements(relaxed)

    def descended(start: Iterate, gain: float) -> Iterate | None:
        return _descended(problem, relaxed, elements, dataclasses.replace(start, costates=None), sizes, gain, settings)

    best = descended(starts[0], gain)
    if best and problem.constraints and best.objective < -10 * sizes.objective:
        # The start's objective was no yardstick for the optimum's, so the penalties were too weak.
        sizes = dataclasses.replace(sizes, objective=-best.objective)
        relaxed = _penalised(problem, sizes, starts[0].mesh.horizon)
        elements = Elements(relaxed)
        best = descended(starts[0], gain)
    for start in starts[1:]:
        rival = best and descended(start, ROUGH_GAIN)
        if best and rival and rival.objective < best.objective + 0.2 * abs(best.objective):
            rival = descended(rival, gain) or rival
            best = rival if rival.objective < best.objective - 1e-3 * abs(best.objective) else best
    return best


def _descended(
    problem: Problem,
    relaxed: Problem,
    elements: Elements,
    start: Iterate,
    sizes: Sizes,
    gain: float,
    settings: Settings,
) -> Iterate | None:
    n, mesh, integral = len(problem.states), start.mesh, problem.indices("integral")
    t = start.controls.times(mesh.nodes)[..., None]
    rates = problem.equations.values(t, start.x[:, 1:], start.u, problem.p, mesh.horizon)[3][..., integral]
    rises = np.linalg.solve(differentiation(mesh.state_nodes)[1:, 1:], rates * mesh.widths[:, None, None])
    totals = np.pad(rises, ((0, 0), (1, 0), (0, 0))) + (np.cumsum(rises[:, -1], axis=0) - rises[:, -1])[:, None]
    plain = Mesh.plain(mesh.breaks, mesh.degree, np.zeros(len(problem.controls), dtype=bool))
    guess = dataclasses.replace(start, mesh=plain, x=np.concatenate([start.x, totals], axis=-1))
    sizes = dataclasses.replace(sizes, states=np.append(sizes.states, sizes.constraints[integral]))

    def descended(guess: Iterate) -> Iterate | None:
        return descend(
            Point.of(elements, relaxed, guess), guess, sizes, 1e-3 if problem.horizon.free else gain, settings
        )

    found = descended(guess)
    if problem.horizon.free:  # time to spare invites detours, so come up from a short horizon too
        short = descended(guess.stretched(max(problem.horizon.lower, mesh.horizon / 8)))
        walks = [_best_horizon(problem.horizon, first, descended) for first in (found, short) if first is not None]
        found = min(walks, key=lambda walk: walk.objective, default=None)
    if found is None or found.costates is None:
        return None
    if len(found.mesh) > MOST_INTERVALS or found.objective < -1e3 * sizes.objective:
        return None  # the descent ran wild, or the penalty was too weak to hold the objective
    # The slopes of the penalties estimate the multipliers.
    mesh, x = found.mesh, found.x[..., :n]
    t = found.controls.times(mesh.nodes)[..., None]
    _, _, _, left, right = problem.equations.values(t, x[:, 1:], found.u, problem.p, mesh.horizon)
    left[-1, -1, integral] = found.x[-1, -1, n:]
    missed = left - right
    missed *= violation(problem, missed) > 0
    slopes, path = 2 * WEIGHT * sizes.objective * missed / sizes.constraints**2, problem.indices("path")
    multipliers = slopes[-1, -1].copy()
    multipliers[path] = 0.0
    densities = slopes[..., path] * PATH_WEIGHT / WEIGHT / start.mesh.horizon
    return Iterate(mesh, x, found.u, found.objective, found.costates[..., :n], densities, multipliers)


def _best_horizon(horizon: Horizon, best: Iterate, descended: Callable[[Iterate], Iterate | None]) -> Iterate:
    """The descent holds the horizon fixed, so walk it down, and then up, for as long as that helps."""
    for factor in (1 / 1.4, 1.4):
        for _ in range(12):
            length = float(np.clip(best.mesh.horizon * factor, horizon.lower, horizon.upper))
            found = descended(best.stretched(length))
            if found is None or not found.objective < best.objective - 0.01 * abs(best.objective):
                break
            best = found
    return best


def _penalised(problem: Problem, sizes: Sizes, horizon: float) -> Problem:
    """The problem without constraints. Each integral becomes a state."""
    s, integral = problem.symbols, problem.indices("integral")
    totals = {i: ca.SX.sym(f"integral_{i}") for i in integral}
    running, terminal = s.running, s.terminal
    for i, constraint in enumerate(problem.constraints):
        missed = (totals.get(i, s.left[i]) - s.right[i]) / sizes.constraints[i]
        if constraint.relation != "==":
            missed = ca.fmax(missed if constraint.relation == "<=" else -missed, 0)
        if constraint.kind == "path":
            running = running + PATH_WEIGHT * sizes.objective / horizon * missed**2
        else:
            terminal = terminal + WEIGHT * sizes.objective * missed**2
    symbols = dataclasses.replace(
        s,
        x=column([s.x, *totals.values()]),
        dynamics=column([s.dynamics, *(s.left[i] for i in integral)]),
        running=running,
        terminal=terminal,
        left=column([]),
        right=column([]),
    )
    states = Named({**problem.states, **{f"integral {i}": Quantity(0.0) for i in integral}})
    return dataclasses.replace(problem, equations=Equations(symbols), states=states, constraints=())
