"""Choosing the next mesh from the errors on this one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..model.frozen import Array
from ..model.margins import allowed_violation
from .estimate import Estimate
from .mesh import DEGREE, Mesh, Shape

MOST_PIECES = 6  # an estimate from a coarse interval is too rough to justify more


@dataclass(frozen=True)
class Goal:
    """What a mesh must achieve for a tolerance `tol` in the objective."""

    tol: float
    constrained: bool

    @property
    def objective(self) -> float:
        return self.tol / 3

    @property
    def violation(self) -> float:
        return allowed_violation(self.tol) / 4

    # The objective is flat at its optimum, so it says little about the trajectories: they have goals of their own.

    @property
    def states(self) -> float:
        return math.sqrt(self.tol) / 10

    @property
    def controls(self) -> float:
        return math.sqrt(self.tol) / 2

    def reached(self, estimate: Estimate) -> bool:
        return estimate.error <= self.objective and estimate.violation.max() <= self.violation

    def polished(self, estimate: Estimate) -> bool:
        return (
            estimate.states.max() <= self.states
            and estimate.controls.max() <= self.controls
            and (not self.constrained or estimate.drift.sum() <= self.violation)
        )


def refine(mesh: Mesh, estimate: Estimate, goal: Goal, kinks: Array) -> Mesh:
    """Split each interval as its errors and their orders of convergence ask, and put a break on each kink."""
    kinked = np.zeros(len(mesh), dtype=bool)
    k = mesh.containing(kinks)
    share = (kinks - mesh.breaks[k]) / mesh.widths[k]
    kinked[k[(share > 0.002) & (share < 0.998)]] = True
    rough = (mesh.shapes == Shape.CONSTANT).any(axis=1) | estimate.active.any(axis=(1, 2))

    allowance = goal.objective / len(mesh) if estimate.error > goal.objective else np.inf
    s = mesh.degree
    # The errors of an interval with a kink go away when a break lands on it, so they count for little.
    demands = [
        (estimate.objective / allowance, np.where(rough, 4, 2 * s - 2), 2 * DEGREE - 2),
        (estimate.states / goal.states, s + 1, DEGREE + 1),
        (estimate.controls / goal.controls, np.where(rough, 3, s), DEGREE),
        (estimate.violation / goal.violation, 3, 3),
    ]
    if goal.constrained and estimate.drift.sum() > goal.violation:
        demands.append((estimate.drift * len(mesh) / goal.violation, 2 * s - 2, 2 * DEGREE - 2))
    pieces = np.ones(len(mesh))
    for ratio, order, next_order in demands:
        ratio = np.nan_to_num(ratio, nan=1e9)
        if s < DEGREE:
            ratio, order = ratio * np.minimum(estimate.states * 10, 1) ** ((next_order - order) / (s + 1)), next_order
        pieces = np.maximum(pieces, np.where(ratio > 1, (2 * ratio) ** (1 / order), 1))
    pieces = np.minimum(pieces, np.where(kinked & (estimate.states < 1e-2), 3, MOST_PIECES))
    pieces[mesh.widths < 1e-11 * mesh.horizon] = 1
    return mesh.split(np.ceil(pieces).astype(np.intp)).through(kinks).of_degree(DEGREE)
