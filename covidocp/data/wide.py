"""Tables with their times across the header, and a row for each place."""

from __future__ import annotations

import re

from .dates import readings
from .sheets import Cell, Row
from .weeks import label

VALUE = "value"  # what the numbers under the times are called
LEAST_TIMES = 3


def times_across(header: Row, below: Row) -> dict[int, Cell]:
    """The times by column, if `header` has a run of them. A row of data has only a few, and so has the row below."""
    times = {j: time for j, cell in enumerate(header.cells) if _is_time(time := _unprefixed(cell))}
    if len(set(times.values())) < LEAST_TIMES or len(times) < 0.9 * (max(times) - min(times) + 1):
        return {}
    return times if sum(_is_time(below[j]) for j in times) < len(times) / 2 else {}


def _unprefixed(cell: Cell) -> Cell:
    """R puts an X before a name that starts with a digit, and databases an underscore."""
    return re.sub(r"^[X_](?=\d)", "", cell) if isinstance(cell, str) else cell


def _is_time(cell: Cell) -> bool:
    return bool(readings(cell) or label(cell))
