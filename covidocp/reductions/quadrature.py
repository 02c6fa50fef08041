"""A few rows and weights that stand for the mean of many: their costs have the same slopes in the policy.

Near the optimum, slopes that are wrong by a share m lose a cost of the order of m^2. So a few digits of the slopes,
which a dozen rows give where a few values vary, are enough for twice as many of the cost.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import Pointwise
from covidocp.model.method import Settings
from covidocp.model.piecewise import Piecewise, gauss, merged, quadrature
from covidocp.model.problem import Problem
from covidocp.simulation.margins import control_sizes
from covidocp.simulation.pricing import Price, price

from .adjoint import Adjoint
from .reduction import choosing

BINS = 60  # over which the slope in a continuous control is gathered
NODES = gauss(4)
NUDGE = 1e-3  # of a decision's range


class Slopes:
    """Each row's cost under one policy, and its slopes in the controls, the decisions and the horizon."""

    def __init__(self, rows: Sequence[Problem], policy: Piecewise, prices: Sequence[Price], settings: Settings) -> None:
        self.costs, self.size = np.array([each.objective for each in prices]), prices[0].sizes.objective
        problem, (start, end) = rows[0], policy.breaks[[0, -1]]
        edges = [
            np.concatenate([[start], control.change_times(start, end), [end]])
            if control.stepwise
            else np.linspace(start, end, BINS + 1)
            for control in problem.controls.values()
        ]
        grid = policy.on(merged(policy.breaks, *edges), NODES)
        hamiltonian, sizes = problem.equations.tool(_hamiltonian, problem), control_sizes(problem, policy.values)
        t, u = grid.times(NODES), np.clip(grid.values, *problem.bounds)
        found = []
        for row, each in zip(rows, prices, strict=True):
            if settings.seconds_left <= 0:
                raise TimeoutError
            course = Adjoint.of(row)(row, each.states, policy)
            value, slopes = hamiltonian(t[..., None], course.states(t), u, row.p, end, course.costates(t))
            shares = np.einsum(
                "k,j,kju->uk", grid.widths, quadrature(NODES), slopes * sizes * (np.diff(row.bounds, axis=0)[0] > 0)
            )
            own = [
                np.add.reduceat(share, np.searchsorted(grid.breaks, times[:-1]))
                for share, times in zip(shares, edges, strict=True)
            ]
            ending = [value[-1, -1] * (end - start) / BINS] if problem.horizon.free else []
            found.append(
                np.concatenate([*own, *ending, [_in_decision(row, name, policy, each) for name in row.decisions]])
            )
        slopes = np.nan_to_num(found)
        self.slopes = slopes / (np.linalg.norm(slopes, axis=1).mean() or 1.0)

    def mismatch(self, weights: Mapping[int, float]) -> float:
        return float(np.linalg.norm(self._excess(weights) @ self.slopes))

    def curvature(self, later: Slopes, weights: Mapping[int, float]) -> float:
        """The relative cost of a mismatch, over its square: by what these weights misjudged the step to `later`."""
        misjudged = abs(self._excess(weights) @ (later.costs - self.costs)) / self.size
        return float(misjudged / (self.mismatch(weights) ** 2 + 1e-300))

    def _excess(self, weights: Mapping[int, float]) -> Array:
        return np.array([weights.get(r, 0.0) for r in range(len(self.costs))]) - 1 / len(self.costs)


def weighted(slopes: Slopes, first: Sequence[int], mismatch: float) -> dict[int, float]:
    """Weights, none negative, for the rows `first` and as few more as bring the mismatch down to this."""
    from scipy.optimize import nnls

    # The weights add up to one, so that what all rows share, such as the price of the controls, is exact.
    features = np.column_stack([slopes.slopes, np.ones(len(slopes.slopes))])
    target, chosen = features.mean(axis=0), list(first)
    for _ in range(2 * len(features)):
        weights = nnls(features[chosen].T, target, maxiter=100 * len(chosen))[0]
        residual = target - weights @ features[chosen]
        found = {r: float(weight) for r, weight in zip(chosen, weights, strict=True) if weight > 0}
        # The next row is the one whose part outside the span of the others points most along what is missing.
        basis = np.linalg.qr(features[list(found)].T)[0]
        outside = features - features @ basis @ basis.T
        gains = outside @ residual / (np.linalg.norm(outside, axis=1) + 1e-13)
        gains[list(found)] = 0.0
        if np.linalg.norm(residual) <= mismatch or gains.max() <= 0:
            break
        chosen = [*found, int(gains.argmax())]
    return found


def _hamiltonian(problem: Problem) -> Pointwise:
    s = problem.symbols
    costates = ca.SX.sym("lambda", s.x.numel())
    value = s.running + ca.dot(costates, s.dynamics)
    return Pointwise([*s.arguments, costates], [value, ca.gradient(value, s.u)])


def _in_decision(row: Problem, name: str, policy: Piecewise, found: Price) -> float:
    decision, value = row.decisions[name], row.parameters[name].value
    step = NUDGE * (decision.upper - decision.lower) * (1 if 2 * value < decision.lower + decision.upper else -1)
    return (
        np.sign(step)
        * (price(choosing(row, {name: value + step}), policy, 1e-8).objective - found.objective)
        / NUDGE
        / BINS
    )
