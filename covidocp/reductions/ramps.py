"""A control that may change only so fast is a state, and its change is the control."""

from __future__ import annotations

import math
from collections.abc import Iterator

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.method import ControlLaw
from covidocp.model.problem import Control, Problem
from covidocp.model.solution import Solution, Switch

from .draft import Draft, Lever
from .reduction import Laws, Reduction

SAMPLES = 200  # of a guess, from which its slope is taken


def ramped(problem: Problem) -> list[str]:
    return [name for name, control in problem.controls.items() if control.rate is not None and not control.off]


class Ramps(Reduction):
    def change(self, draft: Draft) -> None:
        for name in ramped(self.problem):
            lever = draft.controls.pop(name)
            value = (_in_steps if lever.control.stepwise else _continuous)(draft, name, lever)
            draft.substitute(lever.symbol, value)
            import os

            if os.environ.get("K"):
                value = draft.states[f"the level of {name}"].symbol
            if math.isfinite(lever.control.lower):
                draft.constrain(f"the min of {name}", "path", value, ">=", lever.lower)
            if math.isfinite(lever.control.upper):
                draft.constrain(f"the max of {name}", "path", value, "<=", lever.upper)

    def forth(self, guess: Laws) -> Laws:
        laws = dict(guess)
        for name in ramped(self.problem) if guess else ():
            control = self.problem.controls[name]
            first, laws[f"the change in {name}"] = _followed(
                control, laws.pop(name, control.idle), self.problem.horizon.value
            )
            if control.initial is None:
                span = control.upper - control.lower
                laws[f"{name} to begin with"] = (first - control.lower) / span if 0 < span < math.inf else first
        return laws

    def switches(self, inner: Solution) -> Iterator[Switch]:
        yield from super().switches(inner)
        for name in ramped(self.problem):
            for bound in ("min", "max"):
                ends = [
                    time
                    for span in inner.active.get(f"the {bound} of {name}", ())
                    if span[1] > span[0]
                    for time in span
                ]
                yield from (Switch(name, bound, time) for time in ends if 0 < time < inner.horizon)


def _continuous(draft: Draft, name: str, lever: Lever) -> ca.SX:
    assert lever.control.rate is not None
    slope = draft.control(f"the change in {name}", Control(-lever.control.rate, lever.control.rate))
    return draft.state(f"the level of {name}", _initial(draft, name, lever), slope)


def _in_steps(draft: Draft, name: str, lever: Lever) -> ca.SX:
    """Within each piece a state moves evenly from the last value to the new one, which is where it is heading."""
    control, t = lever.control, draft.t
    assert control.rate is not None
    times = np.concatenate([[0.0], control.change_times(0.0, draft.horizon.upper), [draft.horizon.upper]])
    if control.every is not None:
        end, width = control.every * (ca.fmin(ca.floor(t / control.every), len(times) - 2) + 1), control.every
    else:
        passed = ca.DM(times[1:-1]) <= t
        end, width = (ends[0] + ca.dot(ca.SX(np.diff(ends)), passed) for ends in (times[1:], np.diff(times)))
    # With no value to count from, the first piece has no increment: its value is a decision.
    changes = times[1 + (control.initial is None) : -1]
    step = draft.control(f"the change in {name}", Control(-control.rate, control.rate, changes=tuple(changes.tolist())))
    slope = step / width * (1 if control.initial is not None else times[1] <= t if len(times) > 2 else 0)
    return draft.state(f"the level of {name}", _initial(draft, name, lever), slope) + slope * (end - t)


def _initial(draft: Draft, name: str, lever: Lever) -> float | ca.SX:
    control = lever.control
    if control.initial is not None:
        return control.initial
    if 0 < control.upper - control.lower < math.inf:
        return lever.lower + (lever.upper - lever.lower) * draft.decision(f"{name} to begin with", 0.0, 1.0, 0.5)
    return draft.decision(f"{name} to begin with", control.lower, control.upper, control.idle)


def _followed(control: Control, law: ControlLaw, horizon: float) -> tuple[float, ControlLaw]:
    """The first value, and the changes with which the control follows `law` as closely as its rate allows."""
    assert control.rate is not None
    times = np.linspace(0.0, horizon, SAMPLES + 1)
    if control.stepwise:
        times = np.concatenate([[0.0], control.change_times(0.0, horizon), [horizon]])
    middles, units = (times[1:] + times[:-1]) / 2, np.ones(len(times) - 1) if control.stepwise else np.diff(times)
    wanted = np.clip(
        [np.ravel(law(np.array([t])) if callable(law) else law)[0] for t in middles], control.lower, control.upper
    )
    first = value = wanted[0] if control.initial is None else control.initial
    changes = np.empty(len(wanted))
    for k, unit in enumerate(units):
        changes[k] = np.clip((wanted[k] - value) / unit, -control.rate, control.rate)
        value += changes[k] * unit

    def change(t: Array) -> Array:
        return changes[np.searchsorted(times[1:-1], t, side="right")]

    return float(first), change
