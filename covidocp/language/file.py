"""Reading a problem file."""

from __future__ import annotations

import graphlib
import math
import os
import re
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import casadi as ca

from covidocp.base.errors import InputError, unknown
from covidocp.model.builder import Model
from covidocp.model.compiled import LOCK
from covidocp.model.expression import Parser, compare
from covidocp.model.problem import Kind, Problem, Source
from covidocp.model.tokens import Token, folded, spelling, tokenize

from .document import at, listed, read_document, shown, string, table
from .entries import constant, formula, horizon, names_in, source

MAX_NAMES = 20_000
MAX_TOKENS = 1_000_000

TEXTS = ("name", "title", "citation", "time_unit")
GROUPS = ("parameters", "states", "controls", "decisions", "definitions")
TABLES = (*GROUPS, "dynamics", "objective", "constraints", "epidemic", "scenarios", "meanings", "sources")
SETTINGS = (*TEXTS, "horizon", "notes", "start", "date")
KINDS: tuple[Kind, ...] = typing.get_args(Kind)

# Model finds these faults only when it has the whole problem. Its words tell the key; {group} is the name's table.
SUBJECTS = (
    (r"In scenario (.*?): ", "scenarios.{}"),
    (r"The (?:equation for|state) (\S+)", "dynamics.{}"),
    (r"The (running|terminal|peak) cost", "objective.{}"),
    (r"The disease-free value of (\S+)", "epidemic.disease_free.{}"),
    (r"(?:The value of|The formula for|The name|A bound of|The bounds of|These values .*?:) (\S+)", "{group}.{}"),
    (r".*? constraint (terminal|integral) ", "constraints.{}"),
    (r".*? constraint ()", "constraints"),
)


def read_problem(path: str | os.PathLike[str]) -> Problem:
    document = read_document(path)
    with at(os.fspath(path)):
        return build_problem(document, Path(path).stem)


def build_problem(document: dict[str, Any], name: str) -> Problem:
    """The problem in a parsed file, called `name` unless it names itself."""
    with LOCK:
        return _Reader(document, name).read()


class _Reader:
    def __init__(self, document: dict[str, Any], name: str) -> None:
        self._document = table(document, [*SETTINGS, *TABLES])
        self._tokens_left = MAX_TOKENS
        self._declared: dict[str, tuple[str, str]] = {}  # by folded name: its spelling and its table
        self._refuse_gaps()
        self._collect_names()
        self._meanings = self._remarks("meanings", string)
        self._sources = self._remarks("sources", source)
        texts = {key: self._setting(key, string) or "" for key in TEXTS}
        texts["name"] = texts["name"] or name
        notes = self._setting("notes", lambda notes: [string(note) for note in listed(notes)]) or ()
        start = self._setting("start", constant) or 0.0
        with at("horizon"):
            end = horizon(document["horizon"])
            self._model = Model(
                **texts,
                horizon=end,
                horizon_source=self._sources.get("tf"),
                notes=notes,
                start=start,
                date=document.get("date"),
            )
        # A name is None until it is read; the parser needs them all to find the nearest to a misspelt one.
        self._names: dict[str, Any] = dict.fromkeys(self._declared) | {"t": self._model.t, "tf": self._model.tf}

    def read(self) -> Problem:
        model = self._model
        for group, declare in (("parameters", model.parameter), ("states", model.state)):
            for place, name, _ in self._entries(group):
                with at(place):
                    self._names[folded(name)] = declare(name, None, *self._about(name))
        for place, name, entry in self._entries("decisions"):
            with at(place):
                bounds = (constant(table(entry, ["min", "max"]).get(key)) for key in ("min", "max"))
                self._names[folded(name)] = model.decision(name, *bounds, *self._about(name))
        off = self._definitions_and_controls()
        for place, name, value in (*self._entries("parameters"), *self._entries("states")):
            with at(place):
                model.assign(name, self._expression(value))
        model.dynamics(self._by_state("dynamics", self._table("dynamics")))
        for key, value in self._table("objective", ["running", "terminal", "peak"]).items():
            with at(f"objective.{key}"):
                model.minimize(**{key: self._expression(value)})
        for kind, entries in self._table("constraints", KINDS).items():
            for entry in listed(entries):
                with at(f"constraints.{kind}" + (f" {shown(entry)}" if isinstance(entry, str) else "")):
                    self._constraint(kind, entry)
        self._epidemic()
        for name, scenario in self._table("scenarios").items():
            with at(f"scenarios.{name}"):
                self._scenario(name, table(scenario, ["set", "off", "horizon", "meaning", "source"]))
        try:
            problem = model.build()
        except InputError as error:
            raise self._located(error) from None
        return problem.replace(off=off) if off else problem

    def _refuse_gaps(self) -> None:
        if not self._table("states"):
            raise InputError("states: There are none. Add a [states] table with each state's initial value.")
        if "horizon" not in self._document:
            inside = [group for group in TABLES if "horizon" in self._table(group)]
            mend = f"Move it from [{inside[0]}] to" if inside else "Add a line such as horizon = 100 at"
            raise InputError(f"horizon: It is missing. {mend} the top of the file, above the first table.")
        if sum(len(self._table(group)) for group in (*GROUPS, "scenarios")) > MAX_NAMES:
            raise InputError(f"It declares more than the limit of {MAX_NAMES} names. Make the model smaller.")

    def _collect_names(self) -> None:
        for group in GROUPS:
            for place, name, _ in self._entries(group):
                if folded(name) in self._declared:
                    other, where = self._declared[folded(name)]
                    raise InputError(f"{place}: The name {name} is used twice, also as {where}.{other}. Rename one.")
                self._declared[folded(name)] = name, group

    def _table(self, key: str, keys: Iterable[str] | None = None) -> dict[str, Any]:
        with at(key):
            return table(self._document.get(key, {}), keys)

    def _entries(self, group: str) -> Iterator[tuple[str, str, Any]]:
        for key, value in self._table(group).items():
            with at(f"{group}.{key}"):
                name = spelling(key)
                name = folded(name) if folded(name) in ("t", "tf") else name
            yield f"{group}.{key}", name, value

    def _setting(self, key: str, read: typing.Callable[[Any], Any]) -> Any:
        with at(key):
            return read(self._document[key]) if key in self._document else None

    def _remarks(self, key: str, read: typing.Callable[[Any], Any]) -> dict[str, Any]:
        remarks = {}
        for name, value in self._table(key).items():
            with at(f"{key}.{name}"):
                known = name if (key, name) == ("sources", "tf") else self._known(name, "name", *GROUPS[:4])
                remarks[known] = read(value)
        return remarks

    def _about(self, name: str) -> tuple[str, Source | None]:
        return self._meanings.get(name, ""), self._sources.get(name)

    def _known(self, name: Any, kind: str, *groups: str) -> str:
        """The declared spelling of a name from one of `groups`."""
        found, group = self._declared.get(folded(string(name).strip()), ("", ""))
        if group not in groups:
            raise unknown(kind, name, [other for other, group in self._declared.values() if group in groups])
        return found

    def _tokenize(self, value: Any) -> list[Token]:
        tokens = tokenize(formula(value))
        self._tokens_left -= len(tokens)
        if self._tokens_left < 0:
            raise InputError(f"The file passes the limit of {MAX_TOKENS} numbers, names and signs. Shorten it.")
        return tokens

    def _expression(self, value: Any) -> ca.SX:
        return Parser(self._tokenize(value), self._names).expression()

    def _controls(self) -> list[str]:
        off = []
        for place, name, entry in self._entries("controls"):
            with at(place):
                if not isinstance(entry, dict):
                    raise InputError(f"A control is a table of its bounds. Write {name} = {{ min = 0, max = 1 }}.")
                if not isinstance(
                    table(entry, ["min", "max", "off", "every", "changes", "levels", "rate", "initial"]).get(
                        "off", False
                    ),
                    bool,
                ):
                    raise InputError(f"off cannot be {shown(entry['off'])}. Write off = true, or leave it out.")
                lower, upper = self._bound(entry, "min"), self._bound(entry, "max")
                rules: dict[str, Any] = {
                    key: constant(entry[key]) for key in ("every", "rate", "initial") if key in entry
                }
                rules |= {key: [*map(constant, listed(entry[key]))] for key in ("changes", "levels") if key in entry}
                self._names[folded(name)] = self._model.control(name, lower, upper, *self._about(name), **rules)
                off += [name] if entry.get("off") else []
        return off

    def _bound(self, entry: dict[str, Any], key: str) -> ca.SX | float | None:
        value = entry.get(key)
        if value is None or (isinstance(value, float) and math.isinf(value)):
            return value
        with at(key):
            tokens = self._tokenize(value)
            for name in names_in(tokens):
                if name in self._declared and (self._names[name] is None or self._declared[name][1] == "controls"):
                    raise InputError(f"A bound cannot depend on {name}. Use parameters, or write a path constraint.")
            return Parser(tokens, self._names).expression()

    def _definitions_and_controls(self) -> list[str]:
        """A bound may use a definition, and a definition a control. Returns the controls that are off."""
        entries = {}
        for place, name, value in self._entries("definitions"):
            with at(place):
                entries[folded(name)] = place, name, self._tokenize(value)
        needs = {key: [name for name in names_in(entries[key][2]) if name in self._declared] for key in entries}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            place, circle = entries[error.args[1][0]][0], " -> ".join(reversed(error.args[1]))
            raise InputError(f"{place}: These definitions go in a circle: {circle}. Write one out in full.") from None

        def read_ready() -> None:
            for key in order:
                if key in entries and self._names[key] is None and all(self._names[n] is not None for n in needs[key]):
                    with at(entries[key][0]):
                        self._names[key] = Parser(entries[key][2], self._names).expression()

        read_ready()
        off = self._controls()
        read_ready()
        for key, (place, name, _) in entries.items():
            with at(place):
                self._model.define(name, self._names[key])
        return off

    def _by_state(self, place: str, entries: Any) -> dict[str, ca.SX]:
        with at(place):
            table(entries)
        found = {}
        for key, value in entries.items():
            with at(f"{place}.{key}"):
                if folded(key) not in self._declared:
                    try:
                        self._known(key, "state", "states")
                    except InputError as error:
                        raise InputError(f"{error} A new state needs its initial value in [states].") from None
                name = self._known(key, "state", "states")
                if name in found:
                    raise InputError(f"The name {name} is used twice. Remove one.")
                found[name] = self._expression(value)
        return found

    def _constraint(self, kind: str, entry: Any) -> None:
        entry = table(entry, ["relation", "name"]) if isinstance(entry, dict) else {"relation": entry}
        text = " ".join(string(entry.get("relation", "")).split())
        left, sign, right = Parser(self._tokenize(text), self._names).relation()
        left_varies, right_varies = self._varies(left), self._varies(right)
        if kind == "integral" and (right_varies or not left_varies):
            raise InputError(
                "Its left side is integrated. Put all that varies in time there and a constant on the right, "
                'as in "u <= 10".'
            )
        if kind == "terminal" and sign == ">=" and left_varies and right_varies:
            # CasADi would swap the sides, and with them the sign of the shadow price.
            left, right = left - right, ca.SX(0)
        relation = compare(left, sign, right)
        if relation.is_constant():
            raise InputError(f"It {'always' if float(relation) else 'never'} holds. Correct it or remove it.")
        name = string(entry.get("name", text if kind == "path" else f"{kind} {text}"))
        getattr(self._model, kind)(relation, name)

    def _varies(self, side: ca.SX) -> bool:
        names = [folded(symbol.name()) for symbol in ca.symvar(side)]
        return any(
            name == "t" or (name != "tf" and self._declared[name][1] not in ("parameters", "decisions"))
            for name in names
        )

    def _epidemic(self) -> None:
        entries = self._table("epidemic", ["infected", "new_infections", "disease_free"])
        if not entries:
            return
        with at("epidemic.infected"):
            infected = [self._known(name, "state", "states") for name in listed(entries.get("infected", []))]
        new, free = (self._by_state(f"epidemic.{k}", entries.get(k, {})) for k in ("new_infections", "disease_free"))
        with at("epidemic.new_infections" if infected else "epidemic.infected"):
            self._model.epidemic(infected=infected, new_infections=new, disease_free=free)

    def _scenario(self, name: str, entry: dict[str, Any]) -> None:
        if not name or re.search(r"[:/\\]", name):
            raise InputError("A scenario's name cannot be empty or hold : / or \\. Rename it.")
        values = {}
        with at("set"):
            for key, value in table(entry.get("set", {})).items():
                known = self._known(key, "parameter or state", *GROUPS[:4])
                with at(key):
                    values[known] = constant(value)
        with at("off"):
            off = [self._known(control, "control", "controls") for control in listed(entry.get("off", []))]
        readers: dict[str, Any] = {"horizon": constant, "meaning": string, "source": source}
        rest = {}
        for key in readers.keys() & entry.keys():
            with at(key):
                rest[key] = readers[key](entry[key])
        self._model.scenario(name, set=values, off=off, **rest)

    def _located(self, error: InputError) -> InputError:
        for pattern, place in SUBJECTS:
            if found := re.match(pattern, str(error)):
                group = self._declared.get(folded(found[1]), ("", ""))[1]
                return InputError(f"{place.format(found[1], group=group)}: {error}")
        return error
