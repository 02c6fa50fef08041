"""Newton's method on the condensed collocation equations.

Once IPOPT has found an optimum on a coarse mesh, that on a finer one is a few Newton steps away. Where the controls'
bounds are the only constraints, a step needs no general sparse factorisation, only a Riccati recursion. Its cost is
linear in the intervals, controls land exactly on their bounds, and it shows whether the point is a minimum.
"""

from __future__ import annotations

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.condensed.equations import Condensed
from covidocp.direct.iterate import Iterate, state_scales
from covidocp.direct.structure.kinks import Laws
from covidocp.model.method import Settings
from covidocp.model.piecewise import Piecewise
from covidocp.simulation.margins import POINTS, Sizes, control_sizes

from .point import Point, Quadratic

MOST_STEPS = 10
LARGE = 30  # states, from which on the matrices cost far more than a step


def newton(point: Point, costates: Array, sizes: Sizes, last_step: float, settings: Settings) -> Iterate | None:
    """The strict local minimum next to `point`, after the controls have moved by at most `last_step`; or None.

    A control is held on a bound for a step if the minimum of the Hamiltonian lies beyond it.
    """
    n, u, (lower, upper) = point.n, point.u, point.problem.bounds
    x_scale, u_scale = state_scales(point.polynomials, costates, sizes), control_sizes(point.problem, u)
    follows = n < LARGE and not point.mesh.fixed.any()
    steps: list[float] = []
    moved = np.inf  # the last step of the controls: so far may their kinks be from the breaks
    travelled = np.inf  # since the matrices were made; times a step, about the error that it leaves
    while moved > last_step or steps[-1] * travelled > 10 * last_step**2:
        if len(steps) == MOST_STEPS or settings.seconds_left <= 0 or (len(steps) > 3 and steps[-1] > steps[-4]):
            return None
        if travelled > (0.3 if n >= LARGE else 0.05) or (len(steps) > 2 and steps[-1] > steps[-2] / 3):
            (model, cost_z), travelled = point.linearised(), 0.0
            quadratic = Quadratic(point, model, costates, u_scale)
            H_uu = np.diagonal(quadratic.hessians, axis1=-2, axis2=-1)[..., n:]
        else:  # old matrices only slow the convergence, as long as the Hamiltonian's gradient is exact
            rates_z, cost_z = point.jacobians()
            cost_z = cost_z + (costates[:, :, None] @ (rates_z - model.rates_z))[:, :, 0]
        target = _law(model, u, costates, cost_z, H_uu).clip(lower, upper)
        held = (target == lower) | (target == upper)
        chain = quadratic.chain(cost_z, point.defects(), np.where(held, target - u, 0.0))
        v, convex = chain.minimum(~held.reshape(len(u), -1))
        step = quadratic.steps(v)

        gradients = cost_z + (quadratic.hessians @ step[..., None])[..., 0]
        costates = model.costates(gradients[..., :n], chain.P[:n] @ np.append(step[-1, -1, :n], 1.0))
        point.x += step[..., :n]
        u[:] = np.where(held, target, u + step[..., n:])
        law = _law(model, u, costates, gradients, H_uu)
        moved = np.max(np.maximum(np.abs(step[..., n:]), np.abs(law.clip(lower, upper) - u)) / u_scale)
        steps.append(np.maximum(moved, np.abs(step[..., :n] / x_scale[:, None]).max()))
        travelled += steps[-1]
        if not steps[-1] < 1e3:
            return None
        if len(steps) < 4 and follows and moved > last_step and steps[-1] < 1 and np.isfinite(law).all():
            old, (point, costates) = point.mesh.widths, _following(point, costates, law)
            u, x_scale, quadratic.point = point.u, state_scales(point.polynomials, costates, sizes), point
            travelled += np.abs(point.mesh.widths / old - 1).max() if len(point.mesh) == len(old) else 1.0
    # The objective hardly feels the error left in the controls, but it feels that in the equations.
    left = steps[-1] * travelled
    while left > settings.tol / 100:
        point.x += model.correction(point.defects())
        left *= min(travelled, 0.1)
    return point.iterate(costates, len(steps)) if convex else None


def _following(point: Point, costates: Array, law: Array) -> tuple[Point, Array]:
    """The same on a mesh whose breaks have followed the kinks, so that the next step need not be repeated."""
    old, n, problem = point.mesh, point.n, point.problem
    controls = Piecewise(old.breaks, old.nodes, point.u)
    kinks = Laws(problem, controls, Piecewise(old.breaks, old.nodes, law).sample(POINTS)).kinks()
    if not len(kinks):
        return point, costates
    mesh = old.following(kinks)
    # Unlike the controls, their laws are smooth across a kink.
    nodal = Piecewise(old.breaks, old.nodes, np.concatenate([costates, law], axis=-1)).sample(old.state_nodes)
    curves = Piecewise(old.breaks, old.state_nodes, np.concatenate([point.polynomials, nodal], axis=-1))
    x, costates, u = np.split(curves.on(mesh.breaks, mesh.nodes).values, [n, 2 * n], axis=-1)
    return Point(point.elements, problem, mesh, x, u), costates


def _law(model: Condensed, u: Array, costates: Array, cost_z: Array, H_uu: Array) -> Array:
    n = costates.shape[-1]
    H_u = cost_z[..., n:] + (costates[:, :, None] @ model.rates_z[..., n:])[:, :, 0]
    return np.where(H_uu > 0, u - H_u / H_uu, np.where(H_u > 0, -np.inf, np.inf))
