"""How data scatter about the model. Each likelihood is a sum of squares, so that one search serves them all."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from covidocp.base.errors import InputError
from covidocp.base.frozen import Array

LIKELIHOODS = ("normal", "poisson", "negative-binomial")
SCALES = ("max", "relative", "none")
LEAST_MEAN = 1e-9  # stands for a mean of zero, under which any count is impossible
EXCESS = (1e-9, 1e3)  # the range in which 1/dispersion is sought; below it the counts are Poisson's


@dataclass(frozen=True, eq=False)
class Normal:
    """A standard deviation in proportion to `divisors`, by a factor that the residuals show."""

    divisors: Array
    unit: float  # the largest scaled datum, against which the search counts its tolerances

    @classmethod
    def of(cls, data: Array, scale: str) -> Normal:
        if scale not in SCALES:
            raise InputError(f"--scale takes {' or '.join(map(repr, SCALES))}, not {scale!r}.")
        size = np.where(np.abs(data) > 0, np.abs(data), np.nan)  # a zero takes the least size in its series
        size[:, np.isnan(size).all(axis=0)] = 1.0
        choices = {"max": np.nanmax(size, axis=0), "relative": np.fmax(size, np.nanmin(size, axis=0)), "none": 1.0}
        divisors = np.ones_like(data) * choices[scale]
        return cls(divisors, float(np.nanmax(np.abs(data) / divisors)) or 1.0)

    def deviation(self, model: Array) -> Array:
        return self.divisors * self.unit

    def residuals(self, data: Array, model: Array) -> tuple[Array, Array]:
        """The residuals, and their slopes in the model."""
        return (model - data) / self.deviation(model), 1 / self.deviation(model)


@dataclass(frozen=True, eq=False)
class Counts:
    """Negative binomial, with variance m + excess m² about the mean m in each series. With no excess it is Poisson."""

    excess: Array
    unit = 1.0

    def deviation(self, model: Array) -> Array:
        mean = np.maximum(model, LEAST_MEAN)
        return np.sqrt(mean + self.excess * mean**2)

    def residuals(self, data: Array, model: Array) -> tuple[Array, Array]:
        """The signed roots of the deviance, 2 log(likelihood at m = y / likelihood at m), and their slopes in m."""
        mean, deviation = np.maximum(model, LEAST_MEAN), self.deviation(model)
        pearson = (mean - data) / deviation
        root = np.sign(pearson) * np.sqrt(np.maximum(_deviance(data, mean, self.excess), 0))
        close = np.abs(mean - data) < 1e-6 * mean  # the two agree here, and the deviance has lost its digits
        slopes = np.where(close, 1.0, pearson / np.where(close, 1.0, root)) / deviation
        return np.where(close, pearson, root), np.where(model < LEAST_MEAN, 0.0, slopes)

    def dispersed(self, data: Array, model: Array, slopes: Array) -> Counts:
        """With the excess of each series estimated in turn.

        Its likelihood is divided by the root of the determinant of the information on the other unknowns, as Cox and
        Reid adjust it. Otherwise what the fit has absorbed of the noise is missed, and intervals are too narrow.
        """
        known, mean, excess = ~np.isnan(data), np.maximum(model, LEAST_MEAN), self.excess.copy()
        basis, singular, _ = np.linalg.svd(_unit_columns((slopes / self.deviation(model)[..., None])[known]), False)
        basis = basis[:, singular > 1e-7]

        def cost(logarithm: float, j: int) -> float:
            excess[j] = math.exp(logarithm)
            weighted = basis * (self.deviation(model) / Counts(excess).deviation(model))[known][:, None]
            y, m = data[known[:, j], j], mean[known[:, j], j]
            return np.linalg.slogdet(weighted.T @ weighted)[1] / 2 - _log_likelihood(y, m, excess[j])

        for j in range(len(excess)):
            grid = np.log(np.geomspace(*EXCESS, 15))  # the cost is flat toward Poisson, where a search alone gets lost
            k = int(np.argmin([cost(point, j) for point in grid]))
            bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
            excess[j] = math.exp(minimize_scalar(cost, bounds=bounds, args=(j,)).x) if k else 0.0
        return Counts(excess)


Noise = Normal | Counts


def _deviance(y: Array, m: Array, excess: Array) -> Array:
    shift = (y - m) / (1 + excess * m)
    rest = np.where(excess > 0, np.log1p(excess * shift) / np.where(excess > 0, excess, 1.0), shift)
    return 2 * (special.xlog1py(y, (y - m) / m) - (1 + excess * y) * rest)


def _log_likelihood(y: Array, m: Array, excess: float) -> float:
    k = 1 / excess
    ways = -special.betaln(k, y + 1) - np.log(y + k)
    return float(np.sum(ways - k * np.log1p(m / k) - y * np.log1p(k / m)))


def _unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(norms > 0, norms, 1.0)
