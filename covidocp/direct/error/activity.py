"""Which constraints bind an iterate, and what keeping them only at the nodes does to its objective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Margins, Sizes, violation

SIGNS = {"<=": 1.0, ">=": -1.0, "==": 0.0}  # that a multiplier must have


@dataclass(frozen=True)
class Activity:
    """Of the path constraints. The amounts are relative, with one entry an interval."""

    active: NDArray[np.bool_]  # (intervals, degree, path constraints)
    violation: Array  # of the worst one
    cost: Array  # the error in the objective

    @classmethod
    def of(cls, problem: Problem, iterate: Iterate, sizes: Sizes) -> Activity:
        mesh, path, margins = iterate.mesh, problem.indices("path"), Margins.of(problem)
        if not path:
            return cls(np.zeros(iterate.densities.shape, dtype=bool), np.zeros(len(mesh)), np.zeros(len(mesh)))
        states, controls, size = iterate.states, iterate.controls, sizes.constraints[path]
        masses = iterate.densities * mesh.weights[..., None] * size / sizes.objective
        slack = -margins.path(problem, states, controls, np.tile(mesh.nodes, (len(mesh), 1))) / size
        active = (np.abs(masses) * mesh.horizon / mesh.weights[..., None] > np.maximum(slack, 1e-7)) & (slack < 1e-5)
        worst = np.maximum(margins.worst(problem, states, controls)[0], 0.0) / size

        # Overshooting between the nodes gains, and the barrier's distance at them costs.
        cost = (np.abs(masses) * (worst[:, None] + np.abs(slack))).sum(axis=(1, 2))
        pushes = masses * [SIGNS[problem.constraints[i].relation] for i in path]
        return cls(active, worst.max(axis=1), cost + _pull(pushes, mesh.binding))


def _pull(pushes: Array, binding: NDArray[np.bool_] | None) -> Array:
    """A constraint held as an equality must not pull the wrong way, unless its neighbours' push makes up for it.

    Nothing makes up for a pull just before the end of an arc, least of all the point mass there: it should end sooner.
    """
    net = np.pad(pushes.sum(axis=1), ((1, 1), (0, 0)))
    pull = np.maximum(-np.maximum(net[1:-1], net[:-2] + net[1:-1] + net[2:]), 0.0)
    if binding is not None:
        last = np.where(binding[:-1] & ~binding[1:], pushes[:-1, -2::-1].swapaxes(0, 1), 0.0)
        early = -(last * np.cumprod(last < 0, axis=0)).sum(axis=0)
        # The gain is this pull times the room that an earlier end can make, and both grow as the square of the time.
        pull[:-1] += early * np.minimum(10 * early, 1.0)
    return pull.sum(axis=1)


def spare_at_end(problem: Problem, iterate: Iterate, integrals: Array) -> Array:
    """How far inside each terminal and integral constraint the iterate stays. Infinite for those on the path."""
    if not problem.constraints:
        return np.zeros(0)
    differences = Margins.of(problem).at_end(problem, iterate.x[-1, -1], integrals, iterate.mesh.horizon)[1]
    spare = np.maximum(-violation(problem, differences), 0.0)
    spare[problem.indices("path")] = np.inf
    return spare
