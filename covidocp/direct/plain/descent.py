"""Improving a start without ever leaving the equations.

IPOPT may break the equations on its way, and on a coarse mesh it then finds ways to cheat: an outbreak crosses zero and
"grows" negative, or explodes unseen within one interval. Here each trial control is simulated, and taken only if the
mesh resolves what it does and the cost falls. The mesh grows where the states begin to need it.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.condensed.equations import Condensed
from covidocp.direct.condensed.resolution import (
    GROWTH,
    MOST_INTERVALS,
    ROUGH,
    TOO_MUCH_GROWTH,
    TOO_ROUGH,
    settled,
    unresolved,
)
from covidocp.direct.iterate import Iterate, state_scales
from covidocp.model.method import Settings
from covidocp.simulation.margins import Sizes, control_sizes

from .point import Point, Quadratic
from .riccati import Chain

MOST_STEPS = 150
ROUGH_GAIN = 1e-2  # enough for IPOPT to go on from


def descend(
    point: Point, guess: Iterate, sizes: Sizes, gain: float, settings: Settings, damping: float = 0.0
) -> Iterate | None:
    """Damped Newton steps in the controls, until one would lower the objective by less than `gain`, relatively.

    `damping` shortens the first steps, so that they do not leap into the basin of another optimum.
    """
    best = None
    with contextlib.suppress(np.linalg.LinAlgError):
        for best in _steps(point, guess, sizes, gain, damping):  # noqa: B007
            if settings.seconds_left <= 0:
                break
    return best


def _steps(point: Point, guess: Iterate, sizes: Sizes, gain: float, shift: float) -> Iterator[Iterate]:
    model = _simulate(point, state_scales(guess.x, guess.costates, sizes), gain)
    for _ in range(2 if guess.costates is None else 0):  # a first mesh may be too coarse to hold an outbreak at all
        if model is None:
            guess = guess.on(guess.mesh.split(np.full(len(guess.mesh), 2)))
            point = Point.of(point.elements, point.problem, guess)
            model = _simulate(point, state_scales(guess.x, None, sizes), gain)
    if model is None:
        return
    start_size, last = sizes.objective, False
    for count in range(MOST_STEPS):
        equations, cost_z = model
        costates = equations.costates(cost_z[..., : point.n], point.terminal_gradient())
        best = point.iterate(costates, count)
        size = max(abs(best.objective), 1e-4 * np.abs(np.asarray(best.costs)).sum(), 1e-300)
        sizes = dataclasses.replace(sizes, objective=size)
        scale = state_scales(best.x, costates, sizes)
        yield best
        if last:
            break
        if len(best.mesh) > max(MOST_INTERVALS, 2 * len(guess.mesh)) or not abs(best.objective) < 1e12 * start_size:
            break
        rough = unresolved(point.mesh, point.polynomials, equations.rates_z, scale, ROUGH, GROWTH)
        if rough.any():
            finer = best.on(best.mesh.split(1 + rough))
            point = Point.of(point.elements, point.problem, finer)
            model = _simulate(point, state_scales(finer.x, finer.costates, sizes), gain)
            if model is None:
                break
            continue

        unit = control_sizes(point.problem, point.u)
        quadratic = Quadratic(point, equations, costates, unit)
        chain = quadratic.chain(cost_z, 0 * point.x, 0 * point.u)
        chain = Chain(chain.Q / size, chain.T, chain.P / size)
        low, high = (((bound - point.u) / unit).reshape(len(costates), -1) for bound in point.problem.bounds)
        step, slope, predicted, newton = chain.box_minimum(low, high, shift, 0.2 if gain >= ROUGH_GAIN else 1e-3)
        curvature = 2 * (predicted - slope)
        if -(slope + curvature / 2) * (1 + shift) < gain:
            break
        change, start = quadratic.steps(chain.forward(step[..., None])[..., 0]), point.z.copy()
        for length in 0.5 ** np.arange(12):
            point.z[..., :-3] = start[..., :-3] + length * change
            trial = _simulate(point, scale, gain)
            if (
                trial is not None
                and not unresolved(
                    point.mesh, point.polynomials, trial[0].rates_z, scale, TOO_ROUGH, TOO_MUCH_GROWTH
                ).any()
            ):
                ratio = (point.costs()[1] - best.objective) / size / (length * slope + length**2 * curvature / 2)
                if ratio > 0.05:
                    break
        else:
            break
        # For a rough start, it is not worth a whole step to see that the next gain would be small.
        model, last = trial, gain >= ROUGH_GAIN and length == 1 and -predicted * (1 + shift) < 4 * gain
        # Where Newton's step is of no use, the steepest ones zigzag; a little damping makes it useful.
        shift = shift / 5 if length == 1 and newton else max(3 * shift, 0.01 if length == 1 else 0.1)


def _simulate(point: Point, scale: Array, gain: float) -> tuple[Condensed, Array] | None:
    """Solve for the states under the point's controls, in place, accurately enough to see a `gain` in the objective.

    Returns the equations linearised there.
    """
    sizes: list[float] = []
    while (done := settled(sizes, np.sqrt(gain))) is None:
        model, cost_z = point.linearised()
        step = model.correction(point.defects())
        point.x += step
        sizes.append(np.abs(step / np.maximum(scale, np.abs(point.x).max(axis=1))[:, None]).max())
        if gain < sizes[-1] < 0.3:
            point.x += model.correction(point.defects())
    return (model, cost_z) if done else None
