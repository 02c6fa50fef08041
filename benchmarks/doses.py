"""A plain CasADi script for the epidemics in groups: multiple shooting, with one RK4 step on each of some even pieces.

Under a supply each control is a number of doses, not a rate, so that the supply is kept exactly.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from .ages import BETA, GAMMA, HORIZON, MOST_RATE, SIGMA, SUPPLY, Ages

PIECES = 120


def solve(model: Ages, time_limit: float) -> tuple[float, str]:
    """The objective, and IPOPT's status."""
    n, h, (contacts, harm, seeds) = len(model), HORIZON / PIECES, model.tables()
    x, u = ca.SX.sym("x", 4 * n), ca.SX.sym("u", n)
    S, E, I, _ = ca.vertsplit(x, n)
    new, v = BETA * S * (ca.sparsify(ca.DM(contacts)) @ I), u / S if model.supply else u
    rates = ca.vertcat(-new - v * S, new - SIGMA * E, SIGMA * E - GAMMA * I, GAMMA * I + v * S)
    f = ca.Function("f", [x, u], [rates, (ca.dot(harm, I) + model.effort * ca.sumsqr(v)) / n])
    k1, c1 = f(x, u)
    k2, c2 = f(x + h / 2 * k1, u)
    k3, c3 = f(x + h / 2 * k2, u)
    k4, c4 = f(x + h * k3, u)
    step = ca.Function("step", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h / 6 * (c1 + 2 * c2 + 2 * c3 + c4)])

    opti, first = ca.Opti(), np.concatenate([1 - 2 * seeds, seeds, seeds, 0 * seeds])
    X, U = opti.variable(4 * n, PIECES), opti.variable(n, PIECES)
    ends, costs = step.map(PIECES)(ca.horzcat(first, X[:, :-1]), U)
    opti.minimize(100 * ca.sum2(costs))
    opti.subject_to(ends == X)
    opti.subject_to(ca.vec(U) >= 0)
    opti.subject_to(ca.vec(U) <= MOST_RATE * (ca.vec(X[:n, :]) if model.supply else 1))
    if model.supply:
        opti.subject_to(ca.sum1(U) / n <= SUPPLY)
    start = np.full((n, PIECES), SUPPLY / 20)
    opti.set_initial(U, start)
    opti.set_initial(X, step.mapaccum(PIECES)(first, start)[0])
    ipopt = {"max_wall_time": time_limit, "mu_strategy": "adaptive", "print_level": 0, "sb": "yes"}
    opti.solver("ipopt", {"detect_simple_bounds": True, "print_time": False}, ipopt)
    result = opti.solve_limited()
    return float(result.value(opti.f)) / 100, result.stats()["return_status"]
