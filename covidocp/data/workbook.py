"""The values in an .xlsx workbook, read as a stream, so that the cost does not depend on how far its cells reach."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from covidocp.base.errors import InputError, unknown

Page = dict[int, list[Any]]  # the values of each row, by its number


class Formula(str):
    """The text of a formula whose value the file does not hold, as when a program and not a spreadsheet wrote it."""


def read_workbook(data: bytes, wanted: str | None) -> dict[str, Page]:
    """The sheet `wanted`, or all, by title."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            return _pages(data, wanted)
    except InputError:
        raise
    except Exception:  # a damaged archive fails in many ways
        raise InputError("It is not an .xlsx workbook, or it is damaged. Save it again as .xlsx or as CSV.") from None


def no_value(formula: Formula, place: str) -> InputError:
    return InputError(
        f"The formula {formula[:40]} on {place} has no value stored with it. Open the workbook in a spreadsheet, "
        "recalculate and save it, or write the values themselves."
    )


def _pages(data: bytes, wanted: str | None) -> dict[str, Page]:
    import openpyxl

    pages: dict[str, Page] = {}
    formulas = set()
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as book:
        titles = [page.title for page in book.worksheets]
        if wanted is not None and wanted not in titles:
            raise unknown("sheet", wanted, titles)
        uncalculated = book.calculation is not None and book.calculation.fullCalcOnLoad
        for title in titles if wanted is None else [wanted]:
            pages[title] = {}
            for i, j, cell in _cells(book[title]):
                if cell.value is not None:
                    row = pages[title].setdefault(i, [])
                    row += [None] * (j - len(row)) + [cell.value]
                if cell.data_type == "f":
                    pages[title][i][j] = Formula(getattr(cell.value, "text", cell.value))
                    formulas.add((title, i, j))
    if not formulas:
        return pages
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        stored = {
            (title, i, j): cell.value
            for title in pages
            for i, j, cell in _cells(book[title])
            if (title, i, j) in formulas and (cell.value is not None or cell.data_type == "str")  # "" is a value
        }
    # Some programs store 0 for every formula, and leave it to the spreadsheet to calculate them.
    if not (uncalculated and all(value == 0 for value in stored.values())):
        for (title, i, j), value in stored.items():
            pages[title][i][j] = value
    return pages


def _cells(page: Any) -> Iterator[tuple[int, int, Any]]:
    page.reset_dimensions()  # or every row is padded to the farthest cell that was ever formatted
    for i, row in enumerate(page.iter_rows(), 1):
        for j, cell in enumerate(row):
            yield i, j, cell
