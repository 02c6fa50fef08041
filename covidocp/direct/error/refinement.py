"""Choosing the next mesh from the errors on this one."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import DEGREE, Mesh, Shape
from covidocp.direct.starts.constants import INTERVALS
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Problem
from covidocp.simulation.margins import POINTS, allowed_violation, control_sizes

from .estimate import Estimate

MOST_PIECES = 6  # an estimate from a coarse interval is too rough to justify more


@dataclass(frozen=True)
class Goal:
    """What a mesh must achieve for a tolerance `tol` in the objective."""

    tol: float
    warm: bool = False  # a mesh made for a neighbouring problem may keep a little more error in the trajectories

    @property
    def objective(self) -> float:
        return self.tol / 2

    @property
    def violation(self) -> float:
        return allowed_violation(self.tol) / 4

    # The objective is flat at its optimum, so it says little about the trajectories: they have goals of their own.

    @property
    def states(self) -> float:
        return math.sqrt(self.tol) / (3 if self.warm else 10)

    @property
    def controls(self) -> float:
        return math.sqrt(self.tol) * (2.5 if self.warm else 0.5)

    def tightened(self, error: float, asked: float) -> Goal:
        """After a candidate with this estimated error failed its check."""
        return Goal(max(min(self.tol, 30 * error) / 10, asked / 1e4, 1e-13))

    def reached(self, estimate: Estimate) -> bool:
        return estimate.error <= self.objective and estimate.violation.max() <= self.violation

    def nearly(self, estimate: Estimate) -> bool:
        return estimate.error <= 1.2 * self.objective and estimate.violation.max() <= 2.4 * self.violation

    def settles_for(self, coarser: Estimate, finer: Estimate) -> bool:
        """Whether a finer mesh has added only noise to the estimate. A great leap casts doubt on a near miss."""
        stuck = not self.reached(finer) and finer.error > coarser.error / 2
        return stuck and (finer.error < 30 * self.tol or self.reached(coarser))

    def polished(self, estimate: Estimate) -> bool:
        """A near miss of the trajectories' goals is not worth another mesh."""
        return (
            estimate.states.max() <= 2 * self.states
            and estimate.controls.max() <= 2 * self.controls
            and estimate.drift.sum() <= self.violation
        )


def pinned(
    problem: Problem, guess: Iterate, iterate: Iterate, estimate: Estimate, linear: NDArray[np.bool_]
) -> Iterate:
    """`guess` with its controls fixed where their law lies clearly beyond a bound.

    IPOPT's barrier would keep them a little inside, which rounds off kinks and leaks into states that they shut off.
    """
    (lower, upper), size, mesh = problem.bounds, control_sizes(problem, iterate.u), guess.mesh
    law = Piecewise(iterate.mesh.breaks, POINTS, np.clip(estimate.law, lower - 10 * size, upper + 10 * size))
    values, margin = law.on(mesh.breaks, mesh.nodes).values, 1e-4 * size
    high = (values > upper + margin) & (guess.u > upper - 100 * margin)
    low = (values < lower - margin) & (guess.u < lower + 100 * margin)
    pins = (1.0 * high - low) * ~linear
    return dataclasses.replace(guess, pins=pins if pins.any() else None)


def deepened(guess: Iterate, iterate: Iterate, estimate: Estimate) -> Iterate:
    """`guess` with its controls moved into the deeper valleys of the Hamiltonian, if any were found."""
    if np.isnan(estimate.better).all():
        return guess
    old = iterate.controls.times(POINTS).ravel()
    nearest = np.searchsorted((old[1:] + old[:-1]) / 2, guess.controls.times(guess.mesh.nodes))
    better = estimate.better.reshape(len(old), -1)[nearest]
    return dataclasses.replace(guess, u=np.where(np.isnan(better), guess.u, better))


def refine(mesh: Mesh, estimate: Estimate, goal: Goal, kinks: Array, slow: bool = False) -> Mesh:
    """Split each interval as its errors and their orders of convergence ask, and put a break on each kink.

    If the error falls only `slow`ly, some corner is at fault. It pollutes the estimates elsewhere, which can wait.
    """
    kinked = np.zeros(len(mesh), dtype=bool)
    k = mesh.containing(kinks)
    share = (kinks - mesh.breaks[k]) / mesh.widths[k]
    kinked[k[(share > 0.002) & (share < 0.998)]] = True
    rough = (mesh.shapes == Shape.CONSTANT).any(axis=1) | estimate.active.any(axis=(1, 2))

    allowance = goal.objective / len(mesh) if estimate.error > goal.objective else np.inf
    s = mesh.degree
    # The errors of an interval with a kink go away when a break lands on it, so they count for little.
    demands: list[tuple[Array, Any, int]] = [
        (estimate.objective / allowance, np.where(rough, 4, 2 * s - 2), 2 * DEGREE - 2),
        (estimate.states / goal.states, s + 1, DEGREE + 1),
        (estimate.controls / goal.controls, np.where(rough, 3, s), DEGREE),
        (estimate.violation / goal.violation, 3, 3),
    ]
    if estimate.drift.sum() > goal.violation:
        demands.append((estimate.drift * len(mesh) / goal.violation, 2 * s - 2, 2 * DEGREE - 2))
    pieces = np.ones(len(mesh))
    for ratio, order, next_order in demands:
        ratio = np.nan_to_num(ratio, nan=1e9)
        if s < DEGREE:
            ratio, order = ratio * np.minimum(estimate.states * 10, 1) ** ((next_order - order) / (s + 1)), next_order
        pieces = np.maximum(pieces, np.where(ratio > 1, (2 * ratio) ** (1 / order), 1))
    if slow:
        worst = np.max([np.nan_to_num(demands[i][0], nan=1e9) for i in (0, 3)], axis=0)
        shares = [np.nan_to_num(ratio, nan=1e9) for ratio in (demands[0][0], demands[3][0])]
        urgent = np.any([(ratio > 1) & (ratio > ratio.max() / 30) for ratio in shares], axis=0)
        pieces[~urgent & (estimate.states < 1e-3) & (worst.max() > 100)] = 1
    pieces = np.minimum(pieces, np.where(kinked & (estimate.states < 1e-2), 3, MOST_PIECES))
    pieces[mesh.widths < 1e-11 * mesh.horizon] = 1
    return mesh.split(np.ceil(pieces).astype(np.intp)).through(kinks).of_degree(DEGREE)


def thinned(problem: Problem, mesh: Mesh, estimate: Estimate, goal: Goal) -> Mesh:
    """Join pairs of intervals that would still be well within the goals, if there are enough to be worth it."""
    widths = mesh.widths
    growth = np.minimum((widths[:-1] + widths[1:]) / np.stack([widths[:-1], widths[1:]]), 3)
    law = estimate.law[:, len(POINTS) // 2]
    bound = np.sign(law - law.clip(*problem.bounds))
    spare = (bound[:-1] == bound[1:]).all(axis=1)
    for ratio, order in (
        (estimate.objective * len(mesh) / goal.objective, 2 * DEGREE - 1),
        (estimate.states / goal.states, DEGREE + 1),
        (estimate.controls / goal.controls, DEGREE),
    ):
        spare &= (np.stack([ratio[:-1], ratio[1:]]) * growth**order < 0.5).all(axis=0)
    for k in range(1, len(spare)):
        spare[k] &= not spare[k - 1]
    if not 0.15 * len(mesh) < spare.sum() <= len(mesh) - INTERVALS:  # never coarser than a start from cold
        return mesh
    return mesh.with_breaks(np.delete(mesh.breaks, 1 + np.flatnonzero(spare)))
