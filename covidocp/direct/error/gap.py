"""How much lower the Hamiltonian could be: integrated over time, that bounds what a better control would gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.structure.valleys import TRIALS


@dataclass(frozen=True)
class Parabolas:
    """The Hamiltonian to second order in each control by itself, about controls `u` that may move within bounds."""

    u: Array
    H_uu: Array
    lower: Array
    upper: Array
    size: Array
    scanned: list[int]  # the controls in which H is not quadratic, and whose far values are therefore tried one by one

    def law(self, H_u: Array) -> Array:
        """The minimiser, before clipping; where H is not convex, far out in the direction in which it falls."""
        return np.where(self.H_uu > 0, self.u - H_u / self.H_uu, self.u - 2 * np.sign(H_u) * self.size)

    def gain(self, H_u: Array) -> Array:
        """For each control."""
        down = np.where(np.isfinite(self.lower), self.lower - self.u, -self.size)
        up = np.where(np.isfinite(self.upper), self.upper - self.u, self.size)
        steps = np.array([np.clip(self.law(H_u) - self.u, down, up), down, up])
        gains = -(H_u * steps + self.H_uu * steps**2 / 2)
        # Where H is not quadratic, its parabola says nothing beyond the next value that is tried.
        near = np.clip(steps[0], -self.size / TRIALS, self.size / TRIALS)
        concave = gains.max(axis=0)
        concave[..., self.scanned] = -(H_u * near)[..., self.scanned]
        return np.where(self.H_uu > 0, gains[0], concave)
