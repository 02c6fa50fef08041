"""The corners of min, max and abs in the states and controls, and how an expression responds to each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import Pointwise
from covidocp.model.equations import column
from covidocp.model.problem import Problem

from .graph import CORNERS, JUMPS, nodes, rewritten, sides
from .probe import Probe


class _Bends:
    def __init__(self, problem: Problem) -> None:
        s = problem.symbols
        every = nodes(ca.vertcat(s.dynamics, s.running, s.terminal, s.left, s.right), CORNERS + JUMPS)
        self.nodes = [node for node in every if ca.depends_on(node, ca.vertcat(s.x, s.u))]


def bends(problem: Problem) -> list[ca.SX]:
    """The corners and jumps that lie at some value of the states or controls, and not at a known time."""
    return problem.equations.tool(_Bends, problem).nodes


def crossed(probe: Probe, node: ca.SX) -> bool:
    """Whether the probe met both sides of a corner or a jump."""
    a, b = sides(node)
    gaps = probe(a - b)
    return bool(gaps.min() < 0 < gaps.max())


def responses(
    problem: Problem, points: Sequence[Array], expressions: ca.SX, corners: list[ca.SX]
) -> list[Array | None]:
    """For each corner, the slopes of the expressions in its value, at some points: (points, expressions).

    It is None where they all vanish on the corner itself, as in max(0, x)^2, which is smooth.
    """
    if not corners:
        return []
    nudges = ca.SX.sym("nudge", len(corners))
    rules = {node.element_hash(): partial(_nudged, node.op(), nudges[i]) for i, node in enumerate(corners)}
    nudged, found = rewritten(expressions, rules), []
    for i, node in enumerate(corners):
        slopes = Pointwise([*problem.symbols.arguments, nudges], [ca.jacobian(nudged, nudges[i])])
        a, b = (ca.SX(0), ca.SX(0)) if node.op() == ca.OP_FABS else sides(node)
        offsets = (
            Pointwise(problem.symbols.arguments, [column([0.0, a - node, b - node])])(*points)[0].T[..., None]
            * np.eye(len(corners))[i]
        )
        here, at_a, at_b = np.nan_to_num(slopes(*points, offsets)[0])
        found.append(here if at_a.any() and at_b.any() else None)
    return found


def _nudged(operation: int, nudge: ca.SX, *values: ca.SX) -> ca.SX:
    return (ca.SX.unary if len(values) == 1 else ca.SX.binary)(operation, *values) + nudge
