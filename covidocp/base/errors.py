"""Refusing bad input in words that name the cause and the mend."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Something a user gave us is wrong. The message says what, and how to mend it."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest match."""
    import difflib

    names = list(known)
    if not isinstance(name, str) and str(name) in names:  # a symbol prints as its name
        return InputError(f"Give the {kind} by its name here, in quotation marks: '{name}'.")
    folded = {other.casefold(): other for other in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        mend = f"Did you mean '{folded[nearest[0]]}'?"
    elif names:
        mend = f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"
    else:
        mend = "There are none here."
    return InputError(f"Unknown {kind} '{name}'. {mend}")


def finite(what: str, value: Any) -> float:
    """`value` as a float, or a refusal that names `what`."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return number


def positive(what: str, value: Any) -> float:
    number = finite(what, value)
    if number <= 0:
        raise InputError(f"{what} must be greater than 0, not {number:g}.")
    return number
