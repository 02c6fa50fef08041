"""Writing a problem as a problem file."""

from __future__ import annotations

import datetime
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca

from covidocp.base.errors import InputError
from covidocp.model.compiled import LOCK
from covidocp.model.expression import Parser
from covidocp.model.problem import Constraint, Problem, Scenario, Source
from covidocp.model.text import Printer, number
from covidocp.model.tokens import folded, tokenize

from .document import at, parse_document
from .file import build_problem


def to_toml(problem: Problem) -> str:
    """The text of a problem file that reads back as `problem`, with its present values."""
    if not isinstance(problem, Problem):
        raise InputError(f"to_toml takes a Problem, not {problem!r}. Get one from covidocp.load or Model.build.")
    with LOCK:
        blocks = [_lines(_settings(problem))]
        blocks += [f"[{heading}]\n{_lines(entries)}" for heading, entries in _tables(problem).items() if entries]
    blocks += [f"[scenarios.{_key(name)}]\n{_lines(_scenario(one))}" for name, one in problem.scenarios.items()]
    declared: dict[str, Any] = {**problem.quantities, **problem.controls}
    remarks = {
        "meanings": _given({name: one.meaning for name, one in declared.items()}),
        "sources": _given({name: _source(one.source) for name, one in ({"tf": problem.horizon} | declared).items()}),
    }
    blocks += [f"[{heading}]\n{_lines(entries)}" for heading, entries in remarks.items() if entries]
    text = "\n".join(blocks)
    # Python can say more than a file can, and it is better to learn that now than when the file is needed.
    with at(f"{problem.name} cannot be written as a problem file"):
        build_problem(parse_document(text), problem.name)
    return text


def _settings(problem: Problem) -> dict[str, Any]:
    end = problem.horizon
    horizon = {"min": end.lower, "max": end.upper, "guess": end.value} if end.free else end.value
    rest = {"title": problem.title, "citation": problem.citation, "notes": problem.notes}
    clock = {"time_unit": problem.time_unit, "date": problem.date, "start": problem.start}
    return {"name": problem.name, **_given(rest | clock), "horizon": horizon}


def _tables(problem: Problem) -> dict[str, dict[str, Any]]:
    s, printer = problem.symbols, Printer.of(problem)

    def value(expression: ca.SX) -> float | str:
        return float(expression) if expression.is_constant() else printer.text(expression)

    def texts(names: Iterable[str], column: ca.SX) -> dict[str, str]:
        return {name: printer.text(entry) for name, entry in zip(names, column.elements(), strict=True)}

    values = {
        name: value(formula) if quantity.derived else quantity.value
        for (name, quantity), formula in zip(problem.quantities.items(), s.formulas.elements(), strict=True)
    }
    controls = {}
    for i, (name, control) in enumerate(problem.controls.items()):
        bounds = {"min": value(s.lower[i]), "max": value(s.upper[i])}
        controls[name] = {key: bound for key, bound in bounds.items() if bound not in (-math.inf, math.inf)}
        rules = {key: getattr(control, key) for key in ("levels", "every", "changes", "rate", "initial")}
        controls[name] = ({} if control.levels else controls[name]) | {k: v for k, v in rules.items() if v is not None}
        controls[name] |= _given({"off": control.off})
    definitions = {name: printer.text(s.definitions[i], name) for i, name in enumerate(problem.definitions)}
    costs = texts(["running", "terminal", *["peak"] * s.peak.numel()], ca.vertcat(s.running, s.terminal, s.peak))
    tables: dict[str, dict[str, Any]] = {
        "parameters": {name: values[name] for name in problem.parameters if name not in problem.decisions},
        "decisions": {name: {"min": one.lower, "max": one.upper} for name, one in problem.decisions.items()},
        "states": {name: values[name] for name in problem.states},
        "controls": controls,
        "definitions": definitions,
        "dynamics": texts(problem.states, s.dynamics),
        "objective": _nonzero(costs) if problem.has_objective else {},
        "constraints": _constraints(problem, printer),
    }
    if epidemic := problem.epidemic:
        free = {name: value(s.disease_free[i]) for i, name in enumerate(epidemic.disease_free)}
        new = _nonzero(texts(epidemic.infected, s.new_infections))
        tables["epidemic"] = _given({"infected": epidemic.infected, "new_infections": new, "disease_free": free})
    definitions |= printer.parts
    return tables


def _constraints(problem: Problem, printer: Printer) -> dict[str, Any]:
    s = problem.symbols
    symbols = ca.vertcat(s.t, s.tf, s.p, s.x, s.u, s.definitions).elements()
    declared = ["t", "tf", *problem.quantities, *problem.controls, *problem.definitions]
    names = dict(zip(map(folded, declared), symbols, strict=True))

    def says(text: str, constraint: Constraint, sides: list[str]) -> bool:
        """Whether a constraint's name is the relation itself, as its author wrote it."""
        try:
            left, sign, right = Parser(tokenize(text), names).relation()
        except InputError:
            return False
        mirrored = sign.translate(str.maketrans("<>", "><"))
        forms = [(sign, left, right), (mirrored, right, left), (sign, left - right, ca.SX(0))]
        return any(r == constraint.relation and [printer.text(a), printer.text(b)] == sides for r, a, b in forms)

    found: dict[str, Any] = {}
    for i, constraint in enumerate(problem.constraints):
        sides = [printer.text(s.left[i]), printer.text(s.right[i])]
        prefix = "" if constraint.kind == "path" else f"{constraint.kind} "
        text = " ".join(constraint.name.removeprefix(prefix).split())
        plain = prefix + text == constraint.name and says(text, constraint, sides)
        named = {"name": constraint.name, "relation": f" {constraint.relation} ".join(sides)}
        found.setdefault(constraint.kind, []).append(text if plain else named)
    return found


def _scenario(scenario: Scenario) -> dict[str, Any]:
    entries = {"set": scenario.set, "off": scenario.off, "horizon": scenario.horizon, "meaning": scenario.meaning}
    return _given(entries | {"source": _source(scenario.source)})


def _source(source: Source | None) -> str:
    return "" if source is None else f"{source.kind}: {source.note}".removesuffix(": ")


def _given(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}


def _nonzero(texts: dict[str, str]) -> dict[str, str]:
    """The entries that are not zero, or else the first."""
    return {key: text for key, text in texts.items() if text != "0"} or {next(iter(texts)): "0"}


def _lines(entries: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in entries.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):  # JSON's escapes are TOML's, but it leaves some control characters bare
        text = json.dumps(value.encode(errors="replace").decode(), ensure_ascii=False)
        return re.sub("[\x7f-\x9f]", lambda sign: f"\\u{ord(sign[0]):04x}", text)
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(k)} = {_value(v)}' for k, v in value.items())} }}" if value else "{}"
    if isinstance(value, list | tuple):
        items = [_value(item) for item in value]
        line = f"[{', '.join(items)}]"
        return line if len(line) <= 100 else "[\n" + "".join(f"    {item},\n" for item in items) + "]"
    return number(value)
