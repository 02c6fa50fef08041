"""`covidocp compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from covidocp.model.problem import Problem
from covidocp.output import words
from covidocp.strategies import figures as strategies_figures
from covidocp.strategies.compare import compare

from . import common

HEADINGS = {
    "burden": "burden",
    "control_cost": "control cost",
    "infections_averted": "averted",
    "burden_averted": "averted",
    "peak_prevalence": "peak",
    "acer": "ACER",
    "icer": "ICER",
}


@click.command()
@common.takes_problem
@click.option("--controls", multiple=True, metavar="NAME,NAME", help="Combine only these controls.")
@click.option("--strategy", multiple=True, metavar="NAME+NAME", help="Solve only these combinations; repeat it.")
@common.method_option
@common.tol_option
@common.time_limit_option
@common.out_option(help="Write strategies.csv, and figures of the curves and the frontier, into this folder.")
@common.format_option
@common.json_option
def command(
    problem: Problem,
    controls: tuple[str, ...],
    strategy: tuple[str, ...],
    out: Path | None,
    format: str,
    as_json: bool,
    **settings: Any,
) -> int:
    """Rank every combination of the controls."""
    with common.progress("Strategies") as advance:
        chosen = common.names(controls) if controls else None
        comparison = compare(problem, strategy or None, controls=chosen, progress=advance, **settings)
    rows = comparison.to_frame().to_dict("records")
    assumed, inferred = (words.with_source(problem, kind) for kind in ("assumed", "inferred"))
    with common.saving(comparison, out, strategies_figures.save, strategies_figures.would_spoil, format=format):
        if not as_json:
            _print(problem, rows)
            common.sources(problem.citation, assumed, inferred)
    if as_json:
        common.print_json(
            {
                "problem": problem.name,
                "effect": comparison.effect,
                "strategies": rows,
                "assumed": assumed,
                "inferred": inferred,
            }
        )
    return 0 if comparison.settled else 1


def _print(problem: Problem, rows: list[dict[str, Any]]) -> None:
    columns = list(rows[0])
    decisions = columns[columns.index("error") + 1 : columns.index("burden")]  # and a free horizon
    headings = {key: key for key in ("strategy", "objective", *decisions)} | HEADINGS
    keys = [key for key in headings if key in columns]
    common.table(
        [[*(_cell(key, row[key]) for key in keys), row["dominance"] or row["status"]] for row in rows],
        header=[*(headings[key] for key in keys), "verdict"],
    )
    unit = "infection" if problem.epidemic else "unit of burden"
    common.say()
    common.paragraph(
        f"Ranked by objective. ACER is the control cost per {unit} averted, against doing nothing; ICER is the "
        "same against the next cheaper strategy on the frontier."
    )
    for row in rows:
        if row["message"]:
            common.paragraph(f"{row['strategy']} is {row['status']}: {row['message']}", rest="  ")


def _cell(key: str, value: Any) -> Any:
    if isinstance(value, str) or value != value:
        return value
    return f"{value:.9g}" if key == "objective" else f"{value:.4g}"
