"""Equilibria, with their eigenvalues and local stability."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covidocp.base.frozen import Array, Named

from .endemic import endemic_states
from .field import at_rest, left_null
from .reproduction import Reproduction


@dataclass(frozen=True)
class Equilibrium:
    """A state at which the equations rest, but for those of counters, such as cumulative deaths.

    A counter that has no value here is left out of `state`, and `growing` gives its rate. `neutral` is the number of
    directions that lead to other equilibria, as in a closed population. Their zeros and the counters' are left out of
    `eigenvalues`, which are in falling order of real part. `stable` is None where the first lies on the imaginary axis.
    """

    kind: Literal["disease-free", "endemic"]
    state: Mapping[str, float]
    stable: bool | None
    eigenvalues: tuple[complex, ...]
    neutral: int
    growing: Mapping[str, float]


def equilibria(reproduction: Reproduction) -> tuple[Equilibrium, ...]:
    field, problem = reproduction.field, reproduction.field.problem
    found = []
    x = reproduction.disease_free.equilibrium(problem.p, problem.x0)
    if x is not None:
        uninfected = field.core & ~field.infected
        neutral = len(left_null(field(x, problem.p)[1][np.ix_(uninfected, uninfected)]))
        found.append(_described(reproduction, "disease-free", x, neutral))
    neutral, families = len(field.conserved(field.core)), set()
    for x in endemic_states(reproduction):
        equilibrium = _described(reproduction, "endemic", x, neutral)
        if equilibrium.stable is None:
            # Either one of a continuum, which one member stands for, or the disease-free state itself at R0 = 1.
            family = (x > 0).tobytes()
            if family in families or x[field.infected].sum() < 1e-7 * np.abs(problem.x0).sum():
                continue
            families.add(family)
        found.append(equilibrium)
    return tuple(found)


def _described(
    reproduction: Reproduction, kind: Literal["disease-free", "endemic"], x: Array, neutral: int
) -> Equilibrium:
    field = reproduction.field
    f, jacobian = field(x, field.problem.p)
    valued = field.core | (at_rest(x, f, jacobian) & (kind == "disease-free"))
    block = jacobian[np.ix_(field.core, field.core)]
    values, stable = [], None
    if np.isfinite(block).all():
        values = sorted(map(complex, np.linalg.eigvals(block)), key=abs)[neutral:]
        values.sort(key=lambda value: (-value.real, -value.imag))
        # Rounding is relative to the rates themselves, which may cancel in the Jacobian.
        if values and abs(values[0].real) > 1e-11 * max(*np.diag(reproduction.V), *map(abs, values)):
            stable = values[0].real < 0
    return Equilibrium(
        kind,
        Named(zip(field.named(valued), x[valued].tolist(), strict=True)),
        stable,
        tuple(values),
        neutral,
        Named(zip(field.named(~valued), f[~valued].tolist(), strict=True)),
    )
