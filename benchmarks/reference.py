"""What a policy costs, by SciPy alone. Neither covidocp's parser nor its integrators have a part in it."""

from __future__ import annotations

import contextlib
import json
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.integrate import ODEintWarning, odeint

SCALAR = {name: getattr(math, name) for name in ("exp", "sin", "cos", "tanh", "floor", "pi")}
SCALAR["if_else"] = lambda condition, a, b: a if condition else b
VECTOR = {name: getattr(np, name) for name in ("exp", "sin", "cos", "tanh", "floor", "pi")}
VECTOR |= {"if_else": np.where, "max": np.maximum, "min": np.minimum}
SAMPLES = 2000  # over the horizon, besides eight in each piece: where path constraints are looked at

# The start and end of a span of time, and the controls there as a function of time, or of an array of times.
Piece = tuple[float, float, Callable]


@dataclass(frozen=True)
class Limit:
    """left <= bound: at all times, at the end, or for the integral of `left`."""

    kind: str
    left: str
    bound: float


@dataclass
class Statement:
    """A problem whose expressions read the same in a problem file and in Python. Controls lie between 0 and a max."""

    horizon: float
    free: tuple[float, float] | None = None
    states: dict[str, float] = field(default_factory=dict)
    controls: dict[str, float] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)  # each uses only those before it
    dynamics: dict[str, str] = field(default_factory=dict)
    running: str = "0"
    terminal: str = "0"
    limits: list[Limit] = field(default_factory=list)
    events: list[float] = field(default_factory=list)  # where the integrator must stop, lest it step over something

    def toml(self, name: str) -> str:
        horizon = f"{{ min = {self.free[0]}, max = {self.free[1]} }}" if self.free else self.horizon
        constraints: dict[str, list[str]] = {}
        for limit in self.limits:
            constraints.setdefault(limit.kind, []).append(f"{limit.left} <= {limit.bound}")
        costs = {"running": self.running, "terminal": self.terminal}
        tables = {
            "states": self.states,
            "definitions": self.definitions,
            "dynamics": self.dynamics,
            "objective": {key: cost for key, cost in costs.items() if cost != "0"},
            "constraints": constraints,
        }
        lines = [f'name = "{name}"', f"horizon = {horizon}", "[controls]"]
        lines += [f"{control} = {{ min = 0, max = {most} }}" for control, most in self.controls.items()]
        for table, entries in tables.items():
            if entries:
                lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in entries.items())]
        return "\n".join(lines) + "\n"

    def function(self, expressions: Sequence[str], names: dict) -> Callable:
        """(t, states, controls, tf) -> the expressions' values. The text is the generator's own, never a user's."""
        body = [f"{', '.join(self.states)}, = x_", f"{', '.join(self.controls)}, = u_"]
        body += [f"{name} = {text}" for name, text in self.definitions.items()]
        body.append(f"return [{', '.join(expressions)}]")
        scope = dict(names)
        exec("def f(t, x_, u_, tf):\n    " + "\n    ".join(body).replace("^", "**"), scope)
        return scope["f"]


@dataclass(frozen=True)
class Outcome:
    """The cost, and how high the left side of each limit gets. NaN where the integrator gave up."""

    cost: float
    reached: list[float]

    def excess(self, statement: Statement) -> float:
        """The largest violation of a limit, relative to its bound. Negative if all are slack."""
        pairs = zip(self.reached, statement.limits, strict=True)
        return float(np.max([(value - limit.bound) / abs(limit.bound) for value, limit in pairs], initial=-math.inf))


def constant(values: Sequence[float], horizon: float) -> list[Piece]:
    return [(0.0, horizon, lambda t: values)]


def outcome(statement: Statement, policy: Sequence[Piece], rtol: float = 1e-12) -> Outcome:
    n, tf = len(statement.states), policy[-1][1]
    integrands = [limit.left if limit.kind == "integral" else "0" for limit in statement.limits]
    rates = statement.function([*statement.dynamics.values(), statement.running, *integrands], SCALAR)
    sides = statement.function([statement.terminal, *(limit.left for limit in statement.limits)], VECTOR)
    y = np.array([*statement.states.values(), 0.0, *(0.0 for _ in integrands)])
    # Infections are followed to full accuracy however few they become, since they may grow again.
    atol = np.where(np.arange(len(y)) < n, 1e-30 * y.max(), 1e-8 * rtol)
    highest = np.full(len(integrands), -math.inf)
    for start, end, controls in policy:
        for a, b in pairwise([start, *sorted(t for t in statement.events if start < t < end), end]):
            if b - a < 1e-13 * tf:
                continue
            # Equations that jump at an end are read from inside.
            first, last = a + min(1e-11 * tf, (b - a) / 2), b - min(1e-11 * tf, (b - a) / 2)

            def slope(t, y, first=first, last=last, controls=controls):
                t = min(max(t, first), last)
                return rates(t, y.tolist()[:n], controls(t), tf)

            t = np.linspace(a, b, 9 + int(SAMPLES * (b - a) / tf))
            if (course := _integrated(slope, y, t, rtol, atol + 1e-3 * rtol * (y == 0))) is None:
                return Outcome(math.nan, [math.nan] * len(integrands))
            y, t = course[-1], np.clip(t, first, last)
            terminal, *lefts = np.broadcast_arrays(t, *sides(t, course.T[:n], controls(t), tf))[1:]
            highest = np.maximum(highest, [left.max() for left in lefts])
    reached = [
        {"path": highest[i], "terminal": lefts[i][-1], "integral": y[n + 1 + i]}[limit.kind]
        for i, limit in enumerate(statement.limits)
    ]
    return Outcome(float(y[n] + terminal[-1]), [float(value) for value in reached])


def _integrated(slope: Callable, y: np.ndarray, t: np.ndarray, rtol: float, atol: np.ndarray) -> np.ndarray | None:
    """If LSODA gives up, it is asked for fewer digits of the states that are next to nothing."""
    for floor in (0.0, 1e-8 * rtol * y.max()):
        with warnings.catch_warnings(), contextlib.suppress(ODEintWarning, OverflowError):
            warnings.simplefilter("error", ODEintWarning)
            return odeint(slope, y, t, tfirst=True, rtol=rtol, atol=atol + floor, tcrit=t[-1:], mxstep=20_000)
    return None
