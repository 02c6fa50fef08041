"""Cutting an expression into numbers, names and signs, as they are typed or pasted from a paper."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from covidocp.base.errors import InputError

MINUS_SIGNS = "−–—‐‑‒﹣－"
INVISIBLE = "\u200b\u2060\ufeff"
PASTED = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∙•∗✕⨯＊\u0387", "*")
    | dict.fromkeys("÷∕⁄／", "/")
    | dict.fromkeys(INVISIBLE, " ")
    | dict.fromkeys("≤⩽≦", "<=")
    | dict.fromkeys("≥⩾≧", ">=")
    | {"≠": "!=", "＋": "+", "（": "(", "）": ")", "ˆ": "^"}
)
SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
DIGITS = r"[0-9]+(?:_[0-9]+)*"
TOKEN = re.compile(
    rf"(?P<number>(?:{DIGITS}(?:\.(?:{DIGITS})?)?|\.{DIGITS})(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\x00-\x40\[-^`{-\x7f\s][^\x00-/:-@\[-^`{-\x7f\s]*+)"  # a letter or _, then digits too
    r"(?P<subscripted>(?:\s*+\[[^\[\]]*+\])+)?"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>=])"
    r"|(?P<stray>\S)"
)
MENDS = (
    dict.fromkeys("[]{}", "Use round brackets.")
    | dict.fromkeys("'\"“”‘’", "Remove the quotation mark.")
    | {"%": "Write a percentage as a fraction, such as 0.05.", "√": "Write sqrt(...).", "|": "Write abs(...)."}
    | {"\\": "Write names without a backslash.", ".": "Write a function by its bare name, such as exp(x)."}
)


class Token(NamedTuple):
    kind: str  # number, name, subscripted (a name with its square brackets), sign or end
    text: str
    start: int


def folded(name: str) -> str:
    """The form in which names are compared, so that the micro sign is mu and a subscript 1 is 1."""
    return unicodedata.normalize("NFKC", name)


def spelling(name: str) -> str:
    """A declared name as the problem will know it. Refuses what could not be written in an expression."""
    if name.translate(PASTED) != name or SUPERSCRIPT.search(name) or not folded(name).isidentifier():
        hint = "" if name.isascii() else " If this is not what you typed, save the file as UTF-8."
        raise InputError(f"{name!r} cannot be a name. Use letters, digits and _, and start with a letter.{hint}")
    return name if name.isidentifier() else folded(name)


def stray(sign: str) -> InputError:
    mend = MENDS.get(sign, "Use numbers, names, + - * / ^ and round brackets.")
    return InputError(f"{sign!r} cannot stand in an expression. {mend}")


def tokenize(text: str) -> list[Token]:
    # Superscripts go first: folding would turn the square u² into the name u2.
    plain = SUPERSCRIPT.sub(lambda power: f"^({folded(power[0])})", text).translate(PASTED)
    tokens = [Token(match.lastgroup or "", match[0], match.start()) for match in TOKEN.finditer(plain)]
    for kind, word, _ in tokens:
        if kind == "stray" or (kind == "name" and not folded(word).isidentifier()):
            raise stray(next((c for c in word if not f"a{folded(c)}".isidentifier()), word[0]))
    return [*tokens, Token("end", "", len(plain))]
