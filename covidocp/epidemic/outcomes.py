"""What a solution amounts to: the two parts of its cost, its infections and its peaks."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.compiled import LOCK, Pointwise
from ..model.frozen import Array
from ..model.piecewise import Piecewise, gauss, quadrature
from ..model.problem import Problem
from ..model.solution import Solution

NODES = gauss(10)
COARSE = np.linspace(0, 1, 17)
FINE = np.linspace(-1, 1, 129) / 16


class Outcomes:
    """Measures any solution of one problem's equations.

    The burden is what the objective would be along the same states if the controls were idle, terminal cost
    included. The control cost is the rest.
    """

    def __init__(self, problem: Problem) -> None:
        s = problem.symbols
        with LOCK:
            idle = ca.SX.sym("idle", s.u.numel())
            effort = s.running - ca.substitute(s.running, s.u, idle)
            self._rates = Pointwise([*s.arguments, idle], [effort, ca.sum1(s.new_infections)])
        infected = problem.epidemic.infected if problem.epidemic else ()
        self._infected = [list(problem.states).index(name) for name in infected]

    @staticmethod
    def names(problem: Problem) -> list[str]:
        epidemic = ["infections", "peak_prevalence"] if problem.epidemic else []
        peaks = [f"peak_{name}{'_state' if f'peak_{name}' in epidemic else ''}" for name in problem.states]
        return ["burden", "control_cost", *epidemic, *peaks]

    def __call__(self, solution: Solution) -> dict[str, float]:
        problem, states = solution.problem, solution.trajectory.states
        u = np.clip(solution.trajectory.controls.sample(NODES), *problem.bounds)
        with LOCK:
            rates = self._rates(
                states.times(NODES)[..., None], states.sample(NODES), u, problem.p, solution.horizon, problem.idle
            )
        with np.errstate(all="ignore"):
            effort, infections = (float(states.widths @ rate[..., 0] @ quadrature(NODES)) for rate in rates)
        if not np.isfinite(effort):  # a barrier such as -log(u) has no value when idle, so there is no such split
            effort = np.nan
        values = [solution.objective - effort, effort]
        if self._infected:
            values.append(infections)
            prevalence = states.values[..., self._infected].sum(axis=-1, keepdims=True)
            states = Piecewise(states.breaks, states.nodes, np.concatenate([prevalence, states.values], axis=-1))
        return dict(zip(self.names(problem), map(float, [*values, *peaks(states)]), strict=True))


def peaks(curves: Piecewise) -> Array:
    """The largest value of each component: the best of a coarse sample, then of a fine one around it."""
    coarse = curves.sample(COARSE)
    size = coarse.shape[-1]
    k, j = np.divmod(coarse.reshape(-1, size).argmax(axis=0), len(COARSE))
    # A best sample on a break may have the true peak on either side.
    k = np.clip(k[:, None] + [0, -1, 1], 0, len(coarse) - 1)
    centres = np.stack([COARSE[j], np.ones(size), np.zeros(size)], axis=1)
    around = np.clip(centres[..., None] + FINE, 0, 1)
    powers = np.polynomial.polynomial.polyvander(around - 0.5, len(curves.nodes) - 1)
    to_powers = np.linalg.inv(np.polynomial.polynomial.polyvander(curves.nodes - 0.5, len(curves.nodes) - 1))
    coefficients = curves.values[k, :, np.arange(size)[:, None]] @ to_powers.T
    return (powers @ coefficients[..., None]).max(axis=(1, 2, 3))
