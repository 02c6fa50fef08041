"""`covidocp analyze`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from covidocp.analysis.analyze import Analysis, analyze
from covidocp.analysis.results import MOST_PARAMETERS, PARAMETER_HEADER, parameter_rows, summary
from covidocp.model.problem import Problem

from . import common
from .grids import grid, print_correlations, sample_options

if TYPE_CHECKING:
    import pandas as pd

STABILITY = {True: "stable", False: "unstable", None: "undecided"}
MOST_ROWS = 25


@click.command()
@common.takes_problem
@click.option(
    "--vary", multiple=True, metavar="NAME=LOW:HIGH:COUNT", help="R0 along a parameter; give it twice for contours."
)
@sample_options
@common.out_option(help="Write analysis.json, and the tables and figures, into this folder.")
@common.format_option
@common.json_option
def command(
    problem: Problem, vary: tuple[str, ...], out: Path | None, format: str, as_json: bool, **sample: Any
) -> int:
    """Find R0, its sensitivities and the equilibria."""
    analysis = analyze(problem, **sample)
    r0 = analysis.r0_over(grid(vary)) if vary else None
    result = summary(analysis, r0)
    if out:
        analysis.save(out, r0, format)
    if as_json:
        common.print_json(result)
    else:
        common.say(f"{problem.name}: R0 = {analysis.r0:.10g}" + (", without control" if problem.controls else ""))
        _parameters(analysis)
        _equilibria(analysis)
        _leaks(analysis)
        if r0 is not None:
            _varied(r0, saved=bool(out))
        if analysis.correlations:
            print_correlations(analysis.correlations, "R0", sample["count"])
        common.sources(problem.citation, result["assumed"], result["inferred"])
    for warning in analysis.warnings:
        common.warn(f"Warning: {warning}")
    if out:
        common.warn(f"Results are in {out}.")
    return 0


def _parameters(analysis: Analysis) -> None:
    rows = parameter_rows(analysis)
    if rows:
        common.say()
        common.table(rows[:MOST_PARAMETERS], header=PARAMETER_HEADER)
    if len(rows) > MOST_PARAMETERS:
        common.say(f"And {len(rows) - MOST_PARAMETERS} with smaller indices, which --json gives.")
    moving = {name for name, *_ in rows}
    if idle := [name for name in analysis.sensitivity if name not in moving]:
        common.paragraph(", ".join(idle), first="Index 0: ", rest="  ")


def _equilibria(analysis: Analysis) -> None:
    found = analysis.equilibria
    common.say()
    if found:
        rows: list[list[object]] = [
            [name, *(e.state[name] if name in e.state else _counter(e.growing[name]) for e in found)]
            for name in analysis.problem.states
        ]
        rows.append(["stability", *(STABILITY[e.stable] + (", not isolated" if e.neutral else "") for e in found)])
        common.table(rows, header=("equilibrium", *(e.kind for e in found)))
        common.say()
    for e in found:
        values = [
            f"{value.real:.4g}" + (f"±{value.imag:.4g}i" if value.imag else "")
            for value in e.eigenvalues
            if value.imag >= 0
        ]
        more = [f"and {len(values) - 12} more"] if len(values) > 12 else []
        zeros = [f"and {e.neutral} at 0 along the other equilibria"] if e.neutral else []
        common.paragraph(", ".join(values[:12] + more + zeros), first=f"Eigenvalues, {e.kind}: ", rest="  ")
    for kind in ("disease-free", "endemic"):
        if all(e.kind != kind for e in found):
            common.say(f"{kind.capitalize()} equilibrium: none found.")


def _counter(rate: float) -> str:
    return f"changes at {rate:.6g}" if rate else "any"


def _leaks(analysis: Analysis) -> None:
    common.say()
    if not analysis.leaks:
        common.say("The equations keep the states non-negative at every point tried.")
    for leak in analysis.leaks:
        common.say(f"The equation for {leak.state} lets it turn negative.")


def _varied(r0: pd.Series, saved: bool) -> None:
    common.say()
    if len(r0) <= MOST_ROWS:
        common.table(r0.reset_index(allow_duplicates=True).to_numpy().tolist(), header=(*r0.index.names, "R0"))
        return
    known = r0.dropna()
    sentences = [f"R0 is defined at {len(known)} of {len(r0)} values of {' and '.join(r0.index.names)}."]
    if len(known):
        sentences.append(f"It runs from {known.min():.6g} to {known.max():.6g}, and is below 1 at {(known < 1).sum()}.")
    common.paragraph(" ".join(sentences) + ("" if saved else " Give --out for the table and its figure."))
