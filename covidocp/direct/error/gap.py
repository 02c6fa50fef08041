"""How much lower the Hamiltonian could be: integrated over time, that bounds what a better control would gain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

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

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        down = np.where(np.isfinite(self.lower), self.lower - self.u, -self.size)
        return down, np.where(np.isfinite(self.upper), self.upper - self.u, self.size)

    def law(self, H_u: Array) -> Array:
        """The minimiser, before clipping; where H is not convex, far out in the direction in which it falls."""
        return np.where(self.H_uu > 0, self.u - H_u / self.H_uu, self.u - 2 * np.sign(H_u) * self.size)

    def gain(self, H_u: Array) -> Array:
        """For each control."""
        down, up = self._room
        steps = np.array([np.clip(self.law(H_u) - self.u, down, up), down, up])
        gains = -(H_u * steps + self.H_uu * steps**2 / 2)
        # Where H is not quadratic, its parabola says nothing beyond the next value that is tried.
        near = np.clip(steps[0], -self.size / TRIALS, self.size / TRIALS)
        concave = gains.max(axis=0)
        concave[..., self.scanned] = -(H_u * near)[..., self.scanned]
        return np.where(self.H_uu > 0, gains[0], concave)

    def best_multiplier(self, H_u: Array, mu: Array, g: Array, g_u: Array, equality: bool) -> Array:
        """For a constraint g <= 0 that holds controls, and that H_u counts with multiplier `mu`: the best at each time.

        Any that is not negative gives a valid bound. The NLP's is a polynomial, which rings where the constraint is
        joined or left. There the best is zero, or one at which some control is indifferent.
        """
        free = H_u - mu[..., None] * g_u
        indifferent = np.moveaxis(-free / g_u, -1, 0)[np.abs(g_u).reshape(-1, g_u.shape[-1]).max(axis=0) > 0]
        options = np.nan_to_num([mu, 0 * mu, *indifferent], posinf=0.0, neginf=0.0)
        options = options if equality else np.maximum(options, 0.0)
        gaps = [self.gain(free + option[..., None] * g_u).sum(axis=-1) + np.abs(option * g) for option in options]
        return np.take_along_axis(options, np.argmin(gaps, axis=0)[None], axis=0)[0]
