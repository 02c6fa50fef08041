"""A moment that is chosen, as in if_else(t < begin, ...), is a fixed one on a clock that runs faster or slower.

On that clock each moment stays where the decisions' present values put it, and between two moments the true time
runs evenly. This holds while the moments keep their order, so that is a constraint.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import Pointwise
from covidocp.model.equations import column, rows
from covidocp.model.problem import Horizon, Problem

from .decisions import at_vertices, followers
from .draft import Draft
from .graph import CORNERS, JUMPS, Rule, arguments, nodes, rewritten, sides
from .reduction import Reduction

HORIZON = "the horizon"
COUNTERS = (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD)
SAMPLES = np.linspace(-1, 2, 6151)  # of the horizon: a moment before the start or after the end may come in
TOGETHER = 1e-10  # of the horizon: moments so close are one
NEWTON_STEPS = 4  # for a moment whose condition is not linear in t


class Moment(NamedTuple):
    time: float
    switch: int | None  # of those that a decision moves; None for a moment that none does


class Timing:
    """The nodes of a problem's equations that switch at a time, and when."""

    @classmethod
    def of(cls, problem: Problem) -> Timing:
        return problem.equations.tool(cls, problem)

    def __init__(self, problem: Problem) -> None:
        s = problem.symbols
        every = nodes(ca.vertcat(s.dynamics, s.running, s.left, s.right), CORNERS + JUMPS + COUNTERS)
        self.switches = [n for n in every if ca.depends_on(n, s.t) and not ca.depends_on(n, ca.vertcat(s.x, s.u))]
        self.branches = column([_branch(node) for node in self.switches])
        self._branches = Pointwise([s.t, s.p, s.tf], [self.branches])
        self._gaps = Pointwise([s.t, s.p, s.tf], [column([_gap(node) for node in self.switches])])

    def chosen(self, problem: Problem) -> list[int]:
        """The switches that a decision moves."""
        moving = rows(problem.symbols.p, followers(problem))
        return [i for i, node in enumerate(self.switches) if moving.numel() and ca.depends_on(node, moving)]

    def moments(self, problem: Problem) -> list[Moment]:
        """In their order, with the start, the changes of stepwise controls and the end, which is switch -1 if free."""
        s, end = problem.symbols, problem.horizon.value

        def at(function: Pointwise, t: Array, switches: Array) -> Array:
            return function(t[:, None], problem.p, [end])[0][np.arange(len(t)), switches]

        t = end * SAMPLES
        branches = self._branches(t[:, None], problem.p, [end])[0]
        k, switches = np.nonzero(branches[1:] != branches[:-1])
        before, after, first = t[k], t[k + 1], branches[k, switches]
        for _ in range(45):
            middle = (before + after) / 2
            same = at(self._branches, middle, switches) == first
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        # A switch that is thrown by another's jump has no moment of its own.
        leaps, rises = (
            at(self._gaps, b, switches) - at(self._gaps, a, switches) for a, b in ((before, after), (t[k], t[k + 1]))
        )
        own = np.abs(leaps) <= 1e-6 * np.abs(rises)
        moving = set(self.chosen(problem))
        if problem.horizon.free:
            moving |= {i for i, node in enumerate(self.switches) if ca.depends_on(node, s.tf)}
        found = [
            Moment(float(time), int(i) if i in moving else None)
            for time, i in zip(after[own], switches[own], strict=True)
        ]
        changes = (control.change_times(0.0, problem.horizon.upper) for control in problem.controls.values())
        found += [Moment(float(time), None) for time in itertools.chain([0.0], problem.knots, *changes)]
        found.append(Moment(end, -1 if problem.horizon.free else None))
        moments: list[Moment] = []
        for moment in sorted(found, key=lambda moment: moment.time):
            if moments and moment.time - moments[-1].time < TOGETHER * end:
                moments[-1] = min(moments[-1], moment, key=lambda each: -2 if each.switch is None else each.switch)
            elif moment.switch is not None or -TOGETHER * end < moment.time <= problem.horizon.upper * (1 + TOGETHER):
                moments.append(moment)
        return moments


def order(problem: Problem) -> tuple[int | None, ...]:
    """What stays the same under one warp, as the decisions move."""
    moments, end = Timing.of(problem).moments(problem), problem.horizon.value
    return tuple(moment.switch for moment in moments if -TOGETHER <= moment.time / end <= 1 + TOGETHER)


class Warp(Reduction):
    """A free horizon is one more such moment, and so becomes a decision. `confined` if the order limits the choice."""

    def change(self, draft: Draft) -> None:
        problem, s, timing = self.problem, self.problem.symbols, Timing.of(self.problem)
        end, names, moving = problem.horizon, list(problem.parameters), followers(problem)
        now = [draft.parameter(f"{names[i]} as it is", problem.p[i]) for i in moving]
        final = draft.decision(HORIZON, end.lower, end.upper, end.value) if end.free else draft.tf
        draft.horizon = Horizon(end.value, end.value, end.value)

        # Each switch takes the branch that it has on the new clock, and computes its value from the true time.
        tau, tf = ca.SX.sym("tau"), ca.SX.sym("tf")
        branches = ca.substitute(timing.branches, ca.vertcat(s.t, s.tf, rows(s.p, moving)), column([tau, tf, *now]))
        rules: dict[int, Rule] = {
            node.element_hash(): partial(_on_branch, node.op(), branch)
            for node, branch in zip(timing.switches, branches.elements(), strict=True)
        }
        draft.change(partial(rewritten, rules=rules), at_end=False)
        gaps = rewritten(column([_gap(node) for node in timing.switches]), rules)

        moments = timing.moments(problem)
        knots = [
            ca.SX(moment.time) if moment.switch is None else draft.parameter(f"moment {j}", moment.time)
            for j, moment in enumerate(moments)
        ]
        times = []
        for moment, knot in zip(moments, knots, strict=True):
            time = knot if moment.switch is None else s.tf
            if moment.switch is not None and moment.switch >= 0:
                gap, counts = gaps[moment.switch], timing.switches[moment.switch].op() in COUNTERS
                gap = ca.substitute(gap, ca.vertcat(tau, tf), ca.vertcat(knot - TOGETHER * end.value, end.value))
                if counts:
                    there = ca.substitute(
                        gap, ca.vertcat(s.t, s.tf, rows(s.p, moving)), column([knot, end.value, *now])
                    )
                    gap -= ca.floor(there + 0.5)
                time = _root(gap, s.t, knot)
            times.append(ca.substitute(time, s.tf, final))

        clock, pace = tau, ca.SX(1)
        inside = [j for j, moment in enumerate(moments) if -TOGETHER <= moment.time / end.value <= 1 + TOGETHER]
        for j, k in itertools.pairwise(inside):
            if moments[j].switch is not None or moments[k].switch is not None:
                gain = (times[k] - times[j]) / (knots[k] - knots[j]) - 1
                clock += gain * (ca.fmin(ca.fmax(tau, knots[j]), knots[k]) - knots[j])
                pace += gain * (
                    (1 if j == inside[0] else knots[j] <= tau) - (0 if k == inside[-1] else knots[k] <= tau)
                )
        draft.substitute(ca.vertcat(s.t, s.tf), ca.vertcat(clock, final))
        for state in draft.states.values():
            state.rate *= pace
        draft.running *= pace
        for condition in draft.conditions:
            condition.left *= pace if condition.constraint.kind == "integral" else 1
        draft.substitute(ca.vertcat(tau, tf), ca.vertcat(s.t, s.tf))

        pairs = [(j, inside[0]) for j in range(inside[0])] + list(itertools.pairwise(inside))
        pairs += [(inside[-1], k) for k in range(inside[-1] + 1, len(moments))]
        self._keep_order(draft, [times[j] - times[k] for j, k in pairs])

    def _keep_order(self, draft: Draft, leads: list[ca.SX]) -> None:
        """No moment may pass the next. Where the decisions' bounds see to that, a constraint would be redundant."""
        so_far = draft.problem()
        leads = ca.substitute(column(leads), draft.tf, ca.SX(draft.horizon.value))
        highest = at_vertices(so_far, ca.substitute(leads, draft.arguments[3], so_far.symbols.p)).max(axis=0)
        needed = np.flatnonzero(~(highest <= TOGETHER * draft.horizon.value))
        self.confined = bool(len(needed))
        for j in needed.tolist():
            draft.constrain(f"the order of moment {j}", "integral", leads[j] / draft.tf)


def timed(problem: Problem) -> bool:
    """Whether a decision says when something happens."""
    return bool(problem.decisions and Timing.of(problem).chosen(problem))


def _gap(node: ca.SX) -> ca.SX:
    """What passes zero as a node switches; or a whole number, for one that counts."""
    if node.op() in COUNTERS:
        return node.dep(0) / node.dep(1) if node.op() == ca.OP_FMOD else node.dep(0)
    a, b = sides(node)
    return a - b


def _branch(node: ca.SX) -> ca.SX:
    """A number that is constant between the node's moments."""
    if node.op() == ca.OP_FMOD:
        a, b = arguments(node)
        return ca.sign(a / b) * ca.floor(ca.fabs(a / b))
    return _gap(node) < 0 if node.op() in CORNERS else node


def _on_branch(operation: int, branch: ca.SX, a: ca.SX, b: ca.SX | None = None) -> ca.SX:
    if operation == ca.OP_FMOD:
        return a - branch * b
    if operation not in CORNERS:
        return branch
    b = -a if b is None else b
    return ca.if_else(branch, a, b) if operation == ca.OP_FMIN else ca.if_else(branch, b, a)


def _root(gap: ca.SX, t: ca.SX, near: ca.SX) -> ca.SX:
    slope = ca.jacobian(gap, t)
    for _ in range(NEWTON_STEPS if ca.depends_on(slope, t) else 1):
        near = near - ca.substitute(gap / slope, t, near)
    return near
