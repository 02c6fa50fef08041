"""From a start to the beginning of the central path, without ever leaving the equations.

Far from an optimum, a step that breaks the equations finds ways to cheat: an outbreak crosses zero and "grows"
negative, or explodes unseen within one interval. Here each trial is simulated, and taken only if the mesh resolves
what it does and its cost falls, with the constraints as penalties. The mesh grows where the states begin to need it.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Effort, Iterate, Stalled
from covidocp.direct.levers import Levers
from covidocp.direct.mesh import Flags
from covidocp.direct.nlp.element import Elements
from covidocp.direct.structure.known import with_known_breaks
from covidocp.model.method import Settings
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Sizes

from .descent import GROWTH, MOST_INTERVALS, ROUGH, TOO_MUCH_GROWTH, TOO_ROUGH, unresolved
from .equations import Condensed
from .interior import HALVINGS, TRACE, CentralPath, K, Trial
from .stages import Linear, Stages, Values

BARRIER = K("MU0", 1e-2)
GAIN = K("GAIN", 1e-2)
PENALTY = K("PEN", 600)
MOST_STEPS = 100
BROKEN, MOST_STIFFENINGS = 0.1, 3
SETTLED = 1e-3  # the relative change in the states at which a simulation is done


def approach(elements: Elements, problem: Problem, guess: Iterate, sizes: Sizes, springs: ArrayLike, settings: Settings, damping: float = 0.0) -> Iterate:
    """Near the minimum under the strongest barrier. Raises Stalled."""
    count, stiffenings, most = 0, 0, max(MOST_INTERVALS, 2 * len(guess.mesh))
    while len(guess.mesh) <= most:
        stages = Stages(elements, problem, Levers.of(problem, guess, sizes, springs), sizes)
        path = _Cautious(stages, guess, sizes, Effort(BARRIER, BARRIER))
        path.damping = damping
        if not path.begin():  # the mesh may be too coarse to hold an outbreak at all
            guess = guess.on(guess.mesh.split(2))
            continue
        while True:
            done, count = path.advance(), count + 1
            rough, guess = path.unresolved(path.at, ROUGH, GROWTH), path.iterate()
            if settings.seconds_left <= 0:
                raise Stalled("the time limit ran out")
            size, broken = guess.sizes(problem).objective if done or not 0.2 < abs(guess.objective) / sizes.objective < 5 else sizes.objective, path.violation > BROKEN
            if broken:  # the penalties are relative to this size, so it must not fall before they have done their work
                size = max(size, sizes.objective * (10 if done and stiffenings < MOST_STIFFENINGS else 1))
                stiffenings += done
            rescaled = not 0.2 < size / sizes.objective < 5 and not (stiffenings and size < sizes.objective)
            if count >= MOST_STEPS or (done and not (rough.any() or rescaled or guess.provisional)):
                return dataclasses.replace(guess, iterations=count)
            if done or rough.any() or rescaled:
                break
        sizes = dataclasses.replace(guess.sizes(problem), objective=size if rescaled else sizes.objective)
        guess, damping = guess.on(with_known_breaks(problem, guess.mesh.split(1 + rough))), path.damping
    raise Stalled("no mesh of a fair size holds the states")


class _Cautious(CentralPath):
    @property
    def give(self) -> Array:
        return self.soft / (PENALTY * self.spans)

    @property
    def violation(self) -> float:
        return float(np.abs(self.give * self.z).max(initial=0.0))

    def begin(self) -> bool:
        here = self.simulated(self.at, None)
        if here is not None:
            self.settle(here, self.z)
        return here is not None

    def advance(self) -> bool:
        """One damped Newton step. Returns whether another would gain little."""
        self.linearise()
        here = self.here
        way = self.direction(here.at.defects, 0 * self.s)
        # A bound holds back only its own lever, so that a few of them cannot block the step.
        first = length = max(self.longest(self.s, np.where(self.soft, 0.0, way.s), 0.9), K("MINL", 0.3))
        for _ in range(HALVINGS):
            trial = self.simulated(self.stages.values(self.moved(here.at.x, length * way.step.x), self.within(length * way.step.y)), self.newton.equations)
            if trial and trial.cost < here.cost and not self.unresolved(trial.at, TOO_ROUGH, TOO_MUCH_GROWTH).any():
                break
            length /= 3
        else:
            return True
        if TRACE:
            print(f"   approach K{len(here.at.x)} a {length:.3f}/{first:.2f} sh {self.shift:.0e} J {trial.at.objective:.8g} cost {trial.cost:.5g} viol {trial.at.rows.max():.0e}")
        central = self.mu * self.weights / np.where(self.inequality, trial.s, 1.0)
        z = np.clip(self.z + length * way.z, central / 10, 10 * central)
        if abs(trial.at.cost) > 1e9 or np.abs(trial.at.y / self.stages.levers.scale).max() > 1e9:
            raise Stalled("the states or controls grow without limit", runaway=True)
        self.settle(trial, z)
        done = (here.cost - trial.cost) / length * (1 + self.shift) < GAIN * self.mu * 100
        self.damping = self.damping / 5 if length == first else max(3 * self.damping, 0.1)
        return done

    def within(self, step: Array) -> Array:
        y, levers = self.at.y, self.stages.levers
        return y + np.clip(step, 0.9 * (levers.lower - y), 0.9 * (levers.upper - y))

    def settle(self, trial: Trial, bound_multipliers: Array) -> None:
        """Move there, with the costates that go with it."""
        self.here, self.at, self.s = trial, trial.at, trial.s
        self.z = np.where(self.soft, self.multipliers(trial.at.rows), bound_multipliers)
        self.linear = Linear(self.stages, self.at)
        self.linear.equations = self._equations
        self.costates, self.warm = self.linear.costates(self.z), True
        self.rescale()

    def multipliers(self, rows: Array) -> Array:
        """Those that solve both c + s = give * z and s z = mu * weight."""
        give, target = self.give, self.mu * self.weights
        root = np.sqrt(rows**2 + 4 * give * target)
        return np.where(self.inequality, np.where(rows > 0, (rows + root) / (2 * give), 2 * target / (root - rows)), rows / give)

    def simulated(self, at: Values, equations: Condensed | None) -> Trial | None:
        """With the states solved for, by Newton's method."""
        previous = np.inf
        for attempt in range(10):
            self._equations = (linear := Linear(self.stages, at)).equations
            step = self._equations.correction(at.defects)
            at = self.stages.values(at.x + step if attempt > 1 else self.moved(at.x, step), at.y)
            size = np.abs(step / np.maximum(self.scale, np.abs(at.x).max(axis=1))[:, None]).max()
            if size < np.sqrt(SETTLED):
                z, self._linear = self.multipliers(at.rows), linear
                return self.judged(at, np.where(self.inequality, self.mu * self.weights / z, 0.0), z)
            if not size < (previous if attempt > 2 else np.inf):
                break
            previous = size
        return None

    def unresolved(self, at: Values, rough: float, growth: float) -> Flags:
        return unresolved(self.stages.levers.mesh, self.stages.polynomials(at.x), self._equations.rates_z, self.scale, rough, growth)
