"""`covidocp fit`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click

from covidocp.base.errors import InputError
from covidocp.fitting import results as fit_results
from covidocp.fitting.fit import Fit, fit
from covidocp.fitting.observations import spelt
from covidocp.model.problem import Problem

from . import common


@click.command()
@common.takes_problem
@click.argument("data")
@click.option(
    "--observe",
    multiple=True,
    required=True,
    metavar="EXPRESSION=COLUMNS",
    help="Pair an expression in the states with a column, or a sum or difference of columns.",
)
@click.option("--free", multiple=True, required=True, metavar="NAME,NAME", help="The values to estimate.")
@click.option("--from", "start", metavar="DATE", help="Time 0, and the first row used; by default the earliest.")
@click.option("--to", "end", metavar="DATE", help="The last row used.")
@click.option("--bounds", multiple=True, metavar="NAME=LOW:HIGH", help="Bound an estimate; by default it keeps >= 0.")
@click.option("--scale", default="max", metavar="max|relative|none", help="What divides a residual; by default max.")
@click.option("--time", metavar="COLUMN", help="The column of dates or times, if it is not found.")
@click.option("--columns", metavar="NAME,NAME", help="The names of all columns, for a file without a header.")
@click.option("--date-order", metavar="dmy|mdy|ymd", help="How to read a date such as 01/02/2020.")
@click.option("--decimal", metavar=".|,", help="The decimal mark, for a number such as 1.234.")
@click.option("--repeated", metavar="sum|mean|first|last", help="How to combine rows with the same time.")
@click.option("--encoding", metavar="NAME", help="The file's code page, if it is not Unicode or Western.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@common.out_option(help="Write fit.json, fit.csv, fit.png and the problem file fitted.toml into this folder.")
@common.json_option
def command(
    problem: Problem, free: tuple[str, ...], bounds: tuple[str, ...], out: Path | None, as_json: bool, **settings: Any
) -> int:
    """Estimate parameters from data.

    DATA is a CSV or .xlsx file. The search starts from the problem's values, which --set changes.
    """
    limits = {name: _bounds(name, text) for name, text in common.assignments("--bounds", bounds).items()}
    result = fit(problem, free=common.names(free), bounds=limits, **settings)
    saved = out is not None and not fit_results.would_spoil(result, out)
    if out and saved:
        result.save(out)
    if as_json:
        common.print_json(fit_results.summary(result))
    else:
        _show(problem, result)
    for warning in result.warnings:
        common.warn(f"Warning: {warning}")
    if out:
        common.warn(f"Results are in {out}." if saved else f"The earlier fit in {out} is kept, and this one not saved.")
    return 0 if result.converged else 1


def _bounds(name: str, text: str) -> tuple[float | None, float | None]:
    def side(part: str) -> float | None:
        if part.lstrip("+-") == "inf":
            return -math.inf if part.startswith("-") else math.inf
        return common.number(f"A bound of {name}", part) if part else None

    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 2:
        raise InputError(f"--bounds {name}= takes LOW:HIGH, either of which may be left out, not '{text}'.")
    return side(parts[0]), side(parts[1])


def _show(problem: Problem, result: Fit) -> None:
    state = "" if result.converged else ", not converged"
    common.say(
        f"{problem.name}: sum of squares {result.sum_of_squares:.7g} on {result.points} points, "
        f"with time 0 at {spelt(result.origin)}{state}\n"
    )
    rows = [
        (name, value, f"{error:.3g}" if error == error else None, problem.quantities[name].value)
        for (name, value), error in zip(result.estimates.items(), result.standard_errors.values(), strict=True)
    ]
    common.table(rows, header=("name", "estimate", "standard error", "start"))
    common.say()
    common.table(
        [(text, data, result.r_squared[text]) for text, data in result.observe.items()], ("model", "data", "R²")
    )
    common.say()
    common.paragraph(result.assumptions)
    common.sources(result.problem.citation, fit_results.summary(result)["assumed"], ())
