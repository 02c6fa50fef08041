"""Searching for equilibria with infection, stable or not, by Newton's method from many starts at once."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr
from scipy.sparse.csgraph import shortest_path

from covidocp.base.frozen import Array

from .field import Field, Mask, at_rest, largest
from .reproduction import Reproduction

STARTS = 96
ITERATIONS = 70


def endemic_states(reproduction: Reproduction) -> list[Array]:
    """The distinct equilibria found, in rising order of prevalence, with the conserved totals of the initial state."""
    field, disease_free = reproduction.field, reproduction.state
    problem, core = field.problem, field.core
    size = max(np.abs(problem.x0[core]).sum(), np.abs(disease_free[core]).sum()) or 1.0
    laws = field.conserved(core)
    # Each conserved total makes one equation redundant, and takes its place.
    redundant = qr(laws * np.where(field.infected[core], 1e-3, 1), pivoting=True)[2][: len(laws)] if len(laws) else []
    units = _units(reproduction)
    x = _starts(field, disease_free, size, units)
    found: list[Array] = []
    for _ in range(ITERATIONS):
        # Newton's steps are relative, so a state that tends to zero never gets there by itself.
        rounded = np.where(core & (x < 1e-15 * size * np.minimum(units, 1)), 0.0, x)
        drift = np.abs((rounded - problem.x0)[:, core] @ laws.T).max(axis=1, initial=0.0)
        done = at_rest(rounded, *field(rounded, problem.p), 1e-13)[:, core].all(axis=1) & (drift < 1e-10 * size)
        infected = rounded[:, field.infected].any(axis=1)
        for state in rounded[done & infected]:
            if not any(np.allclose(state[core], other[core], rtol=1e-5, atol=0) for other in found):
                found.append(state)
        x = x[~done & infected & np.isfinite(x).all(axis=1)]
        if not len(x):
            break
        x[:, core] *= np.clip(1 + _newton_step(field, x, laws, list(redundant)), 0.1, 10)
    return sorted(found, key=lambda state: state[field.infected].sum())


def _newton_step(field: Field, x: Array, laws: Array, redundant: list[int]) -> Array:
    """The relative change in each state. Dividing the infected equations by the prevalence removes the trivial root."""
    core, infected = field.core, field.infected[field.core]
    f, jacobian = field(x, field.problem.p)
    f, jacobian, x = f[:, core], jacobian[:, core][:, :, core], x[:, core]
    prevalence = x[:, infected].sum(axis=1, keepdims=True)
    jacobian -= (f * infected / prevalence)[:, :, None] * infected
    f[:, redundant], jacobian[:, redundant] = (x - field.problem.x0[core]) @ laws.T, laws
    matrix = np.nan_to_num(jacobian * x[:, None, :], posinf=0.0, neginf=0.0)
    scale = largest(matrix)
    # The diagonal keeps absent strains absent, and lets no start stop the others with a singular matrix.
    diagonal = np.where(x > 0, np.linspace(1e-14, 2e-14, x.shape[1]), 1.0)
    matrix = matrix / scale[..., None] + diagonal[:, None, :] * np.eye(x.shape[1])
    right = (-f / scale)[..., None]
    try:
        step = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        step = np.linalg.pinv(matrix) @ right
    return np.asarray(step[..., 0], dtype=float)


def _units(reproduction: Reproduction) -> Array:
    """How large each infected state is beside those that new cases enter: bacteria are not counted like people."""
    units, entered = np.ones(len(reproduction.state)), reproduction.F.any(axis=1)
    if entered.any():
        amounts = np.abs(np.linalg.solve(reproduction.V, 1.0 * entered))
        units[reproduction.field.order] = np.where(amounts > 0, amounts / amounts[entered].max(), 1.0)
    return units


def _starts(field: Field, disease_free: Array, size: float, units: Array) -> Array:
    """States from a trace of infection to nearly all infected: with every strain, with each alone, and with some."""
    random = np.random.default_rng(0)
    strains = _strains(field)
    present = [np.ones((STARTS, len(disease_free)), dtype=bool)]
    if len(strains) > 1:
        some = random.random((STARTS, len(strains))) < 0.5
        present += [np.repeat(strains, max(STARTS // len(strains), 4), axis=0), some @ strains]
    allowed = np.vstack(present) | ~field.infected
    prevalence = size / field.infected.sum() * 10 ** random.uniform(-7, 0, (len(allowed), 1))
    depleted = 10 ** (-3 * random.random((len(allowed), 1)) ** 2)
    x = np.where(disease_free > 0, disease_free * depleted, prevalence) * random.uniform(0.5, 1, allowed.shape)
    x[::2] *= units
    return x * allowed


def _strains(field: Field) -> Mask:
    """The sets of infected states that can be present without the others: all that one of them leads to."""
    leads = field.reads.T & np.outer(field.infected, field.infected)
    # Standard incidence reads every state through the total, so ask what a state produces by itself.
    alone = field.scattered(1) * (np.eye(len(leads), dtype=bool) | ~field.infected)
    leads &= field(alone, field.problem.p)[0] != 0
    return np.unique(np.isfinite(shortest_path(1.0 * leads))[field.infected], axis=0)
