"""Reading the single values of a problem file."""

from __future__ import annotations

import itertools
from typing import Any, cast

from covidocp.base.errors import InputError, finite
from covidocp.model.expression import FUNCTIONS, parse
from covidocp.model.problem import Source
from covidocp.model.tokens import Token, folded, tokenize

from .document import shown, string, table

SOURCES = ("printed", "inferred", "assumed", "set")


def formula(value: Any) -> str:
    """The text of an expression, for which a number may stand."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"It cannot be {shown(value)}. Write a number, or an expression in quotation marks.")
    if isinstance(value, int) and value.bit_length() > 1024:
        raise InputError("It is too large. Keep numbers below 1e308.")
    return value if isinstance(value, str) else repr(finite("It", value))


def names_in(tokens: list[Token]) -> list[str]:
    """The folded names that an expression uses, other than as functions."""
    pairs = ((folded(token.text), after.text) for token, after in itertools.pairwise(tokens) if token.kind == "name")
    return [name for name, after in pairs if not (name in FUNCTIONS and after == "(")]


def constant(value: Any) -> float:
    text = formula(value)
    for name in names_in(tokenize(text)):
        if name not in ("pi", "π"):
            raise InputError(f"It cannot use the name {name}. Write a number, or an expression in numbers alone.")
    return float(parse(text, {}))


def horizon(value: Any) -> Any:
    if isinstance(value, list):
        raise InputError("It cannot be a list. Write the final time, or { min = 1, max = 200 } to leave it free.")
    if not isinstance(value, dict):
        return constant(value)
    if "max" not in table(value, ["min", "max", "guess"]):
        raise InputError("A free horizon needs a max. Write { min = 1, max = 200 }.")
    return tuple(constant(value.get(key, 0)) for key in ("min", "max", "guess") if key != "guess" or key in value)


def source(value: Any) -> Source:
    kind, _, note = string(value).partition(":")
    if kind.strip() not in SOURCES:
        raise InputError(f'A source starts with printed, inferred, assumed or set. Write "printed: {value[:40]}".')
    return Source(cast(Any, kind.strip()), note.strip())
