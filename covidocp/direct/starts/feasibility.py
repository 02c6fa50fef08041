"""Telling a problem that no control can satisfy from one that was merely not solved."""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import DEGREE, Mesh
from covidocp.direct.nlp.ipopt import Effort, Stalled
from covidocp.direct.nlp.transcription import Transcription
from covidocp.model.method import Settings
from covidocp.model.piecewise import quadrature, subdivide
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Margins, allowed_violation, violation

MOST_MESHES = 5


def violated_at_start(problem: Problem, tol: float) -> str | None:
    """The message for a constraint on the states alone that the initial state already breaks."""
    s = problem.symbols
    path = [i for i in problem.indices("path") if not ca.depends_on(s.left[i] - s.right[i], ca.vertcat(s.u, s.tf))]
    if not path:
        return None
    _, _, _, left, right = problem.equations.values(0.0, problem.x0, problem.idle, problem.p, problem.horizon.value)
    for i, missed in zip(path, violation(problem, (left - right)[path], path), strict=True):
        if missed > allowed_violation(tol) * max(abs(right[i]), 1e-6 * np.abs(problem.x0).max()):
            name = problem.constraints[i].name
            return f"The initial state already misses {name}, by {missed:.3g}. Loosen it, or change the initial state."
    return None


def least_violation(
    nlp: Transcription, problem: Problem, start: Iterate, settings: Settings
) -> tuple[str | None, Iterate | None]:
    """Minimise the constraints' violations. Returns the message if they stay; else a start that keeps them, if any."""
    constant = np.ones(len(problem.controls), dtype=bool)
    guess = start.on(
        Mesh.plain(subdivide(start.mesh.breaks, [1 + 30 // len(start.mesh)] * len(start.mesh)), DEGREE, constant)
    )
    guess = _cold(guess)
    previous = np.inf
    for _ in range(MOST_MESHES):
        sizes = guess.sizes(problem)
        try:
            iterate = nlp.solve(problem, guess, sizes, Effort(1e-2, 1e-9), settings, elastic=True)
        except Stalled:
            return None, None
        least = iterate.objective
        if least < 1e-7:
            return None, dataclasses.replace(_cold(iterate), objective=start.objective)
        # Trust a violation only once a finer mesh, with its freer control, leaves most of it.
        if abs(previous - least) < 0.03 * least:
            return _message(problem, iterate, sizes.constraints), None
        previous = least
        guess = _cold(iterate.on(iterate.mesh.split(np.full(len(iterate.mesh), 2))))
    return None, None


def _cold(iterate: Iterate) -> Iterate:
    return dataclasses.replace(
        iterate, costates=None, multipliers=0 * iterate.multipliers, densities=0 * iterate.densities
    )


def _message(problem: Problem, iterate: Iterate, sizes: Array) -> str:
    mesh, integral = iterate.mesh, problem.indices("integral")
    t = iterate.controls.times(mesh.nodes)[..., None]
    left = problem.equations.values(t, iterate.x[:, 1:], iterate.u, problem.p, mesh.horizon)[3]
    integrals = np.einsum("k,j,kjq->q", mesh.widths, quadrature(mesh.nodes), left[..., integral])
    missed = Margins.of(problem).missed(problem, iterate.states, iterate.controls, integrals)
    share = missed / sizes
    worst = [i for i in np.argsort(-share) if share[i] > 0.02 * share.max()]
    misses = " and ".join(f"{problem.constraints[i].name} by {missed[i]:.3g}" for i in worst)
    # A constraint that is kept is part of the conflict if its multiplier says that loosening it would help.
    prices = np.abs(iterate.multipliers)
    prices[problem.indices("path")] = np.abs(iterate.densities * mesh.weights[..., None]).sum(axis=(0, 1))
    kept = [c.name for i, c in enumerate(problem.constraints) if i not in worst and prices[i] * sizes[i] > 1e-3]
    keeping = f", in order to keep {' and '.join(kept)}" if kept else ""
    return (
        f"No control was found that keeps the constraints: the closest misses {misses}{keeping}. "
        f"Loosen {'one of these' if kept or len(worst) > 1 else 'that'}, or widen the controls' bounds."
    )
