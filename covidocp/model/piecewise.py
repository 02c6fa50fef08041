"""Piecewise polynomials: the form in which every method returns its trajectories."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .frozen import Array, readonly


def lagrange(nodes: Array, points: ArrayLike) -> Array:
    """The Lagrange basis of `nodes` at `points`: shape (..., nodes)."""
    diagonal = np.eye(len(nodes), dtype=bool)
    spans = np.where(diagonal, 1.0, nodes[:, None] - nodes)
    offsets = np.asarray(points, dtype=float)[..., None, None] - nodes
    return np.where(diagonal, 1.0, offsets / spans).prod(axis=-1)


@lru_cache(maxsize=64)
def _calculus(nodes: tuple[float, ...]) -> tuple[Array, Array]:
    """The differentiation matrix and the quadrature weights of `nodes` in [0, 1]."""
    z = 2 * np.array(nodes) - 1
    coefficients = np.linalg.inv(legendre.legvander(z, len(z) - 1))
    slopes = 2 * legendre.legval(z, legendre.legder(coefficients)).T
    return readonly(slopes), readonly(coefficients[0])


def differentiation(nodes: Array) -> Array:
    """D with (D y)[i] the slope at nodes[i] of the polynomial through y."""
    return _calculus(tuple(nodes))[0]


def quadrature(nodes: Array) -> Array:
    """Weights that integrate the polynomial through values at `nodes` over [0, 1]."""
    return _calculus(tuple(nodes))[1]


@lru_cache(maxsize=32)
def gauss(count: int) -> Array:
    """The Gauss-Legendre points in [0, 1]."""
    return readonly((legendre.leggauss(count)[0] + 1) / 2)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """values[k, j] is the vector at time breaks[k] + nodes[j] * widths[k]. It may jump at a break."""

    breaks: Array
    nodes: Array
    values: Array

    def __post_init__(self) -> None:
        for name in ("breaks", "nodes", "values"):
            object.__setattr__(self, name, readonly(getattr(self, name)))

    @property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    def times(self, points: Array) -> Array:
        """The times of `points` in [0, 1] in every interval: shape (intervals, points)."""
        return self.breaks[:-1, None] + self.widths[:, None] * points

    def sample(self, points: Array) -> Array:
        """The values at `points` in [0, 1] in every interval: shape (intervals, points, size)."""
        return lagrange(self.nodes, points) @ self.values

    def __call__(self, times: ArrayLike, *, from_left: bool = False) -> Array:
        """The values at any times: shape (..., size). At a break, the limit from the right unless `from_left`."""
        t = np.asarray(times, dtype=float)
        k = np.searchsorted(self.breaks, t, side="left" if from_left else "right") - 1
        k = np.clip(k, 0, len(self.values) - 1)
        basis = lagrange(self.nodes, (t - self.breaks[k]) / self.widths[k])
        return np.einsum("...j,...jn->...n", basis, self.values[k])

    def derivative(self) -> Piecewise:
        slopes = differentiation(self.nodes) @ self.values / self.widths[:, None, None]
        return Piecewise(self.breaks, self.nodes, slopes)
