"""`covidocp show`."""

from __future__ import annotations

import dataclasses
import io
import sys
from collections.abc import Mapping
from typing import Any

import click

from covidocp.model.problem import Problem, Quantity, Scenario, Source
from covidocp.model.text import Printer

from . import common


@click.command()
@common.takes_problem
@click.option("--toml", "as_toml", is_flag=True, help="Print it as a problem file to start from.")
@common.json_option
def command(problem: Problem, as_toml: bool, as_json: bool) -> None:
    """Print a problem's equations, values and sources."""
    if as_toml:
        from covidocp.language.export import to_toml

        if as_json:
            common.print_json({"toml": to_toml(problem)})
            return
        if isinstance(sys.stdout, io.TextIOWrapper):  # TOML is UTF-8, whatever the terminal's encoding
            sys.stdout.reconfigure(encoding="utf-8")
        print(to_toml(problem).rstrip("\n"))
    elif as_json:
        common.print_json(_describe(problem))
    else:
        _print(problem, _describe(problem))


def _describe(problem: Problem) -> dict[str, Any]:
    s, show = problem.symbols, Printer.of(problem)
    formulas = dict(zip(problem.quantities, s.formulas.elements(), strict=True))

    def values(group: Mapping[str, Quantity]) -> dict[str, Any]:
        return {
            name: {
                "value": q.value,
                "formula": show(formulas[name]) if q.derived else None,
                "meaning": q.meaning,
                "source": _source(q.source),
            }
            for name, q in group.items()
        }

    horizon = problem.horizon
    costs = {"running": s.running, "terminal": s.terminal}
    return {
        "name": problem.name,
        "title": problem.title,
        "citation": problem.citation,
        "time_unit": problem.time_unit,
        "horizon": {
            "value": horizon.value,
            "min": horizon.lower,
            "max": horizon.upper,
            "source": _source(horizon.source),
        },
        "states": values(problem.states),
        "controls": {
            name: {"min": c.lower, "max": c.upper, "off": c.off, "meaning": c.meaning, "source": _source(c.source)}
            for name, c in problem.controls.items()
        },
        "parameters": values(problem.parameters),
        "definitions": {name: show.definition(name) for name in problem.definitions},
        "dynamics": {name: show(slope) for name, slope in zip(problem.states, s.dynamics.elements(), strict=True)},
        "objective": {key: show(cost) for key, cost in costs.items() if not cost.is_zero()},
        "constraints": [
            {"name": c.name, "kind": c.kind, "relation": f"{show(s.left[i])} {c.relation} {show(s.right[i])}"}
            for i, c in enumerate(problem.constraints)
        ],
        "infected": problem.epidemic.infected if problem.epidemic else [],
        "scenarios": {
            name: {"set": one.set, "off": one.off, "horizon": one.horizon, "meaning": one.meaning}
            for name, one in problem.scenarios.items()
        },
        "notes": problem.notes,
    }


def _source(source: Source | None) -> dict[str, str] | None:
    return None if source is None else dataclasses.asdict(source)


def _credit(source: Source | None) -> str:
    return "" if source is None else f"{source.kind}: {source.note}".removesuffix(": ")


def _changes(scenario: Scenario) -> str:
    changes = [f"{name} = {value:.10g}" for name, value in scenario.set.items()]
    changes += [f"{name} off" for name in scenario.off]
    return ", ".join(changes + ([] if scenario.horizon is None else [f"horizon {scenario.horizon:g}"]))


def _print(problem: Problem, texts: dict[str, Any]) -> None:
    def equation(left: str, right: str) -> None:
        common.paragraph(right, first=f"  {left}", rest=" " * min(len(left) + 2, 20))

    common.say(f"{problem.name}: {problem.title}".removesuffix(": "))
    if problem.citation:
        common.paragraph(problem.citation)
    common.say("\nDynamics")
    for name, text in texts["dynamics"].items():
        equation(f"{name}' = ", text)
    for name, text in texts["definitions"].items():
        equation(f"{name} = ", text)
    if texts["objective"]:
        common.say("\nMinimise")
        for key, text in texts["objective"].items():
            equation("the integral of " if key == "running" else "the final value of ", text)
    if problem.constraints:
        common.say("\nSubject to")
        for constraint in texts["constraints"]:
            lead = {"path": "at all times, ", "terminal": "at the end, ", "integral": "the integral of "}
            equation(lead[constraint["kind"]], constraint["relation"])

    horizon = problem.horizon
    span = f"free, from {horizon.lower:g} to {horizon.upper:g}" if horizon.free else f"{horizon.value:.10g}"
    unit = f", with time in units of one {problem.time_unit.removesuffix('s')}" if len(problem.time_unit) > 2 else ""
    common.say()
    common.paragraph(
        f"Horizon: {span}{unit or ' ' + problem.time_unit} ({_credit(horizon.source)})".removesuffix(" ()"), rest="  "
    )

    for key, header in (("states", ("state", "at 0")), ("parameters", ("parameter", "value"))):
        rows = []
        for name, quantity in getattr(problem, key).items():
            formula = texts[key][name]["formula"]
            value = f"{quantity.value:.10g}" + (f" = {formula}" if formula else "")
            rows.append((name, value, quantity.meaning, _credit(quantity.source)))
        _section((*header, "meaning", "source"), rows)
    _section(
        ("control", "range", "meaning", "source"),
        [
            (name, "off" if c.off else f"{c.lower:g} to {c.upper:g}", c.meaning, _credit(c.source))
            for name, c in problem.controls.items()
        ],
    )
    _section(("scenario", "meaning", "changes"), [(n, s.meaning, _changes(s)) for n, s in problem.scenarios.items()])
    common.notes(problem.notes)


def _section(header: tuple[str, ...], rows: list[Any]) -> None:
    """A table without its empty columns, or nothing."""
    if rows:
        used = [j for j in range(len(header)) if any(row[j] for row in rows)]
        common.say()
        common.table([[row[j] for j in used] for row in rows], header=[header[j] for j in used])
