"""The collocation equations, linearised, with each interval's states eliminated by one dense solve."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..model.frozen import Array
from ..model.piecewise import differentiation, quadrature
from ..model.problem import Problem
from .element import Elements
from .iterate import Iterate
from .riccati import Chain


class Point:
    """States `x` and controls `u` at the nodes of a mesh, to be changed in place, in a problem without constraints."""

    def __init__(self, elements: Elements, problem: Problem, guess: Iterate) -> None:
        self.elements, self.problem, self.mesh = elements, problem, guess.mesh
        self.node, self.endpoint = elements.node(), elements.endpoint
        mesh, n = guess.mesh, len(problem.states)
        self.p, self.x0, self.n = problem.p, problem.x0, n
        self.weights, self.D = quadrature(mesh.nodes), differentiation(mesh.state_nodes)[1:]
        self.z = np.empty((len(mesh), mesh.degree, self.node.inputs))
        self.x, self.u = self.z[..., :n], self.z[..., n:-3]
        self.x[:], self.u[:] = guess.x[:, 1:], np.clip(guess.u, *problem.bounds)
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

    def __init__(self, point: Point) -> None:
        count, s, n = point.x.shape
        self.point, self.shape = point, point.x.shape
        jacobians = point.node.jacobians(point.z, point.p)
        self.rates_z, self.cost_z = jacobians[..., :n, :], jacobians[..., n, :]
        nodes, M = np.arange(s), np.zeros((count, s, n, s, n))
        M[:, :, np.arange(n), :, np.arange(n)] = point.D[:, 1:]
        M[:, nodes, :, nodes, :] -= self.rates_z[..., :n].swapaxes(0, 1)
        self._inverse = np.linalg.inv(M.reshape(count, s * n, s * n))
        self._by_start = -(point.D[:, 0] @ self._inverse.reshape(count, s * n, s, n)).reshape(count, s, n, n)

    @cached_property
    def terminal(self) -> tuple[Array, Array]:
        """The gradient and the Hessian of the terminal cost."""
        n, end, p, endpoint = self.point.n, self.point.end, self.point.p, self.point.endpoint
        return endpoint.jacobians(end, p)[0, :n], endpoint.hessians(end, p, np.ones(1))[:n, :n]

    def correction(self, defects: Array) -> Array:
        """The step in the states that removes `defects` under unchanged controls."""
        count, s, n = self.shape
        own, starts = (self._inverse @ defects.reshape(count, s * n, 1)).reshape(count, s, n), np.zeros((count, n))
        for k in range(count - 1):
            starts[k + 1] = self._by_start[k, -1] @ starts[k] + own[k, -1]
        return own + (self._by_start @ starts[:, None, :, None])[..., 0]

    def costates(self, gradients: Array, last: Array) -> Array:
        """The solution of the discrete adjoint equations, from the cost's gradient in x at the nodes and at the end."""
        count, s, n = self.shape
        sources = gradients * self.point.weights[:, None]
        own, ends = np.einsum("kji,kjil->kl", sources, self._by_start), np.tile(last, (count, 1))
        for k in range(count - 1, 0, -1):
            ends[k - 1] = ends[k] @ self._by_start[k, -1] + own[k]
        sources[:, -1] += ends
        return (sources.reshape(count, 1, s * n) @ self._inverse).reshape(count, s, n) / self.point.weights[:, None]

    def quadratic(self, hessians: Array, defects: Array, moves: Array, unit: Array) -> tuple[Array, Chain]:
        """Z, with which the steps at the nodes are Z v, and the cost to second order.

        Each control steps by its `moves`, plus its entry of v times its `unit`.
        """
        count, s, n = self.shape
        m, a = len(unit), n + 1
        Z = np.zeros((count, s, n + m, a + s * m))
        Z[:, :, n:, a:] = np.diag(np.tile(unit, s)).reshape(s, m, s * m)
        Z[:, :, n:, n] = moves
        forcing = self.rates_z[..., n:] @ Z[:, :, n:, n:]
        forcing[..., 0] += defects
        Z[:, :, :n, :n] = self._by_start
        Z[:, :, :n, n:] = (self._inverse @ forcing.reshape(count, s * n, -1)).reshape(count, s, n, -1)
        gradients = hessians @ Z
        gradients[..., n] += self.cost_z
        gradients *= self.point.weights[:, None, None]
        Q = Z.reshape(count, s * (n + m), -1).swapaxes(1, 2) @ gradients.reshape(count, s * (n + m), -1)
        Q[:, n] = Q[:, :, n]
        T = np.zeros((count, a, a + s * m))
        T[:, :n], T[:, n, n] = Z[:, -1, :n], 1.0
        gradient, hessian = self.terminal
        P = np.zeros((a, a))
        P[:n, :n], P[:n, n], P[n, :n] = hessian, gradient, gradient
        Q[:, n, n] = 0.0
        return Z, Chain(Q, T, P)
