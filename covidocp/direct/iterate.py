"""A point of the transcribed problem, as functions of time."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Margins, Sizes

from .mesh import Mesh


@dataclass(frozen=True, eq=False)
class Iterate:
    """States on 0 and the mesh's nodes; all else on its nodes. A start from a simulation has no costates."""

    mesh: Mesh
    x: Array
    u: Array
    objective: float
    costates: Array | None
    densities: Array  # of the path constraints' multipliers
    multipliers: Array  # of each constraint; zero for those on the path
    costs: Array | None = None  # each interval's share of the running cost and of multiplier times integral
    iterations: int = 0
    held: bool = False  # no optimum yet: a junction stopped at the limit of its move, or this is only a start
    barrier: float = 0.0  # what each of IPOPT's barrier terms still adds to the objective
    pins: Array | None = None  # in a guess: -1 or 1 where a control is known to sit on its min or max

    @property
    def states(self) -> Piecewise:
        return Piecewise(self.mesh.breaks, self.mesh.state_nodes, self.x)

    @property
    def controls(self) -> Piecewise:
        return self.nodal(self.u)

    def sizes(self, problem: Problem) -> Sizes:
        return Margins.of(problem).sizes(problem, self.states, self.controls, self.objective)

    def nodal(self, values: Array) -> Piecewise:
        return Piecewise(self.mesh.breaks, self.mesh.nodes, values)

    def on(self, mesh: Mesh) -> Iterate:
        """This iterate as a guess on another mesh of the same horizon."""
        if mesh.degree == self.mesh.degree and np.array_equal(mesh.breaks, self.mesh.breaks):
            return dataclasses.replace(self, mesh=mesh)
        return Iterate(
            mesh,
            self.states.on(mesh.breaks, mesh.state_nodes).values,
            self._controls_on(mesh),
            self.objective,
            None if self.costates is None else self.nodal(self.costates).on(mesh.breaks, mesh.nodes).values,
            self._densities_on(mesh),
            self.multipliers,
        )

    def stretched(self, horizon: float) -> Iterate:
        breaks = np.append(self.mesh.breaks[:-1] * (horizon / self.mesh.horizon), horizon)
        return dataclasses.replace(self, mesh=dataclasses.replace(self.mesh, breaks=breaks))

    def _controls_on(self, mesh: Mesh) -> Array:
        # Across a jump, a polynomial would make up values that belong to neither side: take the nearest node's.
        smooth = self.controls.on(mesh.breaks, mesh.nodes)
        t, old = smooth.times(mesh.nodes), self.controls.times(self.mesh.nodes).ravel()
        nearest = self.u.reshape(len(old), -1)[np.searchsorted((old[1:] + old[:-1]) / 2, t)]
        jumps = np.abs(np.diff(self.u, axis=1)).max(axis=1) > 0.7 * np.ptp(self.u, axis=1)
        jumps &= np.ptp(self.u, axis=1) > 0.3 * np.ptp(self.u, axis=(0, 1))
        k = self.mesh.containing(t - 1e-6 * mesh.widths[:, None])
        return np.where(jumps[k] & (self.mesh.degree > 3), nearest, smooth.values)

    def _densities_on(self, mesh: Mesh) -> Array:
        # A multiplier may hold point masses, which a polynomial would turn negative: share out its mass instead.
        old, new = (np.append(0.0, np.cumsum(each.weights)) for each in (self.mesh, mesh))
        densities = np.empty((*mesh.weights.shape, self.densities.shape[-1]))
        for j in range(densities.shape[-1]):
            mass = np.append(0.0, np.cumsum(self.densities[..., j] * self.mesh.weights))
            densities[..., j] = np.diff(np.interp(new, old, mass)).reshape(mesh.weights.shape) / mesh.weights
        return densities


def scattered(shape: tuple[int, ...]) -> Array:
    """Numbers in [-1, 1] with no pattern, the same in every run."""
    return np.sin(np.arange(1, math.prod(shape) + 1) ** 2).reshape(shape)


def state_scales(x: Array, costates: Array | None, sizes: Sizes) -> Array:
    """Each state's size in each interval: its own, however small, wherever its costate shows that it matters."""
    local = np.abs(x).max(axis=1)
    if costates is None:
        return np.maximum(local, 1e-2 * sizes.states)
    matters_at = sizes.objective / (np.abs(costates).max(axis=1) + 1e-300)
    return np.maximum(local, 1e-2 * np.minimum(sizes.states, matters_at))
