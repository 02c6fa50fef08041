"""`covidocp simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from covidocp.model.problem import Problem
from covidocp.output import results
from covidocp.simulation.simulate import simulate

from . import common


@click.command()
@common.takes_problem
@click.option("--control", multiple=True, metavar="NAME=VALUE", help="Hold a control at a value; the others are idle.")
@common.out_option(help="Write trajectory.csv, summary.json and simulation.png into this folder.")
@common.format_option
@common.json_option
def command(problem: Problem, control: tuple[str, ...], out: Path | None, format: str, as_json: bool) -> int:
    """Integrate the model with no control, or with constant ones."""
    levels = {name: common.number(name, text) for name, text in common.assignments("--control", control).items()}
    simulation = simulate(problem, levels)
    summary = results.summary(simulation)
    with common.saving(simulation, out, results.save, results.would_spoil, format=format):
        if not as_json:
            _print(problem, summary, levels)
    if as_json:
        common.print_json(summary)
    return 0 if simulation.ok else 1


def _print(problem: Problem, summary: dict[str, Any], levels: dict[str, float]) -> None:
    held = ", ".join(f"{name} = {level:g}" for name, level in levels.items()) or "no control"
    common.say(f"{summary['problem']}: from 0 to {summary['horizon']:g} with {held}")
    if summary["status"] == "failed":
        common.paragraph(summary["message"])
        return
    common.say()
    rows = [(name, x["start"], x["peak"], f"{x['peak_time']:.4g}", x["end"]) for name, x in summary["states"].items()]
    common.table(rows, header=("state", "start", "peak", "at time", "end"))
    if summary["objective"] is not None:
        common.say(f"\nThe cost is {summary['objective']:.10g}.")
    if summary["breaks"]:
        common.paragraph(f"This breaks {', '.join(summary['breaks'])}.")
    common.sources(problem.citation, summary["assumed"], summary["inferred"])
