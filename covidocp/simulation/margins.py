"""How far a trajectory is from keeping the constraints, also between its nodes."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import Pointwise
from covidocp.model.piecewise import Piecewise, lagrange, lobatto, merged, quadrature
from covidocp.model.problem import Problem

POINTS = lobatto(9)


def allowed_violation(tol: float) -> float:
    """By how much, relative to its size, an optimal solution may miss a constraint."""
    return 10 * tol


def control_sizes(problem: Problem, controls: Array) -> Array:
    """What counts as a large change in each control: its range, unless it uses only a sliver of that."""
    lower, upper = problem.bounds
    used = np.abs(controls).reshape(-1, len(lower)).max(axis=0) if len(lower) else lower
    span = np.where(upper > lower, upper - lower, 1.0)
    return np.where(np.isfinite(span), np.clip(3 * used, 1e-4 * span, span), np.where(used > 1e-9, used, 1.0))


def violation(problem: Problem, differences: Array, which: list[int] | None = None) -> Array:
    """From left - right of all constraints, or of `which`, by how much each is missed: negative if it is slack."""
    relations = np.array([constraint.relation for constraint in problem.constraints], dtype=str)
    relations = relations if which is None else relations[which]
    return np.where(relations == "==", np.abs(differences), np.where(relations == "<=", differences, -differences))


@dataclass(frozen=True)
class Sizes:
    """The yardsticks that make errors relative."""

    objective: float
    constraints: Array
    states: Array


class Margins:
    """Evaluates constraints, and the sizes against which they and the objective are judged, along trajectories."""

    @classmethod
    def of(cls, problem: Problem) -> Margins:
        return problem.equations.tool(cls, problem)

    def __init__(self, problem: Problem) -> None:
        s = problem.symbols
        self._path = problem.indices("path")
        x_size, u_size = ca.SX.sym("x_size", s.x.numel()), ca.SX.sym("u_size", s.u.numel())
        g = s.left - s.right
        terms = ca.mtimes(ca.fabs(ca.jacobian(g, ca.vertcat(s.x, s.u, s.tf))), ca.vertcat(x_size, u_size, s.tf))
        reach = ca.mtimes(ca.fabs(ca.jacobian(s.dynamics, s.u)), u_size)
        self._terms = Pointwise([*s.arguments, x_size, u_size], [s.running, s.terminal, s.right, terms, reach])
        self._running = Pointwise(s.arguments, [s.running])
        self._sides = Pointwise(s.arguments, [s.terminal, s.left, s.right])

    def sizes(self, problem: Problem, states: Piecewise, controls: Piecewise, objective: float) -> Sizes:
        horizon = states.breaks[-1]
        t, x, u = states.times(POINTS)[..., None], states.sample(POINTS), controls.sample(POINTS)
        u = np.clip(u, *problem.bounds)
        peaks, u_size = np.abs(x).max(axis=(0, 1)), control_sizes(problem, u)
        running, terminal, right, terms, reach = map(_finite, self._terms(t, x, u, problem.p, horizon, peaks, u_size))
        weights = states.widths[:, None, None] * quadrature(POINTS)[:, None]
        # Only an objective that is zero but for rounding or cancellation is not judged against itself.
        size = max(abs(objective), 1e-4 * ((weights * running).sum() + terminal[-1, -1, 0]))
        idle = np.all(np.abs(u - problem.idle) <= 1e-6 * u_size)
        nudged = u + 0.01 * (np.where(u + 0.01 * u_size < problem.bounds[1], u_size, -u_size) if idle else -u)
        nearby = (weights * _finite(self._running(t, 1.01 * x, nudged, problem.p, horizon)[0])).sum()
        nearby += 1e-4 * terminal.max()
        size = nearby if size < 1e-7 * nearby else size
        right[:, :, problem.indices("terminal")] = right[-1, -1, problem.indices("terminal")]
        terms[:, :, problem.indices("integral")] *= horizon
        right, terms = right.max(axis=(0, 1)), terms.max(axis=(0, 1))
        constraints = np.where(right > 1e-9 * terms, right, np.where(terms > 0, terms, 1.0))
        # A state that only a control fills is noise while that control is idle.
        reach = horizon * reach.max(axis=(0, 1))
        peaks = np.where(peaks < 1e-9 * reach, 1e-3 * reach, peaks)
        return Sizes(float(size) or 1.0, constraints, np.where(peaks > 0, peaks, peaks.max() or 1.0))

    def at_end(self, problem: Problem, state: Array, integrals: Array, horizon: float) -> tuple[float, Array]:
        """The terminal cost, and left - right of each constraint that is not a path constraint."""
        terminal, left, right = self._sides(horizon, state, problem.idle, problem.p, horizon)
        left[problem.indices("integral")] = integrals
        left[self._path] = right[self._path] = 0.0
        return float(terminal[0]), left - right

    def missed(self, problem: Problem, states: Piecewise, controls: Piecewise, integrals: Array) -> Array:
        """The largest violation of each constraint."""
        differences = self.at_end(problem, states.values[-1, -1], integrals, states.breaks[-1])[1]
        missed = violation(problem, differences)
        missed[self._path] = self.worst(problem, states, controls)[0].max(axis=0)
        return missed

    def path(self, problem: Problem, states: Piecewise, controls: Piecewise, points: Array) -> Array:
        """The violation of each path constraint at `points` of shape (intervals, count)."""
        t = states.inner_times(points)
        x = lagrange(states.nodes, points) @ states.values
        u = np.clip(lagrange(controls.nodes, points) @ controls.values, *problem.bounds)
        _, left, right = self._sides(t[..., None], x, u, problem.p, states.breaks[-1])
        return np.nan_to_num(violation(problem, (left - right)[..., self._path], self._path), nan=np.inf)

    def worst(self, problem: Problem, states: Piecewise, controls: Piecewise) -> tuple[Array, Array]:
        """The largest violation of each path constraint in each interval, and its time: (intervals, constraints)."""
        count = len(states.widths)
        worst, where = np.empty((2, count, len(self._path)))
        if not self._path:
            return worst, where
        # A small overshoot hides next to a node at which the constraint was imposed, so start from those too.
        grid = merged(np.linspace(0, 1, 25), controls.nodes)
        coarse = self.path(problem, states, controls, np.tile(grid, (count, 1)))
        worst, where = coarse.max(axis=1), grid[coarse.argmax(axis=1)]
        for j in np.flatnonzero(coarse.max(axis=(0, 1)) > -0.1 * np.ptp(coarse, axis=(0, 1))):
            for radius in (1 / 24, 1 / 120, 1 / 600, 1 / 3000):
                points = np.clip(where[:, j, None] + radius * np.linspace(-1, 1, 11), 0, 1)
                fine = self.path(problem, states, controls, points)[..., j]
                worst[:, j], where[:, j] = fine.max(axis=1), points[np.arange(count), fine.argmax(axis=1)]
        return worst, states.breaks[:-1, None] + states.widths[:, None] * where


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)
