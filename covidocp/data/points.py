"""Reading sets of values from a file, with a column for each name and a row for each point."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from covidocp.base.errors import InputError, unknown

from .numerals import MARKS, is_number, number
from .sheets import Row, Sheet, read_sheets, text_of


def read_points(path: str | os.PathLike[str], known: Sequence[str], labels: Sequence[str]) -> dict[str, list[Any]]:
    """The columns by name: numbers for those in `known`, and text for the others."""
    try:
        sheets = [sheet for sheet in read_sheets(path, None, None) if sheet.rows]
        if not sheets:
            raise InputError("It is empty. It needs a row of names, and a row for each point.")
        tables = [sheet for sheet in sheets if _header(sheet, known) is not None]
        if len(tables) > 1:
            raise InputError("Several of its sheets hold points. Save the one you want as CSV.")
        return _columns((tables or sheets)[0], known, labels)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _header(sheet: Sheet, known: Sequence[str]) -> int | None:
    """The first row that holds a known name and no number. Those above it are a title."""
    rows = enumerate(sheet.rows)
    return next((i for i, row in rows if set(row.cells) & {*known} and not any(map(is_number, row.cells))), None)


def _columns(sheet: Sheet, known: Sequence[str], labels: Sequence[str]) -> dict[str, list[Any]]:
    start = _header(sheet, known)
    if start is None:
        cells, folded = [cell for cell in sheet.rows[0].cells if cell is not None], {name.casefold() for name in known}
        first = next((cell for cell in cells if str(cell).casefold() in folded), cells[0])
        if is_number(first):
            raise InputError("It has no header. Add a first row with the name of each parameter or state.")
        raise unknown("parameter or state", str(first), known)
    header, rows = sheet.rows[start], sheet.rows[start + 1 :]
    if not rows:
        raise InputError("It has no rows under its header. Add one for each point.")
    places: dict[str, int] = {}
    for j in range(max(len(row.cells) for row in sheet.rows[start:])):
        name = header[j]
        if name in places:
            raise InputError(f"Two columns are called {name}. Remove one.")
        if name is not None:
            places[str(name)] = j
        elif j > 0 and (row := next((row for row in rows if row[j] is not None), None)):  # the first is an index
            raise InputError(f"Cell {j + 1} on {row.place} has no name above it. Name it, or write 0.5 for 0,5.")
    numeric = {name: j for name, j in places.items() if name in known and name not in labels}
    mark = _decimal_mark(rows, numeric, sheet.delimiter)
    return {
        name: [number(row[j], mark) if name in numeric else text_of(row[j]) for row in rows]
        for name, j in places.items()
    }


def _decimal_mark(rows: Sequence[Row], columns: dict[str, int], delimiter: str) -> str:
    """The one under which every cell is a number. Refuses a table that has none, or that it matters which."""
    cells = [(row[j], f"{name} on {row.place}") for row in rows for name, j in columns.items()]
    unread = {mark: [(cell, where) for cell, where in cells if number(cell, mark) is None] for mark in MARKS}
    mark = min(MARKS, key=lambda mark: len(unread[mark]))
    for cell, where in unread[mark]:
        raise InputError(
            f"{where} is {'empty' if cell is None else repr(cell)}. Give it a finite number, such as 0.25."
        )
    if not any(unread.values()):
        for cell, where in cells:
            if number(cell, ".") != number(cell, ",") and ("," in str(cell) or delimiter == ";"):
                raise InputError(
                    f"{where}, '{cell}', may be {number(cell, '.'):g} or {number(cell, ','):g}. Save the file with "
                    "commas between cells, decimal points, and no separator of thousands."
                )
    return mark
