"""`covidocp solve`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click

from covidocp.base.errors import InputError
from covidocp.model.expression import of_time
from covidocp.model.method import ControlLaw
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status
from covidocp.output import results, words
from covidocp.solver.solve import solve

from . import common


@click.command()
@common.takes_problem
@common.method_option
@common.tol_option
@common.time_limit_option
@click.option(
    "--guess",
    multiple=True,
    metavar="NAME=VALUE",
    help="Start a control at this number or formula in t, to look for another optimum.",
)
@common.out_option(help="Write trajectory.csv, summary.json and solution.png into this folder.")
@common.format_option
@common.json_option
@common.verbose_option
def command(
    problem: Problem, guess: tuple[str, ...], out: Path | None, format: str, as_json: bool, **settings: Any
) -> int:
    """Find the optimal controls."""
    laws = {name: _law(name, text) for name, text in common.assignments("--guess", guess).items()}
    solution = solve(problem, guess=laws or None, **settings)
    summary = results.summary(solution)
    with common.saving(solution, out, results.save, results.would_spoil, format=format):
        if not as_json:
            _print(solution, summary)
    if as_json:
        common.print_json(summary)
    return 0 if solution.status == Status.OPTIMAL else 1


def _law(name: str, text: str) -> ControlLaw:
    try:
        return of_time(text)
    except InputError as error:
        raise InputError(f"--guess {name} takes a number or a formula in t. {error}") from None


def _print(solution: Solution, summary: dict[str, Any]) -> None:
    problem = solution.problem
    common.say(f"{problem.name}: {solution.status}, by {solution.method} in {solution.seconds:.2f} s")
    if solution.status != Status.OPTIMAL:
        common.paragraph(solution.message)
    if not summary["policy"]:
        return
    common.say()
    common.table(_costs(solution, summary), indent="  ")

    common.say("\nPolicy" if solution.status == Status.OPTIMAL else "\nPolicy (not shown to be optimal)")
    for sentence in summary["policy"].values():
        common.paragraph(sentence + ".", first="  ", rest="    ")
    if sentences := words.constraints(solution):
        common.say("\nConstraints")
        for sentence in sentences:
            common.paragraph(sentence + ".", first="  ", rest="    ")
        if any("shadow price" in sentence for sentence in sentences):
            common.say("  A shadow price is the change in cost per unit added to the right side.")
    common.sources(problem.citation, summary["assumed"], summary["inferred"])
    common.notes(problem.notes)


def _costs(solution: Solution, summary: dict[str, Any]) -> list[tuple[str, str]]:
    cost, idle = solution.objective, summary["uncontrolled"]
    rows = [("cost with control", f"{cost:.10g}")]
    if idle is None or not math.isfinite(idle):
        rows.append(("cost without", "none: the model cannot be integrated with the controls idle"))
    elif summary["uncontrolled_breaks"]:
        rows.append(("cost without", f"{idle:.10g}, but that breaks {', '.join(summary['uncontrolled_breaks'])}"))
    else:
        saved = f", so control saves {100 * (1 - cost / idle):.3g}%" if 0 <= cost < (1 - 1e-6) * idle else ""
        rows.append(("cost without", f"{idle:.10g}{saved}"))
    rows.append(("relative error", f"{solution.error:.1e} (estimated)"))
    if solution.problem.horizon.free:
        rows.append(("best horizon", f"{solution.horizon:.8g}"))
    return rows
