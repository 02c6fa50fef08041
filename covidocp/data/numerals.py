"""Numbers as people write them: with a decimal point or comma, and with or without thousands separators."""

from __future__ import annotations

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from covidocp.base.errors import InputError

from .sheets import Cell

MARKS = (".", ",")
# Groups of three, or India's groups of two before the last three.
_GROUPED = r"[1-9]\d{0,2}(?:(?P<gap>[%s '’_])\d{3}(?:(?P=gap)\d{3})*|(?P<lakh>[%s ])(?:\d\d(?P=lakh))+\d{3})"
PATTERNS = {
    mark: re.compile(rf"[-+]?(?:(?:{_GROUPED % (other, other)}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")
    for mark, other in (MARKS, MARKS[::-1])
}


@functools.lru_cache(maxsize=4096)
def number(cell: Cell, mark: str) -> float | None:
    """The value of a cell if `mark` is the decimal mark, or None if it is then no finite number."""
    if isinstance(cell, str):
        text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
        if not PATTERNS[mark].fullmatch(text):
            return None
        cell = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
    return cell if isinstance(cell, float) and math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return any(number(cell, mark) is not None for mark in MARKS)


def digits(cell: Cell, count: int) -> str | None:
    """A whole number of `count` digits, however a program spelt it: 202105.0 and 202,105 are still a week."""
    values = (number(cell, mark) for mark in MARKS)
    return next((f"{v:.0f}" for v in values if v and v.is_integer() and 10 ** (count - 1) <= v < 10**count), None)


def decimal_mark(name: str, column: Sequence[Cell], others: Iterable[Cell], delimiter: str) -> tuple[str, str]:
    """The decimal mark of a column, and a warning if that rests only on custom. Refuses what could be either."""
    doubtful = [cell for cell in column if _readings(cell) == 2]
    if not doubtful or _proven(column):
        return max(MARKS, key=lambda mark: sum(number(cell, mark) is not None for cell in column)), ""
    for marks in (_smooth(column), _proven(others)):
        if len(marks) == 1:
            return marks.pop(), ""
    example = str(doubtful[0])
    if "," not in example and delimiter != ";":
        return ".", ""
    if delimiter == ",":
        return ".", f"'{example}' in '{name}' is read as {number(example, '.'):g}. If it is not, give --decimal ','."
    raise InputError(
        f"'{example}' in the column '{name}' may be {number(example, '.'):g} or {number(example, ','):g}. "
        "Say which mark is the decimal one, with --decimal '.' or --decimal ','."
    )


def _readings(cell: Cell) -> int:
    return len({number(cell, mark) for mark in MARKS} - {None})


def _proven(cells: Iterable[Cell]) -> set[str]:
    """The marks without which some cell is no number."""
    readable = ([mark for mark in MARKS if number(cell, mark) is not None] for cell in cells)
    return {marks[0] for marks in readable if len(marks) == 1}


def _smooth(column: Sequence[Cell]) -> set[str]:
    """The marks under which doubtful cells are like their plain neighbours: after 987, 1.023 is a thousand and more."""
    cells = [cell for cell in column if number(cell, ".") and number(cell, ",")]
    pairs = [pair for pair in itertools.pairwise(cells) if _readings(pair[0]) != _readings(pair[1])]

    def close(a: Cell, b: Cell, mark: str) -> bool:
        return 0.1 < abs((number(a, mark) or 1) / (number(b, mark) or 1)) < 10

    return {mark for mark in MARKS if pairs and all(close(a, b, mark) for a, b in pairs)}
