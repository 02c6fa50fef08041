"""Looking for a deeper minimum of the Hamiltonian than the one in which a control lies."""

from __future__ import annotations

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.error.gap import Parabolas
from covidocp.model.compiled import Pointwise
from covidocp.model.equations import rows
from covidocp.model.problem import Problem
from covidocp.simulation.margins import violation

TRIALS = np.linspace(0, 1, 33)


class Valleys:
    """Scans each control in which the Hamiltonian is not quadratic across its range, with the others as they are."""

    def __init__(self, problem: Problem, inputs: list[ca.SX], hamiltonian: ca.SX, H_uu: ca.SX) -> None:
        s = problem.symbols
        self.controls = [j for j in range(s.u.numel()) if ca.depends_on(H_uu[j], s.u[j])]
        self._limits = [i for i in problem.indices("path") if ca.depends_on(s.left[i] - s.right[i], s.u)]
        if self.controls:
            self._values = Pointwise(inputs, [hamiltonian, rows(s.left - s.right, self._limits)])

    def along(self, problem: Problem, arguments: list[Array], j: int, grid: Array) -> Array:
        """The Hamiltonian as it is, and then with control j at each value of `grid`: infinite where that is barred."""
        trials = np.repeat(arguments[2][None], len(grid) + 1, axis=0)
        trials[1:, ..., j] = grid[:, None, None]
        H, g = self._values(*arguments[:2], trials, *arguments[3:])
        barred = ~((violation(problem, g, self._limits) <= 0).all(axis=-1) & np.isfinite(H[..., 0]))
        barred[0] = False
        return np.where(barred, np.inf, H[..., 0])

    def deeper(
        self, problem: Problem, arguments: list[Array], parabolas: Parabolas, at_hand: Array
    ) -> tuple[Array, Array]:
        """How much lower the Hamiltonian is in another valley, and the controls there (NaN where none is).

        `at_hand` is how much lower it is in their own.
        """
        u = parabolas.u
        gain, better = np.zeros(u.shape[:-1]), np.full(u.shape, np.nan)
        for j in self.controls:
            reach = 3 * parabolas.size[j]
            low = parabolas.lower[j] if np.isfinite(parabolas.lower[j]) else u[..., j].min() - reach
            high = parabolas.upper[j] if np.isfinite(parabolas.upper[j]) else u[..., j].max() + reach
            grid = low + (high - low) * TRIALS
            H = self.along(problem, arguments, j, grid)
            moved, depth = grid[H[1:].argmin(axis=0)], H[0] - H[1:].min(axis=0)
            far = (depth > 0) & (np.abs(moved - u[..., j]) > 2 * (high - low) * TRIALS[1])
            gain += np.where(far | (parabolas.H_uu[..., j] <= 0), depth.clip(0), 0.0)
            # Halfway through a jump between two valleys, a control belongs to neither.
            better[..., j] = np.where(far & (at_hand < depth / 100), moved, np.nan)
        return gain, better
