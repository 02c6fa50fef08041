"""Estimating parameters and initial values from data."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covidocp.base.errors import InputError
from covidocp.base.frozen import Array, Named, readonly
from covidocp.model.compiled import LOCK
from covidocp.model.problem import Problem, Scenario, inferred

from . import diagnostics
from .estimation import Minimum, minimise, restarted
from .observations import Data, Layout, Limit, Observations, read_observations, spelt
from .predictions import Predictions
from .unknowns import Bounds, Unknowns

POOR = 0.9  # an R² below which other starts are tried, since a wave at the wrong time is a local minimum


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. `problem` has the fitted values, and `origin` is the date or number that is its time 0.

    A standard error is infinite where the data do not fix the value, and NaN on a bound. `observe` and `r_squared` are
    by observed expression. `points` counts the times that have data.
    """

    problem: Problem
    converged: bool
    estimates: Mapping[str, float]
    standard_errors: Mapping[str, float]
    correlations: Mapping[str, Mapping[str, float]]
    assumptions: str
    sum_of_squares: float
    r_squared: Mapping[str, float]
    points: int
    origin: datetime | float
    observe: Mapping[str, str]
    warnings: tuple[str, ...]
    _data: Observations
    _model: Array

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.estimates.items())
        return f"<Fit of {self.problem.name}: {values}; sum of squares {self.sum_of_squares:.7g}>"

    def __call__(self, times: ArrayLike) -> dict[str, Array]:
        """The fitted model's value of each observed expression, at any times from 0 on."""
        t = np.asarray(times, dtype=float)
        if not np.all((t >= 0) & (t < np.inf)):
            raise InputError("Times must be finite and not negative.")
        grid, where = np.unique(np.append(t, self._data.times[-1]), return_inverse=True)
        with LOCK:
            predict = Predictions(self.problem, list(self.observe), list(self.estimates), grid)
            values = predict(np.array(list(self.estimates.values())))[0][where[:-1]]
        return {text: column.reshape(t.shape) for text, column in zip(self.observe, values.T, strict=True)}

    def to_frame(self) -> pd.DataFrame:
        """A table of `t`, `date` if the data have dates, and `<expression> data` and `<expression> model` of each."""
        columns: dict[str, object] = {"t": self._data.times, **({"date": self._data.dates} if self._data.dates else {})}
        for text, data, model in zip(self.observe, self._data.values.T, self._model.T, strict=True):
            columns |= {f"{text} data": data, f"{text} model": model}
        return pd.DataFrame(columns)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `fit.json`, `fit.csv`, `fit.png` and the problem file `fitted.toml`."""
        from .results import save

        save(self, folder)


def fit(
    problem: Problem,
    data: Data,
    observe: Mapping[str, str] | Iterable[str],
    free: Iterable[str],
    *,
    start: Limit = None,
    end: Limit = None,
    bounds: Bounds | None = None,
    scale: str = "max",
    time: str | None = None,
    columns: Sequence[str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    repeated: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Bounded least squares for the `free` parameters and initial values, from the problem's own, with idle controls.

    `data` is a DataFrame or the path of a CSV or .xlsx file. `observe` maps an expression in the states to a column, or
    a sum or difference of columns. The rows from `start`, which is time 0, to `end` are used. Each residual is divided
    by its series' maximum (`scale="max"`), by its own datum (`"relative"`) or by nothing (`"none"`). The remaining
    arguments settle what is ambiguous in the data; a refusal names the one that is needed.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"fit takes a Problem, not {problem!r}. Get one from covidocp.load or Model.build.")
    pairs = _pairs(observe)
    names = [name.strip() for name in columns.split(",")] if isinstance(columns, str) else columns
    layout = Layout(time, names, date_order, decimal, repeated, encoding, sheet)
    seen = read_observations(data, list(pairs.values()), layout, start, end, problem.time_unit)
    known = ~np.isnan(seen.values)
    divisors = _divisors(seen.values, scale)
    weights = 1 / divisors / (np.nanmax(np.abs(seen.values) / divisors) or 1.0)
    with LOCK, np.errstate(all="ignore"):
        unknowns = Unknowns(problem, free, bounds or {})
        if known.sum() < len(unknowns.names) or seen.times[-1] == 0:
            raise InputError(
                f"{known.sum()} values, the last at t = {seen.times[-1]:g}, are too few to fit "
                f"{', '.join(unknowns.names)}. Free fewer, or widen --from and --to."
            )
        predict = Predictions(problem, list(pairs), unknowns.names, seen.times)

        def residuals(values: Array) -> tuple[Array, Array]:
            model, slopes = predict(values)
            return ((model - seen.values) * weights)[known], (slopes * weights[..., None])[known]

        box = unknowns.start, unknowns.lower, unknowns.upper
        minimum = minimise(residuals, *box)
        if not (np.isfinite(minimum.residuals).all() and np.isfinite(minimum.jacobian).all()):
            raise InputError(
                f"From the starting values, the model cannot be followed to t = {seen.times[-1]:g}: it blows up, or an "
                "equation or observed expression has no finite value or slope. Start elsewhere with --set."
            )
        model = predict(minimum.values)[0]
        if not minimum.converged or (diagnostics.r_squared(seen.values, model) < POOR).any():
            minimum = restarted(residuals, minimum, *box)
            model = predict(minimum.values)[0]
        return _result(problem, pairs, unknowns, seen, minimum, model, divisors)


def _pairs(observe: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
    if isinstance(observe, Mapping):
        items = [(str(left), str(right)) for left, right in observe.items()]
    else:
        items = [str(text).partition("=")[::2] for text in ([observe] if isinstance(observe, str) else observe or ())]
    pairs = {left.strip(): right.strip() for left, right in items}
    if not pairs or not all(left and right for left, right in pairs.items()):
        raise InputError('Pair each expression with its columns, as in --observe "I=confirmed - recovered".')
    if len(pairs) < len(items):
        raise InputError("An expression is observed twice. Give each once; to add columns, write I=first + second.")
    return pairs


def _divisors(data: Array, scale: str) -> Array:
    if scale not in ("max", "relative", "none"):
        raise InputError(f"--scale takes 'max' or 'relative' or 'none', not {scale!r}.")
    size = np.where(np.abs(data) > 0, np.abs(data), np.nan)  # a zero takes the least size in its series
    size[:, np.isnan(size).all(axis=0)] = 1.0
    choices = {"max": np.nanmax(size, axis=0), "relative": np.fmax(size, np.nanmin(size, axis=0)), "none": 1.0}
    return np.ones_like(data) * choices[scale]


def _result(
    problem: Problem,
    pairs: dict[str, str],
    unknowns: Unknowns,
    seen: Observations,
    minimum: Minimum,
    model: Array,
    divisors: Array,
) -> Fit:
    def named(values: Array) -> Named[float]:
        return Named(zip(unknowns.names, values.tolist(), strict=True))

    errors, correlations = diagnostics.uncertainty(minimum)
    held = (minimum.values == unknowns.lower) | (minimum.values == unknowns.upper)
    source = inferred(f"least squares on {', '.join(pairs.values())}, with time 0 at {spelt(seen.origin)}")
    # As a scenario, so that the values carry their source; the problem keeps its own name and scenarios.
    fitted = dataclasses.replace(problem, scenarios={"": Scenario(named(minimum.values), source=source)}).scenario("")
    fitted = dataclasses.replace(fitted, name=problem.name, scenarios=problem.scenarios)
    r_squared = Named(zip(pairs, diagnostics.r_squared(seen.values, model).tolist(), strict=True))
    warnings = [*seen.warnings, *diagnostics.doubts(unknowns.names, minimum, held, errors, correlations)]
    warnings += [
        f"{name} becomes {quantity.value:g} with these estimates. Keep it from being negative with --bounds."
        for name, quantity in fitted.quantities.items()
        if quantity.derived and quantity.value < 0 <= problem.quantities[name].value
    ]
    warnings += [
        f"The model follows {text} poorly (R² = {value:.3g}). Check the pairing and its units, free other values, or "
        "start elsewhere with --set."
        for text, value in r_squared.items()
        if value < 0.5
    ]
    return Fit(
        problem=fitted,
        converged=minimum.converged,
        estimates=named(minimum.values),
        standard_errors=named(np.where(held, np.nan, errors)),
        correlations=Named(zip(unknowns.names, map(named, correlations), strict=True)),
        assumptions=diagnostics.assumptions(seen.values, model, divisors),
        sum_of_squares=float(np.nansum(((model - seen.values) / divisors) ** 2)),
        r_squared=r_squared,
        points=len(seen.times),
        origin=seen.origin,
        observe=Named(pairs),
        warnings=tuple(warnings),
        _data=seen,
        _model=readonly(model),
    )
