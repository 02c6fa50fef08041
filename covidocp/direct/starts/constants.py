"""First iterates: simulations of the most promising controls, on a mesh that resolves them."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from covidocp.base.frozen import Array, Named
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import FIRST_DEGREE, Mesh
from covidocp.model.method import ControlLaw
from covidocp.model.piecewise import Piecewise, merged, subdivide
from covidocp.model.problem import Problem
from covidocp.simulation.flow import BlowUp, Flow, sample_controls
from covidocp.simulation.margins import POINTS, Margins, violation

LEVELS = (0.02, 0.2, 0.4, 0.6, 0.8, 1.0)  # of each control's range; at 0, some states would stay zero and show no size
INTERVALS = 8
RTOL = 3e-4
ROUGHNESS = 3e-3


class Trial(NamedTuple):
    merit: tuple[float, float]
    end: Array
    controls: Piecewise


class Starter:
    def __init__(self, problem: Problem) -> None:
        self._flow, self._margins = Flow.of(problem), Margins.of(problem)

    def constants(self, problem: Problem, deadline: float) -> Iterator[list[Iterate]]:
        """Starts with constant controls, the best first. Raises BlowUp if none can be simulated.

        With the first come its rivals: starts that may lie in the basins of other optima.
        """
        trials, failure = [], None
        whole = np.array([0.0, problem.horizon.value])
        for values in _constant_controls(problem):
            controls = Piecewise(whole, np.ones(1), values[None, None])
            try:
                trials.append(Trial(*self._merit(problem, controls, deadline), controls))
            except BlowUp as error:
                failure = error
        if failure and not trials:
            raise failure
        ranked = sorted(range(len(trials)), key=lambda i: trials[i].merit)
        first = [ranked[0], *(i for i in _basins(trials) if i != ranked[0])]
        for group in (first, *([i] for i in ranked[1:])):
            starts = []
            for _, end, controls in (trials[i] for i in group):
                with contextlib.suppress(BlowUp):
                    starts.append(
                        self.simulated(problem, controls.on(_first_breaks(problem, end), np.ones(1)), deadline)
                    )
            if starts:
                yield starts

    def resting(self, problem: Problem) -> Iterate:
        """States that stay at their initial values: a start where no constant control can be simulated."""
        breaks = np.linspace(0, problem.horizon.value, 3 * INTERVALS + 1)
        x, u = (np.tile(v, (len(breaks) - 1, 1, 1)) for v in (problem.x0, _constant_controls(problem)[0]))
        _, running, terminal, _, _ = problem.equations.values(0.0, problem.x0, u[0, 0], problem.p, breaks[-1])
        objective = float(np.nan_to_num(running[0] * breaks[-1] + terminal[0], posinf=1.0, neginf=1.0))
        return _iterate(problem, Piecewise(breaks, np.ones(1), x), Piecewise(breaks, np.ones(1), u), objective)

    def guessed(self, problem: Problem, laws: Mapping[str, ControlLaw], deadline: float) -> Iterate:
        breaks = np.linspace(0, problem.horizon.value, 2 * INTERVALS + 1)
        controls = sample_controls(problem, laws, _constant_controls(problem)[0], breaks)
        return self.simulated(problem, controls.on(breaks, (POINTS[1::3] + POINTS[2::3]) / 2), deadline)

    def simulated(self, problem: Problem, controls: Piecewise, deadline: float) -> Iterate:
        """The start that these controls give, on their breaks and more where the states move fast."""
        n = len(problem.states)
        for attempt in range(8):
            values = self._flow(problem, controls, RTOL, deadline)
            states = Piecewise(values.breaks, values.nodes, values.values[..., :n])
            coarse = states.on(states.breaks, np.array([0.0, 0.25, 0.75, 1.0])).sample(states.nodes)
            local = np.abs(states.values).max(axis=1)
            rough = np.abs(coarse - states.values).max(axis=1) / (local + 1e-2 * local.max(axis=0) + 1e-300)
            rough = rough.max(axis=1) / (10 * ROUGHNESS)
            if rough.max() <= 1 or attempt == 7 or len(rough) > 150:
                break
            controls = controls.on(_graded(states, rough > 1), controls.nodes)
        terminal = self._margins.at_end(
            problem, states.values[-1, -1], values.values[-1, -1, n + 1 :], values.breaks[-1]
        )
        return _iterate(problem, states, controls, float(values.values[-1, -1, n] + terminal[0]))

    def _merit(self, problem: Problem, controls: Piecewise, deadline: float) -> tuple[tuple[float, float], Array]:
        """By how much the constraints are missed and the objective; and the final state."""
        n, values = len(problem.states), self._flow(problem, controls, RTOL, deadline)
        end = values.values[-1, -1]
        terminal, differences = self._margins.at_end(problem, end[:n], end[n + 1 :], values.breaks[-1])
        missed = violation(problem, differences)
        if problem.indices("path"):
            states = Piecewise(values.breaks, values.nodes, values.values[..., :n])
            missed[problem.indices("path")] = self._margins.path(problem, states, controls, POINTS[None]).max(
                axis=(0, 1)
            )
        return (float(np.maximum(missed, 0).sum()), float(np.nan_to_num(end[n] + terminal, nan=np.inf))), end[:n]


def fence(problem: Problem, reach: Array) -> Problem:
    """The problem with each control also held within this reach of doing nothing."""
    controls = {
        name: dataclasses.replace(c, lower=max(c.lower, c.idle - far), upper=min(c.upper, c.idle + far))
        for (name, c), far in zip(problem.controls.items(), reach.tolist(), strict=True)
    }
    return dataclasses.replace(problem, controls=Named(controls))


def _basins(trials: list[Trial]) -> list[int]:
    """The best trial in each stretch over which the cost is convex in the level of the controls.

    An outbreak that burns out makes the cost concave between letting it run and suppressing it, and each is an optimum.
    """
    levels = np.array([trial.controls.values.ravel() for trial in trials])
    levels = np.abs(levels - levels.min(axis=0))[:, np.ptp(levels, axis=0).argmax()]
    order = levels.argsort()
    levels, costs = levels[order], np.array([trials[i].merit[1] for i in order])
    share = (levels[1:-1] - levels[:-2]) / (levels[2:] - levels[:-2])
    bulges = costs[1:-1] - (1 - share) * costs[:-2] - share * costs[2:] > 5e-3 * np.abs(costs[1:-1])
    if not bulges.any():
        return []
    convex = np.flatnonzero(~np.pad(bulges, 1))
    stretches = np.split(order[convex], 1 + np.flatnonzero(np.diff(convex) > 1))
    return [min(stretch.tolist(), key=lambda i: trials[i].merit) for stretch in stretches]


def _first_breaks(problem: Problem, end: Array) -> Array:
    """Even breaks, and closer ones at the end: there controls are dropped, and what they held down may grow fast."""
    horizon = problem.horizon.value
    steps = 1e-6 * (np.abs(end) + 1e-6 * np.abs(end).max() + 1e-300)
    f = problem.equations.values(horizon, np.vstack([end, end + np.diag(steps)]), problem.idle, problem.p, horizon)[0]
    growth = np.linalg.eigvals(np.nan_to_num((f[1:] - f[0]) / steps[:, None], posinf=0, neginf=0)).real.max()
    widths = horizon / INTERVALS / 2.5 ** np.arange(1, 8)
    return merged(np.linspace(0, horizon, INTERVALS + 1), horizon - widths[widths * growth > 2])


def _graded(states: Piecewise, rough: Array) -> Array:
    """Halve the rough intervals, and cut one whose change is all at its start there: that is a fast transient."""
    breaks = subdivide(states.breaks, 1 + rough)
    change = np.abs(np.diff(states.values, axis=1)) / (np.abs(states.values).max(axis=(0, 1)) + 1e-300)
    sudden = rough & (change[:, 0].max(axis=-1) > 2 * change[:, 1:].max(axis=(1, 2)))
    cuts = states.breaks[:-1][sudden, None] + states.widths[sudden, None] * np.array([1 / 32, 1 / 8])
    return merged(breaks, cuts)


def _constant_controls(problem: Problem) -> list[Array]:
    lower, upper = problem.bounds
    bounded = np.isfinite(upper - lower)
    away = np.where(np.isfinite(upper) & ~bounded, -1.0, 1.0)
    steps = (1e-2, 1.0, 0.3, -1.0, 3.0, 0.1)
    inside = [
        np.where(
            bounded,
            np.where(bounded, lower, 0.0) + level * (upper - lower),
            problem.idle + step * away,
        )
        for level, step in zip(LEVELS, steps, strict=True)
    ]
    # Close to doing nothing, which is the first level only where zero is the lower bound.
    if np.any(bounded & (problem.idle > lower)):
        inside.insert(0, np.where(bounded, problem.idle + (inside[3] - problem.idle) / 20, inside[0]))
    return [np.clip(values, lower, upper) for values in inside]


def _iterate(problem: Problem, states: Piecewise, controls: Piecewise, objective: float) -> Iterate:
    mesh = Mesh.plain(states.breaks, FIRST_DEGREE, np.zeros(len(problem.controls), dtype=bool))
    return Iterate(
        mesh,
        states.sample(mesh.state_nodes),
        np.clip(controls.sample(mesh.nodes), *problem.bounds),
        objective,
        None,
        np.zeros((len(mesh), mesh.degree, len(problem.indices("path")))),
        np.zeros(len(problem.constraints)),
    )
