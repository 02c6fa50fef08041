"""A quick adaptive integration to the breaks of a control, by Gragg's extrapolated midpoint rule.

CasADi's integrators spend longer on entering a small model than on evaluating it, which made the check behind
`optimal` a third of a warm solve. Here a whole step of order 8 is one compiled function.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import Buffered
from covidocp.model.piecewise import Piecewise, lagrange
from covidocp.model.problem import Problem

from .flow import LARGEST, Flow, powers

SUBSTEPS = (2, 4, 6, 8)
MOST_STEPS = 200  # in one interval; more are a sign of stiffness


class Extrapolation:
    def __init__(self, problem: Problem) -> None:
        self._flow = Flow.of(problem)
        self._steps: dict[int, Buffered] = {}

    def __call__(self, problem: Problem, controls: Piecewise, rtol: float) -> Array | None:
        """What `Flow` integrates, at the end of each interval; or None where that needs `Flow` itself."""
        count = len(controls.nodes)
        if count not in self._steps:
            self._steps[count] = Buffered(self._step(count))
        step = self._steps[count]
        (y, span, arguments), (end, error) = step.inputs, step.outputs
        y[:], y[: len(problem.states)] = 0.0, problem.x0
        common = np.concatenate([problem.p, controls.breaks[-1:], *problem.bounds])
        rows = np.column_stack([controls.breaks[:-1], controls.widths, powers(controls)])
        arguments[: len(common)], ends, length = common, np.empty((len(rows), len(y))), np.inf
        for k, width in enumerate(controls.widths.tolist()):
            arguments[len(common) :], done = rows[k], 0.0
            for _ in range(MOST_STEPS):
                pieces = max(int((1 - done) * width / length + 0.9), 1)
                share = (1 - done) / pieces
                span[0], span[1] = done, share
                step()
                excess = float(error[0]) / rtol
                length = share * width * (min(max(0.8 * (excess + 1e-9) ** (-1 / 7), 0.2), 4) if excess >= 0 else 0.2)
                if excess <= 1:
                    y[:], done = end, done + share
                    if pieces == 1:
                        break
                else:
                    length = min(length, 0.9 * share * width)
            else:
                return None
            ends[k] = y
        return ends if np.abs(ends).max() < LARGEST else None

    def _step(self, count: int) -> ca.Function:
        """From the values, the step's start and length within the interval, and that interval's arguments."""
        rates, terms = self._flow.within_interval(count)
        y, span, arguments = ca.SX.sym("y", rates.size1_in(1)), ca.SX.sym("span", 2), ca.SX.sym("p", rates.size1_in(2))
        start, length = span[0], span[1]
        # The rule runs on rises, not values, so that rounding is relative to the change.
        h, tau, last = ca.SX.sym("h"), ca.SX.sym("tau"), ca.SX.sym("rises", y.numel(), 3)
        rise = last[:, 1] + 2 * h * rates(tau, y + last[:, 2], arguments)
        substep = ca.Function("substep", [tau, last, h, y, arguments], [tau + h, ca.horzcat(last[:, 1:], rise)])
        first, results = ca.horzcat(ca.SX.zeros(y.numel(), 2), rates(start, y, arguments)), []
        for n in SUBSTEPS:
            h = length / n
            state = [start + h, h * first]
            for _ in range(n):
                state = substep.call([*state, h, y, arguments])
            results.append(state[1])
        rise, error = ca.horzsplit(ca.horzcat(*results) @ ca.DM(_weights()))
        end = y + rise
        scale = ca.fabs(y) + ca.fabs(end) + 1e-4 * length * terms(start + length, end, arguments) + 1e-300
        return ca.Function("step", [y, span, arguments], [end, ca.norm_2(error / scale)])


def _weights() -> Array:
    """From the last three rises of each sequence, smoothed, to their limit at no step and to its error."""
    squares = 1 / np.array(SUBSTEPS) ** 2
    best, next_best = lagrange(squares, 0.0), np.append(0.0, lagrange(squares[1:], 0.0))
    return np.kron(np.column_stack([best, best - next_best]), [[0.25], [0.5], [0.25]])
