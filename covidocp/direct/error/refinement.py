"""Choosing the next mesh from the errors on this one."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import DEGREE, Flags, Mesh
from covidocp.direct.record import Answer
from covidocp.direct.starts.simulated import INTERVALS
from covidocp.direct.structure import arcs
from covidocp.direct.structure.kinks import Laws
from covidocp.direct.structure.known import with_known_breaks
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
        return estimate.error <= self.objective and estimate.limits.violation.max() <= self.violation

    def polished(self, estimate: Estimate) -> bool:
        """A near miss of the trajectories' goals is not worth another mesh."""
        return (
            estimate.states.max() <= 2 * self.states
            and estimate.controls.max() <= 2 * self.controls
            and estimate.drift.sum() <= self.violation
        )


import os

RP=int(os.environ.get("RP",6))
MOVE=int(os.environ.get("MOVE",1))
def refine(problem: Problem, answer: Answer, goal: Goal) -> Iterate:
    iterate, estimate, linear = answer
    kinks = Laws(problem, iterate.controls, estimate.law, bool(estimate.limits.binding.any())).kinks(linear)
    side = arcs.sides(problem, iterate)
    rough = estimate.limits.joining | ((np.ptp(side, axis=1) > 0) & (linear | (np.ptp(iterate.u, axis=1) > 0.5 * control_sizes(problem, iterate.u)))).any(axis=1)
    old = iterate.mesh
    found = [each for j in np.flatnonzero(linear) for each in arcs.junctions(problem, iterate, side, j)]
    placed = [each.time for each in found if not each.before * each.after and estimate.objective[each.first : each.last].sum() > goal.objective / len(old)]
    kinks = np.append(kinks, placed if int(os.environ.get("PL", 0)) else [])
    found = [each for each in found if MOVE > 2 or (MOVE and each.jump and (MOVE > 1 or each.before * each.after))]
    found = sorted(found if estimate.error < float(os.environ.get("FROM", 1)) else [], key=lambda each: each.time)
    times, spared, new = [], np.zeros(len(old), dtype=bool), []
    for each in found:
        span = old.breaks[each.last] - old.breaks[each.first]
        known = old.breaks[each.first : each.last + 1][old.junctions[each.first : each.last + 1]]
        time = each.time
        if len(known) and np.abs(known - time).min() <= 0.02 * span + 1e-12:
            time = known[np.abs(known - time).argmin()]
        if not len(known):
            spared[each.first : each.last] = True
            new.append(each)
        if not times or (time - times[-1] > 0.2 * span or each.control == last.control):
            times.append(time)
        last = each
    mesh = _refine(old, estimate, goal, kinks, rough, spared)
    if linear.any():
        mesh = dataclasses.replace(mesh, junctions=mesh.junctions & False).through(np.array(times), "junctions")
    mesh = with_known_breaks(problem, mesh)
    guess = iterate.on(mesh)
    u, middles = guess.u.copy(), mesh.times(np.array([0.5]))[:, 0]
    for each in new:
        start = old.breaks[each.first] if each is new[0] or previous.control != each.control else max(old.breaks[each.first], previous.time)
        zone = (middles > start) & (middles < old.breaks[each.last])
        u[zone, :, each.control] = np.where(middles[zone, None] < each.time, *each.levels)
        previous = each
    errors = np.diff(np.interp(mesh.breaks, iterate.mesh.breaks, np.append(0.0, np.cumsum(estimate.objective))))
    return dataclasses.replace(guess, u=u, errors=errors)


def _refine(mesh: Mesh, estimate: Estimate, goal: Goal, kinks: Array, rough: Flags, spared: Flags) -> Mesh:
    """Split each interval as its errors and their orders of convergence ask, and put a break on each kink."""
    kinked = np.zeros(len(mesh), dtype=bool)
    k = mesh.containing(kinks)
    share = (kinks - mesh.breaks[k]) / mesh.widths[k]
    kinked[k[(share > 0.002) & (share < 0.998)]] = True

    s = mesh.degree
    errors = estimate.objective - 3 * estimate.barrier * np.maximum(mesh.widths / mesh.horizon, 1e-3)
    goal = Goal(max(goal.tol, estimate.objective[rough & ~spared].sum() / 300), goal.warm)
    allowance = goal.objective / len(mesh) if estimate.error > goal.objective else np.inf
    smooth = np.where(estimate.consistency > estimate.objective / 2, 2 * s - 2, s + 1)
    demands: list[tuple[Array, Any, int]] = [
        (errors * ~spared / allowance, np.where(rough, 2, smooth), 2 * DEGREE - 2),
        (estimate.states / goal.states, s + 1, DEGREE + 1),
        (estimate.controls / goal.controls, np.where(rough, 3, s), DEGREE),
        (estimate.limits.violation * ~spared / goal.violation, np.where(rough, 2, s), DEGREE),
    ]
    if estimate.drift.sum() > goal.violation:
        demands.append((estimate.drift * len(mesh) / goal.violation, 2 * s - 2, 2 * DEGREE - 2))
    pieces = np.ones(len(mesh))
    for ratio, order, next_order in demands:
        ratio = np.nan_to_num(ratio, nan=1e9)
        if s < DEGREE:
            ratio = ratio * np.where(rough, 0.3, np.minimum(estimate.states * 10, 1) ** ((next_order - s - 1) / (s + 1)))
            order = np.where(rough, order, next_order)
        pieces = np.maximum(pieces, np.where(ratio > 1, (2 * ratio) ** (1 / order), 1))
    pieces = np.minimum(pieces, np.where(kinked & ~rough & (estimate.states < 1e-2), 3, np.where(rough, RP, MOST_PIECES)))
    pieces[mesh.widths < 1e-8 * mesh.horizon] = 1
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
    return mesh.without(spare)
