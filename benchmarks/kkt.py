"""Ways to factorise the KKT system of a large model: MUMPS's orderings in IPOPT, FATROP, and our condensing.

All solve the age-group model on the same even Radau mesh, from the same start. Only the solve is timed.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from covidocp.direct.plain.descent import ROUGH_GAIN, descend
from covidocp.direct.plain.point import Point
from covidocp.direct.plain.newton import newton
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import DEGREE, Mesh
from covidocp.direct.nlp.element import Elements
from covidocp.direct.starts.constants import Starter
from covidocp.model.method import Settings
from covidocp.model.piecewise import differentiation, quadrature
from covidocp.model.problem import Problem

from .growth import OPTIMA, age_groups
from .harness import Row, Setup, error, one_row

if TYPE_CHECKING:
    import pandas as pd

INTERVALS = 24
ORDERINGS = {"IPOPT, AMD": 0, "IPOPT, AMF": 2, "IPOPT, METIS": 5, "IPOPT, QAMD": 6}
WAYS = (*ORDERINGS, "FATROP", "condensed Newton")


def staged(problem: Problem, start: Iterate) -> tuple[dict, dict]:
    """The NLP interval by interval, as FATROP needs it, and its bounds and start."""
    s, mesh, n, m = problem.symbols, start.mesh, len(problem.states), len(problem.controls)
    model = ca.Function("model", s.arguments, [s.dynamics, s.running])
    first, inner, h = ca.SX.sym("x", n), ca.SX.sym("z", n + m, DEGREE), mesh.widths[0]
    rates, costs = model(0, inner[:n, :], inner[n:, :], problem.p, mesh.horizon)
    defects = h * rates - ca.horzcat(first, inner[:n, :]) @ differentiation(mesh.state_nodes)[1:].T
    stage = ca.Function("stage", [first, inner], [ca.vec(defects), h * costs @ quadrature(mesh.nodes)])
    x = [ca.MX.sym("x", n) for _ in range(INTERVALS + 1)]
    variables, rows, guess, cost = [], [], [], 0
    for k in range(INTERVALS):
        z = ca.MX.sym("z", n + m, DEGREE)
        defect, part = stage(x[k], z)
        variables, cost = [*variables, x[k], ca.vec(z)], cost + part
        rows += [x[k + 1] - z[:n, -1], *([x[0] - problem.x0] if k == 0 else []), defect]
        guess += [start.x[k, 0], np.hstack([start.x[k, 1:], start.u[k]]).ravel()]
    free = np.full(n, np.inf)
    lower, upper = (
        np.append(
            np.tile(np.append(side * free, np.tile(np.append(side * free, bound), DEGREE)), INTERVALS), side * free
        )
        for side, bound in zip((-1, 1), problem.bounds, strict=True)
    )
    nlp = {"x": ca.vertcat(*variables, x[-1]), "f": 100 * cost, "g": ca.vertcat(*rows)}
    return nlp, {"x0": np.concatenate([*guess, start.x[-1, -1]]), "lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}


def measure(groups: int, way: str) -> Iterator[Row]:
    problem, settings = age_groups(groups), Settings()
    mesh = Mesh.plain(np.linspace(0, problem.horizon.value, INTERVALS + 1), DEGREE, np.zeros(groups, dtype=bool))
    start = next(Starter(problem).constants(problem, np.inf))[0].on(mesh)
    if way == "condensed Newton":
        elements, sizes = Elements(problem), start.sizes(problem)
        point, began = Point.of(elements, problem, start), time.perf_counter()
        near = descend(point, start, sizes, ROUGH_GAIN, settings)
        found = newton(Point.of(elements, problem, near), near.costates, sizes, 3e-4, settings)
        objective, iterations = found.objective, near.iterations + found.iterations
    else:
        nlp, arguments = staged(problem, start)
        options = {"tol": 1e-8, "print_level": 0, "mu_init": 1e-3}
        if way == "FATROP":
            structure = {"structure_detection": "auto", "equality": [True] * nlp["g"].numel()}
            solver = ca.nlpsol("kkt", "fatrop", nlp, structure | {"fatrop": options, "print_time": False})
        else:
            options |= {
                "sb": "yes",
                "mumps_pivot_order": ORDERINGS[way],
                "mumps_scaling": 0,
                "mumps_permuting_scaling": 0,
            }
            solver = ca.nlpsol("kkt", "ipopt", nlp, {"ipopt": options, "print_time": False})
        began = time.perf_counter()
        objective, iterations = float(solver(**arguments)["f"]) / 100, solver.stats()["iter_count"]
    seconds = time.perf_counter() - began
    yield {"status": "done", "error": error(objective, OPTIMA[groups]), "iterations": iterations, "seconds": seconds}


def run(setup: Setup) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(
        {"states": 4 * groups, "way": way} | one_row("kkt.measure", groups, way, timeout=60)
        for groups in ((2,) if setup.quick else (4, 20))
        for way in WAYS
    )
