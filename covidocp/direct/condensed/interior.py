"""A primal-dual interior-point method for the collocation NLP, with the filter of Wächter and Biegler (2006).

It differs from IPOPT in what it knows: each Newton step is a Riccati recursion, the barrier is an integral over time
and so means the same on every mesh, and a solve goes on from the last mesh's multipliers in a few steps.

Each row c <= 0 gets a slack s and a multiplier z, with c + s = give * z and s z = mu * weight. The give vanishes
with mu. It keeps the multipliers unique and bounded where constraints are redundant or leave no room.
"""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Effort, Iterate, Stalled, state_scales
from covidocp.direct.levers import TIMES
from covidocp.model.method import Settings
from covidocp.simulation.margins import Sizes

from .stages import Linear, Newton, Stages, Step, Values


def K(name, default):
    return float(os.environ.get(name, default))

GIVE, FIRST_GIVE = 0.1, K("FG", 16)  # times mu, and times mu^2 / weight: under a strong barrier a constraint is a mere penalty
SOFTNESS = 1e-10  # of every constraint within one step; stiffer rows would cost Riccati's recursion all its digits
FALL = K("FALL", 0.1)  # of mu, after a step that was taken whole
LEAST_SHIFT, MOST_SHIFT = 1e-9, 1e8  # of the curvature that is added where the NLP is not convex
MOST_DEFECT = 0.3  # against a state's size: further from the equations, their linearisation misleads
RUNAWAY = 1e9  # times the size of the objective or of a lever
HALVINGS = 10
TRACE = os.environ.get("TRACE")
EXL = K("EXL", 1); FEAS = K("FEAS", 0); UP = K("UP", 2)
LOCAL = K("LOCAL", 0); LOCAL2 = K("LOCAL2", 0); MF = K("MF", 0)
EVEN = K("EVEN", 0.03)
LINGER = K("LINGER", 15)
LM = K("LM", 0.1)
CORR = K("CORR", 2); CLIPZ = K("CLIPZ", 1); NEAR = K("NEAR", 5); ZMAX = K("ZMAX", 100)


class Direction(NamedTuple):
    step: Step
    s: Array
    z: Array


class Trial(NamedTuple):
    at: Values
    s: Array
    missed: float  # how far the equations and the constraints are from holding
    cost: float  # of the barrier problem
    defect: float  # the worst, against its state's size


def interior(stages: Stages, guess: Iterate, sizes: Sizes, effort: Effort, settings: Settings) -> Iterate:
    """The local minimum that the barrier leads to from `guess`. Raises Stalled."""
    path = CentralPath(stages, guess, sizes, effort)
    while not path.advance():
        if settings.seconds_left <= 0 or path.count == effort.iterations:
            raise Stalled("it ran out of iterations" if settings.seconds_left > 0 else "the time limit ran out")
    return path.iterate()


class CentralPath:
    """A point that follows the central path down to `effort.end`."""

    def __init__(self, stages: Stages, guess: Iterate, sizes: Sizes, effort: Effort) -> None:
        self.stages, self.sizes, self.inequality = stages, sizes, ~stages.equality
        self.mu, self.end = max(effort.start, effort.end), effort.end
        self.lingering = 0
        self.count, self.shift, self.damping, self.failures = 0, 0.0, 0.0, 0
        self.warm = guess.costates is not None
        self.positive = (guess.x[:, 1:] > 0).all(axis=(0, 1))
        self.filter: list[Trial] = []
        levers = stages.levers
        self.costates, z = stages.duals(guess)
        self.soft = np.arange(len(z)) >= stages.bounds
        at = stages.values(guess.x[:, 1:], levers.guess)
        linear = Linear(stages, at)
        slopes, terms = np.nan_to_num(linear.slopes(self.costates, z)), np.nan_to_num(linear.terms(self.costates, z))
        z[: stages.bounds] = np.append(slopes[stages.low], -slopes[stages.high])

        def per_lever(values: Array) -> Array:
            return np.bincount(levers.slots.ravel(), np.repeat(values, levers.slots.shape[1]))

        def per_row(of_levers: Array, of_intervals: Array, of_ends: float) -> Array:
            of_levers[levers.slots[:, -TIMES:]] = of_intervals.min()
            along = np.broadcast_to(of_intervals[:, None, None], stages.blend.shape[:3]).ravel()
            rows = np.concatenate([of_levers[stages.low], of_levers[stages.high], along, np.full(len(stages.ends), of_ends)])
            return rows / max(rows.sum(), 1.0)

        self.metric = per_lever(levers.mesh.widths / levers.mesh.horizon / levers.mesh.degree)
        spans = per_lever(stages.spans)
        # Where a control hardly matters, an even barrier would draw it off its bound.
        matters = np.clip(terms / self.metric, np.sqrt(self.end), 1.0) if self.warm else 1.0
        weights = per_row(spans * matters, stages.spans, 1.0)
        if guess.errors is not None and guess.errors.sum() > 0:
            shares = np.maximum(guess.errors, 0) / guess.errors.sum() / levers.mesh.degree
            weights = EVEN * weights + (1 - EVEN) * per_row(per_lever(shares) * matters, shares, 0.0)
        self.spans = weights
        self.weights = self.spans * self.inequality

        target = self.mu * self.weights
        room = np.minimum(target / np.maximum(z, 1e-300), np.maximum(np.sqrt(self.mu) / 10, 0))
        low, high, _, _ = stages.split(room)
        least, most = levers.lower.copy(), levers.upper.copy()
        narrow = (most - least) / 10
        least[stages.low] += np.minimum(low * levers.scale[stages.low], narrow[stages.low])
        most[stages.high] -= np.minimum(high * levers.scale[stages.high], narrow[stages.high])
        self.at = stages.values(at.x, levers.guess.clip(least, most))
        if self.warm:
            step = linear.equations.correction(self.at.defects)
            if np.abs(step / state_scales(guess.x, guess.costates, sizes)[:, None]).max() < K("RE", 1e-2):
                self.at = stages.values(self.at.x + step, self.at.y)
        if not np.isfinite(self.at.cost + self.at.defects.sum() + self.at.rows.sum()):
            raise Stalled("an equation became NaN or infinite")
        self.s = np.where(self.soft, np.maximum(self.give * z - self.at.rows, room), -self.at.rows) * self.inequality
        central = target / np.where(self.inequality, self.s, 1.0)
        self.z = np.where(self.inequality, np.clip(z, central, ZMAX * central), z)
        self.rescale()
        self.linear, self.residual = Linear(stages, self.at), self.mu
        self.costates = self.linear.costates(self.z)

    @property
    def give(self) -> Array:
        return self.soft * self.mu * GIVE

    def iterate(self) -> Iterate:
        return self.stages.iterate(self.at, self.costates, self.z, self.count, float(np.abs(self.z * self.at.rows).sum()))

    def rescale(self) -> None:
        costates = self.costates * self.stages.size if self.warm else None
        self.scale = state_scales(self.stages.polynomials(self.at.x), costates, self.sizes)

    def advance(self) -> bool:
        """One Newton step. Returns whether that has reached the end."""
        stages, at, s, z, mu, give = self.stages, self.at, self.s, self.z, self.mu, self.give
        self.count += 1
        self.linearise()
        here, missed, margin = self.judged(at, s, z), at.rows + s - give * z, max(0.99, 1 - mu)
        way = self.direction(at.defects, missed)
        length, extra = self.longest(s, way.s, margin), np.zeros(len(s))
        for _ in range(int(CORR)):  # Gondzio's correctors: the few rows that block a step are held back
            reach = min(length, self.longest(z, way.z, margin))
            if reach > 0.7:
                break
            reach = min(1.0, 2 * reach + 0.3)
            products, target = (s + reach * way.s) * (z + reach * way.z), mu * self.weights
            push = np.maximum(products.clip(0.2 * target, np.inf) - products, 0) / reach
            again = self.direction(at.defects, missed, extra + push)
            longer = self.longest(s, again.s, margin)
            if longer < length:
                break
            way, length, extra = again, longer, extra + push
        for attempt in range(HALVINGS):
            trial = self.trial(way, length)
            if self.acceptable(here, trial):
                break
            if attempt == 0 and np.isfinite(trial.cost + trial.missed):  # correct for the curvature of the equations
                residual = trial.at.rows + trial.s - give * (z + length * way.z)
                rest = 1 - length
                again = self.direction(at.defects + (trial.at.defects - rest * at.defects) / length, missed + (residual - rest * missed) / length, extra)
                reach = min(length, self.longest(s, again.s, margin))
                trial = self.trial(again, reach)
                if reach > length / 2 and self.acceptable(here, trial):
                    way, length = again, reach
                    break
            length /= 2
        else:
            self.failures += 1
            if self.failures > 3:
                raise Stalled("no step lowered the cost or the violations")
            self.damping, self.filter = max(100 * self.damping, 1e-2), []
            return False
        if trial.cost > here.cost:
            self.filter.append(here)
        self.damping = max(4 * self.damping, 10 * mu) if attempt > 1 else self.damping / 10 * (self.damping > mu)
        dual = self.take(way, length, trial, margin)

        errors = np.abs(self.costates * trial.at.defects * stages.weights[:, None]).sum()
        errors += np.abs(self.z * (trial.at.rows + self.s - give * self.z)).sum()
        offset = np.abs(self.s * self.z - mu * self.weights).sum()
        drop = abs(trial.cost - here.cost) / length * (1 if self.shift > 30 * LM * mu else max(1 - length, 0.1))
        if TRACE:
            print(f"   mu {mu:.0e} a {length:.2f} {dual:.2f} try {attempt} sh {self.shift:.0e} {self.added:.0e} J {trial.at.objective:.10g} err {errors:.0e} off {offset:.0e} drop {drop:.0e} res {self.residual:.0e} th {trial.missed:.0e} def {trial.defect:.0e}")
        if mu > self.end:
            if max(errors, offset, drop) < NEAR * mu and length > 0.3:
                self.mu, self.filter = max(self.end, mu * (FALL if min(length, dual) > 0.7 else 0.3)), []
            return False
        self.lingering += 1
        drop = self.residual / 3 * (self.lingering < LINGER)
        return max(errors, offset, drop) < mu and trial.defect < max(np.sqrt(mu) / 10, 1e-9)

    def linearise(self) -> None:
        """Factorise the Newton system, with as much curvature added as makes its step a minimum."""
        self.divisor = np.where(self.inequality, self.z, 1.0)
        self.stiffness = 1 / (self.s / self.divisor + self.give + SOFTNESS * self.soft)
        self.newton = Newton(self.linear, self.costates, self.z, self.stiffness)
        shift = max(self.shift / 5 if self.shift > self.mu / 10 else 0.0, self.damping, LM * min(self.residual, 30 * self.mu))
        while shift < MOST_SHIFT:
            added = self.newton.factorise(shift * self.metric, self.mu * self.metric)
            self.added = added.max(initial=0.0)
            if self.added <= LOCAL * max(shift, self.mu) or self.added < LOCAL2:
                self.shift = shift
                return
            shift = max(5 * shift, self.shift, self.mu, LEAST_SHIFT) * (1 if shift < self.shift else 2)
        raise Stalled("an equation or its derivative became NaN or infinite")

    def direction(self, defects: Array, missed: Array, extra: Array | float = 0.0) -> Direction:
        centring = (self.mu * self.weights + extra) / self.divisor - self.s
        step = self.newton.step(self.z, defects, missed + centring, self.stiffness)
        dz = self.stiffness * (missed + centring + step.rows)
        return Direction(step, centring - self.s * dz / self.divisor, dz)

    def longest(self, values: Array, steps: Array, margin: float) -> float:
        """The longest share of the steps that leaves the values positive."""
        return float(-margin / np.min(steps / values, where=self.inequality, initial=-margin))

    def moved(self, x: Array, dx: Array) -> Array:
        """An outbreak shrinks by factors. Carried past zero, it would "grow" negative, and the NLP would exploit that."""
        matters = np.abs(x).max(axis=1) >= 0.3 * self.scale
        rate = dx / x
        return np.where(self.positive & matters[:, None] & (rate < UP * 30) & (x > 0), x * np.exp(np.minimum(rate, UP)) * (1 + (rate - UP).clip(0)), x + dx)

    def trial(self, way: Direction, length: float) -> Trial:
        at = self.stages.values(self.moved(self.at.x, length * way.step.x), self.at.y + length * way.step.y)
        return self.judged(at, self.s + length * way.s, self.z + length * way.z)

    def judged(self, at: Values, s: Array, z: Array) -> Trial:
        give, scale = self.give, np.maximum(self.scale, np.abs(at.x).max(axis=1))[:, None]
        defects = np.abs(at.defects / scale) * self.stages.weights[:, None]
        missed = defects.sum() + np.abs(at.rows + s - give * z).max(initial=0.0)
        cost = at.cost - self.mu * self.weights @ np.log(np.where(self.inequality, s, 1.0)) + give @ z**2 / 2
        return Trial(at, s, float(missed), float(cost), float(defects.max()))

    def acceptable(self, here: Trial, trial: Trial) -> bool:
        if not (np.isfinite(trial.missed + trial.cost) and trial.defect <= max(MOST_DEFECT, here.defect)):
            return False
        if trial.missed < 1e-9 + self.mu and trial.cost < here.cost + self.mu:
            return True
        return all(trial.missed < 0.999 * old.missed or trial.cost < old.cost for old in [here, *self.filter])

    def take(self, way: Direction, length: float, trial: Trial, margin: float) -> float:
        dual, bounds = self.longest(self.z, way.z, margin), self.stages.bounds
        z = self.z + dual * way.z
        if CLIPZ and dual < length:
            z = np.where(self.inequality, np.maximum(self.z + length * way.z, self.z / 30), self.z + length * way.z)
        self.at, self.s, self.z, self.warm = trial.at, trial.s, z, True
        self.s[:bounds] = np.maximum(-trial.at.rows[:bounds], self.s[:bounds] / 2)
        if abs(trial.at.cost) > RUNAWAY or np.abs(trial.at.y / self.stages.levers.scale).max() > RUNAWAY:
            raise Stalled("the states or controls grow without limit", runaway=True)
        self.linear = Linear(self.stages, self.at)
        self.costates = self.linear.costates(self.z)
        low, high, _, _ = self.stages.split(self.z)
        slopes = self.linear.slopes(self.costates, self.z)
        residuals = slopes + self.stages.on_levers(-low, high)
        levers = self.stages.levers
        room = np.where(slopes > 0, self.at.y - levers.lower, levers.upper - self.at.y) / levers.scale
        self.residual = np.abs(residuals) @ np.minimum(room, 1.0)
        self.rescale()
        return max(dual, length * CLIPZ)
