"""The collocation equations, linearised, with each interval's states eliminated by one dense solve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import Mesh
from covidocp.direct.nlp.element import Elements
from covidocp.model.piecewise import differentiation, quadrature
from covidocp.model.problem import Problem

from .chain import recurrence
from .riccati import Chain

FEW_STATES = 8


class Point:
    """States `x` and controls `u` at the nodes of a mesh, to be changed in place, in a problem without constraints."""

    @classmethod
    def of(cls, elements: Elements, problem: Problem, guess: Iterate) -> Point:
        return cls(elements, problem, guess.mesh, guess.x[:, 1:], guess.u)

    def __init__(self, elements: Elements, problem: Problem, mesh: Mesh, x: Array, u: Array) -> None:
        self.elements, self.problem, self.mesh = elements, problem, mesh
        self.node, self.endpoint = elements.node(), elements.endpoint
        n = len(problem.states)
        self.p, self.x0, self.n = problem.p, problem.x0, n
        self.weights, self.D = quadrature(mesh.nodes), differentiation(mesh.state_nodes)[1:]
        self.z = np.empty((len(mesh), mesh.degree, self.node.inputs))
        self.x, self.u = self.z[..., :n], self.z[..., n:-3]
        self.x[:], self.u[:] = x, np.clip(u, *problem.bounds)
        self.z[..., -3] = mesh.breaks[:-1, None] + mesh.widths[:, None] * mesh.nodes
        self.z[..., -2], self.z[..., -1] = mesh.widths[:, None], mesh.horizon

    @property
    def polynomials(self) -> Array:
        """The states at each interval's start and nodes."""
        return np.concatenate([np.vstack([self.x0, self.x[:-1, -1]])[:, None], self.x], axis=1)

    @property
    def end(self) -> Array:
        return np.append(self.x[-1, -1], self.mesh.horizon)

    def defects(self) -> Array:
        return self.node.values(self.z, self.p)[..., : self.n] - self.D @ self.polynomials

    def costs(self) -> tuple[Array, float]:
        """The running cost of each interval, and the objective."""
        costs = self.node.values(self.z, self.p)[..., self.n] @ self.weights
        return costs, float(costs.sum() + self.endpoint.values(self.end, self.p)[0])

    def jacobians(self) -> tuple[Array, Array]:
        """Of the rates and of the running cost, times the interval's width, in (x, u) at each node."""
        jacobians = self.node.jacobians(self.z, self.p)
        return jacobians[..., : self.n, :], jacobians[..., self.n, :]

    def linearised(self) -> tuple[Condensed, Array]:
        """The equations, and the running cost's gradient."""
        rates_z, cost_z = self.jacobians()
        return Condensed(rates_z, self.D, self.weights), cost_z

    def terminal_gradient(self) -> Array:
        return self.endpoint.jacobians(self.end, self.p)[0, : self.n]

    def terminal_hessian(self) -> Array:
        return self.endpoint.hessians(self.end, self.p, np.ones(1))[: self.n, : self.n]

    def hessians(self, costates: Array) -> Array:
        """Of the Hamiltonian times the interval's width, in (x, u) at each node."""
        return self.node.hessians(self.z, self.p, np.concatenate([costates, np.ones_like(costates[..., :1])], axis=-1))

    def iterate(self, costates: Array, iterations: int) -> Iterate:
        costs, objective = self.costs()
        mesh = self.mesh
        none = np.zeros((*mesh.weights.shape, 0))
        return Iterate(mesh, self.polynomials, self.u.copy(), objective, costates, none, np.zeros(0), costs, iterations)


class Condensed:
    """Within an interval, every step is linear in v = (the step of its first state, 1, the steps of its controls)."""

    def __init__(self, rates_z: Array, D: Array, weights: Array) -> None:
        count, s, n = self.shape = rates_z.shape[:3]
        self.rates_z, self._weights = rates_z, weights[:, None]
        # States that do not act on each other, as in a stack of copies, are eliminated block by block.
        self._blocks = blocks = _blocks(rates_z[..., :n])
        nodes, (copies, b) = np.arange(s), blocks.shape
        within = rates_z[:, :, None, :, :n] if copies == 1 else rates_z[:, :, blocks[:, :, None], blocks[:, None]]
        within = within.swapaxes(1, 2).reshape(count * copies, s, b, b)
        self._inverse, base = np.empty((count, copies, s * b, s * b)), D[:, None, 1:, None] * np.eye(b)[:, None]
        for batch in batches(len(within), base.size):
            M = np.repeat(base[None], batch.stop - batch.start, axis=0)
            M[:, nodes, :, nodes, :] -= within[batch].swapaxes(0, 1)
            self._inverse.reshape(-1, s * b, s * b)[batch] = np.linalg.inv(M.reshape(-1, s * b, s * b))
        by_start = -(D[:, 0] @ self._inverse.reshape(count, copies, s * b, s, b)).reshape(count, copies, s, b, b)
        self.by_start = np.zeros((count, s, n, n))
        self.by_start[:, :, blocks[:, :, None], blocks[:, None]] = by_start.swapaxes(1, 2)

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        """The step in each interval's states that a forcing gives, with its first state and its controls at rest."""
        inverse, (count, s, _) = self._inverse.swapaxes(2, 3) if transposed else self._inverse, self.shape
        if len(self._blocks) == 1:
            return (inverse[:, 0] @ right.reshape(count, inverse.shape[2], -1)).reshape(right.shape)
        steps = inverse @ right[:, :, self._blocks].swapaxes(1, 2).reshape(*inverse.shape[:3], -1)
        found = np.empty(right.shape)
        found[:, :, self._blocks] = steps.reshape(count, len(self._blocks), s, -1, *right.shape[3:]).swapaxes(1, 2)
        return found

    def correction(self, defects: Array) -> Array:
        """The step in the states that removes `defects` under unchanged controls."""
        own = self.solve(defects)
        starts = recurrence(self.by_start[:-1, -1], own[:-1, -1], np.zeros(self.shape[-1]))
        return own + (self.by_start @ starts[:, None, :, None])[..., 0]

    def costates(self, gradients: Array, last: Array) -> Array:
        """The solution of the discrete adjoint equations, from the cost's gradient in x at the nodes and at the end."""
        count, s, n = self.shape
        sources = gradients * self._weights
        own = (sources.reshape(count, 1, s * n) @ self.by_start.reshape(count, s * n, n))[:, 0]
        sources[:, -1] += recurrence(self.by_start[:0:-1, -1].swapaxes(1, 2), own[:0:-1], last)[::-1]
        return self.solve(sources, transposed=True) / self._weights

    def sensitivities(self, unit: Array) -> Array:
        """Z, with which the steps in (x, u) at the nodes are Z v, for controls in these units. Its 1 does nothing."""
        count, s, n = self.shape
        m, a = len(unit), n + 1
        Z = np.zeros((count, s, n + m, a + s * m))
        Z[:, :, n:, a:] = np.diag(np.tile(unit, s)).reshape(s, m, s * m)
        Z[:, :, :n, :n] = self.by_start
        Z[:, :, :n, a:] = self.solve(self.rates_z[..., n:] @ Z[:, :, n:, a:])
        return Z


class Quadratic:
    """The cost to second order in the steps, along the linearised equations."""

    def __init__(self, point: Point, model: Condensed, costates: Array, unit: Array) -> None:
        count = len(costates)
        self.point, self.model, self.hessians, self._Z = point, model, point.hessians(costates), model.sensitivities(unit)
        self._flat = self._Z.reshape(count, -1, self._Z.shape[-1])
        self._weights = point.weights[:, None]
        self._Q = np.empty((count, *self._flat.shape[-1:] * 2))
        for batch in batches(count, self._Z[0].size):
            curved = (self.hessians[batch] * self._weights[..., None]) @ self._Z[batch]
            self._Q[batch] = self._flat[batch].swapaxes(1, 2) @ curved.reshape(self._flat[batch].shape)

    def chain(self, cost_z: Array, defects: Array, moves: Array) -> Chain:
        """For steps that remove the `defects`, and move the controls by `moves` besides their entries of v."""
        model, (count, _, n), Z, Q = self.model, self.model.shape, self._Z, self._Q
        Z[:, :, n:, n] = moves
        Z[:, :, :n, n] = model.solve(defects + (model.rates_z[..., n:] @ moves[..., None])[..., 0])
        gradients = (cost_z + (self.hessians @ Z[..., n, None])[..., 0]) * self._weights
        Q[:, n] = Q[:, :, n] = (gradients.reshape(count, 1, -1) @ self._flat)[:, 0]
        T, P = np.zeros((count, n + 1, Z.shape[-1])), np.zeros((n + 1, n + 1))
        T[:, :n], T[:, n, n], Q[:, n, n] = Z[:, -1, :n], 1.0, 0.0
        P[:n, :n] = self.point.terminal_hessian()
        P[:n, n] = P[n, :n] = self.point.terminal_gradient()
        return Chain(Q, T, P)

    def steps(self, v: Array) -> Array:
        """In (x, u) at the nodes, for the last chain."""
        return (self._flat @ v[..., None]).reshape(self._Z.shape[:-1])


def _blocks(jacobians: Array) -> NDArray[np.intp]:
    """The states in rows of equal length, none of which acts on another. Few are not worth parting."""
    n = jacobians.shape[-1]
    if n > FEW_STATES:
        linked = jacobians.any(axis=(0, 1))
        linked, first = linked | linked.T | np.eye(n, dtype=bool), np.arange(n)
        while not np.array_equal(first, lowest := np.where(linked, first, n).min(axis=1)):
            first = lowest
        sizes = np.bincount(first)[first]
        if (sizes == sizes[0]).all():
            return np.argsort(first, kind="stable").reshape(-1, sizes[0])
    return np.arange(n)[None]


def batches(count: int, size: int) -> Iterator[slice]:
    """Intervals in groups whose matrices of this size fit in the processor's cache."""
    step = max(1, 100_000 // size)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
