"""How much lower the Hamiltonian could be: integrated over time, that bounds what a better control would gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from covidocp.base.frozen import Array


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
        down = np.where(np.isfinite(self.lower), self.lower - self.u, -self.size)
        up = np.where(np.isfinite(self.upper), self.upper - self.u, self.size)
        steps = np.array([np.clip(self.law(H_u) - self.u, down, up), down, up])
        gains = -(H_u * steps + self.H_uu * steps**2 / 2)
        # Where H is not quadratic, its parabola says nothing about the far bounds.
        near = np.clip(steps[0], -self.size / 32, self.size / 32)
        concave = gains.max(axis=0)
        concave[..., self.scanned] = -(H_u * near)[..., self.scanned]
        return np.where(self.H_uu > 0, gains[0], concave).sum(axis=-1)

    def best_multiplier(self, H_u: Array, mu: Array, g: Array, g_u: Array, equality: bool) -> Array:
        """For a constraint g <= 0 on the controls alone, which H_u holds with multiplier `mu`: a better multiplier.

        The NLP's is arbitrary where the constraint meets a bound, as u + v <= 1 does at (1, 0). Any that is not
        negative gives a valid bound, and the best is one at which some control is indifferent.
        """
        free = H_u - mu[..., None] * g_u
        options = np.nan_to_num([mu, 0 * mu, *np.moveaxis(-free / g_u, -1, 0)], posinf=0.0, neginf=0.0)
        options = options if equality else np.maximum(options, 0.0)
        gaps = np.array([self.gain(free + option[..., None] * g_u) + np.abs(option * g) for option in options])
        return np.take_along_axis(options, gaps.argmin(axis=0)[None], axis=0)[0]
