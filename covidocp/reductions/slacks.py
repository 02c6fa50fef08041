"""A convex corner is a slack: where less is better, max(a, b) is b + w, with w >= 0 and w >= a - b.

That only widens the choice. So an optimum whose cost and constraints hold as written, as the check sees to, is one of
the problem as written, even if the probe misjudged where less is better.
"""

from __future__ import annotations

import math
from functools import partial

import casadi as ca

from covidocp.model.equations import column
from covidocp.model.problem import Control, Problem

from .corners import bends, crossed, responses
from .draft import Draft
from .graph import CORNERS, nodes, rewritten, sides
from .probe import Probe
from .reduction import Reduction


class Slacks(Reduction):
    """A slack is a control along the way, and a decision at the end."""

    def __init__(self, problem: Problem, probe: Probe) -> None:
        self._probe, self._count = probe, 0
        super().__init__(problem)

    def change(self, draft: Draft) -> None:
        for at_end in (False, True):
            rules = {
                node.element_hash(): partial(self._slack, draft, node, at_end)
                for node in convex(self.problem, self._probe, at_end)
            }
            draft.change(partial(rewritten, rules=rules), at_end=at_end, rates=False)

    def _slack(self, draft: Draft, node: ca.SX, at_end: bool, a: ca.SX, b: ca.SX | None = None) -> ca.SX:
        self._count += 1
        name, sign, b = f"corner {self._count}", -1 if node.op() == ca.OP_FMIN else 1, -a if b is None else b
        if ca.depends_on(b, draft.arguments[1]) or not ca.depends_on(a, ca.vertcat(*draft.arguments[1:3])):
            a, b = b, a  # count from the plainer side
        before = sides(node)
        size = draft.parameter(f"the size of {name}", self._probe.size(before[0] - before[1]))
        w = size * (draft.decision(name, 0.0, math.inf, 1.0) if at_end else draft.control(name, Control(0.0, math.inf)))
        draft.constrain(name, "terminal" if at_end else "path", sign * (a - b) - w)
        return b + sign * w


def convex(problem: Problem, probe: Probe, at_end: bool) -> list[ca.SX]:
    """The corners of the cost and the constraints that a slack can stand for, at the end or along the way."""
    s = problem.symbols
    worse = [s.terminal if at_end else s.running]  # the larger, the worse
    for i, constraint in enumerate(problem.constraints):
        if (constraint.kind == "terminal") == at_end:
            worse += [s.left[i] - s.right[i]] if constraint.relation != ">=" else []
            worse += [s.right[i] - s.left[i]] if constraint.relation != "<=" else []
    present = {node.element_hash() for node in nodes(column(worse), CORNERS)}
    # Whether the controls alone reach a corner is known from their bounds.
    corners = [
        node
        for node in bends(problem)
        if node.element_hash() in present and (ca.depends_on(node, s.x) or crossed(probe, node))
    ]
    return [
        node
        for node, slopes in zip(corners, responses(problem, probe, column(worse), corners), strict=True)
        if slopes is not None and ((-slopes if node.op() == ca.OP_FMIN else slopes) >= 0).all()
    ]
