"""Linear controls under a constraint on controls, such as a supply of vaccine.

A control that uses up the supply follows it until it meets its own bound. There the supply is left unspent, or another
control takes it over.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import Shape
from covidocp.model.problem import Problem
from covidocp.simulation.margins import control_sizes


def priced(problem: Problem, iterate: Iterate) -> NDArray[np.bool_]:
    """The intervals in which each path constraint has a price, also if constant pieces keep it only on average."""
    prices, path = np.abs(iterate.densities).mean(axis=1), problem.indices("path")
    if not path:
        return prices > 0
    sizes = iterate.sizes(problem)
    prices *= iterate.mesh.horizon * sizes.constraints[path] / sizes.objective
    return prices > np.maximum(1e-3 * prices.max(axis=0), 1e-5)


def used_up(problem: Problem, iterate: Iterate) -> NDArray[np.bool_]:
    """The same, only for the constraints in which a control appears."""
    s = problem.symbols
    on_controls = [ca.depends_on(s.left[i] - s.right[i], s.u) for i in problem.indices("path")]
    return priced(problem, iterate) & np.array(on_controls, dtype=bool)


def following(problem: Problem, iterate: Iterate) -> NDArray[np.bool_]:
    """The intervals in which a supply is used up and only one control is off its bounds. That one does not jump."""
    apart = np.abs(iterate.u[:, -1, :, None] - np.transpose(problem.bounds)).min(axis=-1)
    free = apart > 1e-3 * control_sizes(problem, iterate.u)
    return np.logical_and(used_up(problem, iterate).any(axis=1), free.sum(axis=1) == 1)


def pinned_arrivals(problem: Problem, guess: Iterate, iterate: Iterate, linear: NDArray[np.bool_]) -> Iterate:
    """`guess` with each control that arrives at its bound without a jump held there, which fixes the junction.

    No node follows right after a junction, so a free one slides back and breaks the constraint unseen.
    """
    old, new = iterate.mesh, guess.mesh
    if old.binding is None or new.binding is None:
        return guess
    pins = np.zeros_like(guess.u) if guess.pins is None else guess.pins.copy()
    (lower, upper), size = problem.bounds, control_sizes(problem, iterate.u)
    arriving = (
        (new.shapes[:-1] == Shape.NODAL) & new.on_bounds[1:] & new.binding[:-1].any(axis=1, keepdims=True) & linear
    )
    for k, j in np.argwhere(arriving):
        before = int(np.abs(old.breaks[1:-1] - new.breaks[k + 1]).argmin())
        u, side = iterate.u[before, :, j], 1.0 if new.shapes[k + 1, j] == Shape.MAX else -1.0
        slope = side * (u[-1] - u[0]) / old.widths[before]
        left = upper[j] - u[-1] if side > 0 else u[-1] - lower[j]
        if slope > 0 and left < 2 * old.nodes[0] * old.widths[before + 1] * slope + 1e-6 * size[j]:
            pins[k, -1, j] = side
    return dataclasses.replace(guess, pins=pins) if pins.any() else guess
