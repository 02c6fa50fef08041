"""The fitted problem, and the problem that starts where the data end."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from datetime import datetime, time

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array, Named
from covidocp.data.moments import Moment, spelt
from covidocp.model.calendar import Calendar
from covidocp.model.compiled import Pointwise
from covidocp.model.following import following
from covidocp.model.problem import Horizon, Problem, Scenario, Source, inferred

from .predictions import Predictions


def fitted_problem(problem: Problem, estimates: Mapping[str, float], source: Source, origin: Moment) -> Problem:
    """With the estimates, and with the date of time 0 if the data give one."""
    dated = isinstance(origin, datetime) and origin.time() == time()
    date = origin.date() if isinstance(origin, datetime) and dated else problem.date
    return dataclasses.replace(_with(problem, estimates, source), date=date)


def restart_problem(fitted: Problem, free: Sequence[str], predict: Predictions) -> Problem:
    """Time goes on counting, so whatever the equations do in time stays on its day. The scenarios are left behind."""
    last, end = predict.last, fitted.horizon
    values = restart_values(fitted, free, predict, np.array([[fitted.quantities[name].value for name in free]]))
    carried = {name: float(column[0]) for name, column in values.items() if name in fitted.states or name not in free}
    notes = [
        f"This problem starts from the fitted state at {when(fitted, last)}, and its cost and its integral constraints "
        "count from then. Of a fit's draws, restart-draws.csv belongs to it, and draws.csv does not."
    ]
    if end.value <= last:
        shift = last - fitted.start
        end = Horizon(end.value + shift, end.lower + shift, end.upper + shift, inferred("moved with the start"))
        notes.append(f"The data reach the horizon, so it has moved with the start, to {when(fitted, end.value)}.")
    moved = dataclasses.replace(
        fitted,
        start=last,
        horizon=dataclasses.replace(end, lower=max(end.lower, last)),
        scenarios=Named(),
        notes=(*fitted.notes, *notes),
    )
    return _with(moved, carried, inferred(f"the fitted model at {when(fitted, last)}"))


def restart_values(fitted: Problem, free: Sequence[str], predict: Predictions, draws: Array) -> dict[str, Array]:
    """For each row of `draws`, all that the restarted problem needs: its free parameters and its own last state.

    A parameter such as N = S + I + R means the states at the first start, so it is carried over as a number.
    """
    s, names = fitted.symbols, list(fitted.parameters)
    tied = [
        name for i, name in enumerate(names) if fitted.parameters[name].derived and ca.depends_on(s.formulas[i], s.x)
    ]
    unknowns, p, _ = following(fitted, free)
    (parameters,) = Pointwise([unknowns], [p])(draws)
    states = np.array([predict.last_state(values) for values in draws])
    columns = {name: parameters[:, names.index(name)] for name in (*free, *tied) if name in names}
    return columns | dict(zip(fitted.states, states.T, strict=True))


def when(problem: Problem, t: float) -> str:
    calendar = Calendar.of(problem)
    return f"t = {t:g}" + (f" ({spelt(calendar.instant(t))})" if calendar else "")


def _with(problem: Problem, values: Mapping[str, float], source: Source) -> Problem:
    """As a scenario, so that the values carry their source; the problem keeps its own name and scenarios."""
    changed = dataclasses.replace(problem, scenarios={"": Scenario(values, source=source)}).scenario("")
    return dataclasses.replace(changed, name=problem.name, scenarios=problem.scenarios)
