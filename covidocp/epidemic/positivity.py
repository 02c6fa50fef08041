"""Whether the equations keep the states non-negative: a state that is zero must not fall."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..model.compiled import Pointwise
from ..model.frozen import Array, Named
from ..model.problem import Problem

SAMPLES = 600


@dataclass(frozen=True)
class Leak:
    """A state that falls below zero: its `rate` is negative `at` these values, with all other states and controls 0."""

    state: str
    rate: float
    at: Mapping[str, float]


def leaks(problem: Problem, population: float) -> tuple[Leak, ...]:
    """Try each equation with its own state at zero, the others within `population`, and controls within bounds."""
    s = problem.symbols
    variables = ca.vertcat(s.t, s.x, s.u)
    names = ["t", *problem.states, *problem.controls]
    samples = _samples(problem, population)
    found = []
    for i, name in enumerate(problem.states):
        terms = ca.dot(ca.fabs(ca.gradient(s.dynamics[i], variables)), ca.fabs(variables))
        equation = Pointwise([variables, s.p, s.tf], [s.dynamics[i], terms])

        def falling(points: Array, equation: Pointwise = equation) -> Array:
            rate, size = (column[..., 0] for column in equation(points, problem.p, problem.horizon.value))
            return np.where(np.isfinite(rate) & (rate < -1e-12 * np.nan_to_num(size, posinf=0.0)), rate, 0.0)

        points = samples * (np.arange(len(names)) != i + 1)
        rates = falling(points)
        if rates.any():
            point = points[np.flatnonzero(rates)[0]]
            for j in reversed(range(len(names))):  # drop what is not needed, to point at the term at fault
                simpler = point * (np.arange(len(names)) != j)
                point = simpler if falling(simpler) else point
            at = Named((other, value) for other, value in zip(names, point.tolist(), strict=True) if value)
            found.append(Leak(name, float(falling(point)), at))
    return tuple(found)


def _samples(problem: Problem, population: float) -> Array:
    """Rows of (t, x, u), the first third without control. In many only a few states are not zero, to isolate terms."""
    random = np.random.default_rng(0)
    n = len(problem.states)
    share = np.clip(random.choice([1, 2, 3, 5, n / 2, n], (SAMPLES, 1)) / n, 0, 1)
    x = 10 ** (-6 * random.random((SAMPLES, n)) ** 3) * (random.random((SAMPLES, n)) < share)
    x *= population * random.uniform(0.1, 0.9, (SAMPLES, 1)) / np.maximum(x.sum(axis=1, keepdims=True), 1)
    lower, upper = problem.bounds
    lower, upper = np.where(lower > -np.inf, lower, problem.idle - 1), np.where(upper < np.inf, upper, problem.idle + 1)
    u = lower + (upper - lower) * np.clip(random.uniform(-0.5, 1.5, (SAMPLES, len(lower))), 0, 1)
    u[: SAMPLES // 3] = problem.idle
    points = np.hstack([random.uniform(0, problem.horizon.value, (SAMPLES, 1)), x, u])
    # Three digits make a witness that can be checked by hand. The controls stay exactly within their bounds.
    points[:, : n + 1] = np.char.mod("%.3g", points[:, : n + 1]).astype(float)
    return points
