"""Newton's method on the condensed collocation equations.

Once IPOPT has found an optimum on a coarse mesh, that on a finer one is a few Newton steps away. Where the controls'
bounds are the only constraints, a step needs no general sparse factorisation, only a Riccati recursion. Its cost is
linear in the intervals, controls land exactly on their bounds, and it shows whether the point is a minimum.
"""

from __future__ import annotations

import numpy as np

from ..model.frozen import Array
from ..model.margins import control_sizes
from ..model.method import Settings
from .condensed import Condensed, Point
from .iterate import Iterate

MOST_STEPS = 10


def newton(point: Point, costates: Array, x_scale: Array, accuracy: float, settings: Settings) -> Iterate | None:
    """The strict local minimum next to `point`, after a last step smaller than `accuracy`; or None.

    A control is held on a bound for a step if the minimum of the Hamiltonian lies beyond it.
    """
    n, u = point.n, point.u
    lower, upper = point.problem.bounds
    u_scale = control_sizes(point.problem, u)
    steps: list[float] = []
    while not steps or steps[-1] > accuracy:
        if len(steps) == MOST_STEPS or settings.seconds_left <= 0 or (len(steps) > 3 and steps[-1] > steps[-4]):
            return None
        model, W = Condensed(point), point.hessians(costates)
        terminal_x, terminal_xx = model.terminal
        H_uu = np.diagonal(W, axis1=-2, axis2=-1)[..., n:]
        target = _law(model, u, costates, model.cost_z, H_uu).clip(lower, upper)
        held = (target == lower) | (target == upper)
        Z, chain = model.quadratic(W, point.defects(), np.where(held, target - u, 0.0), u_scale)
        v, convex = chain.minimum(~held.reshape(len(u), -1))
        step = (Z @ v[:, None, :, None])[..., 0]

        gradients = model.cost_z + (W @ step[..., None])[..., 0]
        costates = model.costates(gradients[..., :n], terminal_x + terminal_xx @ step[-1, -1, :n])
        point.x += step[..., :n]
        u[:] = np.where(held, target, u + step[..., n:])
        unsettled = _law(model, u, costates, gradients, H_uu).clip(lower, upper) - u
        changes = step[..., :n] / x_scale[:, None], step[..., n:] / u_scale, unsettled / u_scale
        steps.append(np.max([np.abs(change).max() for change in changes]))
        if not steps[-1] < 1e3:
            return None
    return point.iterate(costates, len(steps)) if convex else None


def _law(model: Condensed, u: Array, costates: Array, cost_z: Array, H_uu: Array) -> Array:
    n = costates.shape[-1]
    H_u = cost_z[..., n:] + (costates[:, :, None] @ model.rates_z[..., n:])[:, :, 0]
    return np.where(H_uu > 0, u - H_u / H_uu, np.where(H_u > 0, -np.inf, np.inf))
