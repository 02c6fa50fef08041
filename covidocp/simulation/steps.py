"""Times at which the equations themselves jump, as `if_else(t < 60, a, b)` does. The mesh needs fixed breaks there."""

from __future__ import annotations

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import Pointwise
from covidocp.model.piecewise import NUDGE
from covidocp.model.problem import Problem

SAMPLES = np.linspace(0, 1, 4099)
MOST_STEPS = 400  # more are left to refinement
JUMPS = (ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)
CORNERS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)


class Steps:
    @classmethod
    def of(cls, problem: Problem) -> Steps:
        return problem.equations.tool(cls, problem)

    def __init__(self, problem: Problem) -> None:
        self._symbols = s = problem.symbols
        self._all = ca.vertcat(s.dynamics, s.running, s.left - s.right)
        self._last: tuple[Problem | None, Array] = None, np.zeros(0)
        timed = self._nodes((*JUMPS, ca.OP_FMOD)) if ca.depends_on(self._all, s.t) else []
        levels = [
            ca.floor(node.dep(0) / node.dep(1)) if node.op() == ca.OP_FMOD else node
            for node in timed
            if not ca.depends_on(node, ca.vertcat(s.x, s.u))
        ]
        self._levels = Pointwise([s.t, s.p, s.tf], [ca.vertcat(*levels)]) if levels else None

    @property
    def corners(self) -> bool:
        """Whether the equations have a jump or a corner at some value of the states or controls, wherever that is."""
        s = self._symbols
        return any(ca.depends_on(node, ca.vertcat(s.x, s.u)) for node in self._nodes(JUMPS + CORNERS))

    def times(self, problem: Problem) -> Array:
        """A hair before each jump, since an interval's last node is at its end. None are fixed under a free horizon."""
        if self._levels is None or problem.horizon.free:
            return np.zeros(0)
        if self._last[0] is not problem:
            self._last = problem, self._find(problem, self._levels)
        return self._last[1]

    def _find(self, problem: Problem, levels: Pointwise) -> Array:
        horizon = problem.horizon.value

        def at(t: Array) -> Array:
            return levels(t[:, None], problem.p, [horizon])[0]

        t = horizon * SAMPLES
        values = at(t)
        k = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))
        before, after = t[k], t[k + 1]
        if len(k) > MOST_STEPS:
            return np.zeros(0)
        for _ in range(45):
            middle = (before + after) / 2
            same = (at(middle) == values[k]).all(axis=1)
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        apart = np.diff(before, prepend=0.0) > 1e-6 * horizon
        return before[apart & (before < (1 - 1e-6) * horizon)] - NUDGE / 4 * horizon

    def _nodes(self, operations: tuple[int, ...]) -> list[ca.SX]:
        nodes = ca.Function("all", self._symbols.arguments, [self._all]).instructions_sx()
        return [node for node in ca.vertsplit(nodes) if node.op() in operations]
