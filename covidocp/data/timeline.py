"""Finding the time column of a table, and reading it as dates or as plain numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from covidocp.base.errors import InputError

from .dates import date_order, readings, refuse_swapped
from .numerals import is_number
from .sheets import Cell
from .tables import Table, key

Moment = datetime | float
TIME_NAMES = re.compile(
    r"(t|time|timestamp|date|days?|weeks?|months?|years?|hours?|tage?|woche|zeit|datum|jours?|d[ií]as?|giorn[oi])"
    r"(no\.?|number|index|since.*|in(days|weeks)|days|weeks|[(\[].*)?"
)


@dataclass(frozen=True)
class Timeline:
    """The time of each row, or None where its cell is not one."""

    name: str
    column: int
    moments: list[Moment | None]
    warning: str = ""


def find_timeline(
    table: Table,
    name: str | None,
    observed: Collection[int],
    order: str | None,
    numbers: Callable[[int], list[float | None]],
    prefer_numbers: bool,
) -> Timeline:
    """The column `name`; or the dates; or the numbers under a name such as 'day'; or evenly spaced numbers."""
    if name is not None:
        column = table.column(name)
        if _mostly(readings, table.cells(column)):
            return _dated(table, [column], order)
        if not _mostly(is_number, table.cells(column)):
            raise _no_time(table, [column])
        return _numbered(table, column, numbers(column), prefer_numbers)
    columns = [i for i in range(len(table.names)) if i not in observed]
    named = [i for i in columns if TIME_NAMES.fullmatch(key(table.names[i]))]
    numeric = [i for i in columns if _mostly(is_number, table.cells(i))]
    # A count of eight digits may look like 20200323, but not in every row.
    dated = [i for i in columns if _mostly(readings, table.cells(i), 0.9 if i in numeric else 0.5)]
    counted = [i for i in named if i in numeric and i not in dated]
    if dated and not (prefer_numbers and counted):
        return _dated(table, dated, order)
    parts = {key(table.names[i]): i for i in named}
    if {"year", "month", "day"} <= parts.keys():
        texts = zip(*(table.cells(parts[part]) for part in ("year", "month", "day")), strict=True)
        cells = [" ".join(f"{c:g}" if isinstance(c, float) else str(c) for c in text) for text in texts]
        return Timeline("year, month, day", parts["day"], [readings(cell).get("ymd") for cell in cells])
    if len(named) == 1 and counted:
        return _numbered(table, counted[0], numbers(counted[0]), prefer_numbers)
    even = [i for i in numeric if not named and _evenly_spaced(table.cells(i))]
    if len(even) != 1:
        raise _no_time(table, named or even)
    label = table.names[even[0]] or f"column {even[0] + 1}"
    warning = f"The time is taken from '{label}', which is evenly spaced. If it is another column, give --time."
    return Timeline(label, even[0], list(numbers(even[0])), warning)


def _dated(table: Table, columns: Sequence[int], order: str | None) -> Timeline:
    """Several columns of dates must agree. One that is clear settles another whose order is not."""
    clear, doubts = [], []
    for i in columns:
        cells, name = table.cells(i), f"the column '{table.names[i]}'"
        try:
            chosen = order or date_order(name, cells)
            dates = [readings(cell).get(chosen) for cell in cells]
            if not order:
                refuse_swapped(name, dates)
            clear.append(Timeline(table.names[i], i, list(dates)))
        except InputError as error:
            doubts.append(error)
    if not clear:
        raise doubts[0]
    best = max(clear, key=lambda timeline: sum(map(bool, timeline.moments)))
    for i in columns:
        pairs = [(a, b) for a, b in zip(best.moments, map(readings, table.cells(i)), strict=True) if b]
        if any(a.date() not in {d.date() for d in b.values()} for a, b in pairs if isinstance(a, datetime)):
            raise InputError(f"The dates in '{best.name}' and '{table.names[i]}' differ. Choose one with --time.")
    return best


def _numbered(table: Table, column: int, values: Sequence[float | None], prefer_numbers: bool) -> Timeline:
    """Plain numbers, but for those that plainly stand for dates: Excel's count of days, and Unix time."""
    name, known = table.names[column], [value for value in values if value is not None]
    if known and not prefer_numbers and re.search("dat|time", key(name)):
        for low, high, origin, per_day in (
            (25_000, 60_000, datetime(1899, 12, 30), 1),
            (5e8, 4e9, datetime(1970, 1, 1), 86_400),
            (5e11, 4e12, datetime(1970, 1, 1), 86_400_000),
        ):
            if low < min(known) and max(known) < high:
                return Timeline(name, column, [v and origin + timedelta(days=v / per_day) for v in values])
    return Timeline(name, column, list(values))


def _mostly(test: Callable[[Cell], object], cells: Sequence[Cell], share: float = 0.5) -> bool:
    filled = [cell for cell in cells if cell is not None][:60]
    return bool(filled) and sum(bool(test(cell)) for cell in filled) >= share * len(filled)


def _evenly_spaced(cells: Sequence[Cell]) -> bool:
    try:
        values = [float(str(cell).replace(",", ".")) for cell in cells if is_number(cell)]
    except ValueError:
        return False
    steps = {f"{b - a:.6g}" for a, b in itertools.pairwise(values)}
    return len(values) > 2 and len(steps) == 1 and values[0] != values[1]


def _no_time(table: Table, candidates: Sequence[int]) -> InputError:
    if len(candidates) == 1:
        example = next((cell for cell in table.cells(candidates[0]) if cell is not None), "")
        return InputError(
            f"The column '{table.names[candidates[0]]}' holds neither whole dates nor numbers, but '{example}'. "
            "Write dates with their year, as in 2020-03-23, or name another column with --time."
        )
    names = ", ".join(table.names[i] for i in candidates or range(len(table.names)))
    return InputError(f"It is not clear which column holds the time. Name it with --time: one of {names}.")
