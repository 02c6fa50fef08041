"""A data file as rows of cells: delimited text in any dialect, an Excel workbook, or a DataFrame."""

from __future__ import annotations

import csv
import datetime
import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from covidocp.base.decoding import decode
from covidocp.base.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

Cell = str | float | datetime.datetime | None
# What people and programs write for "no value", in lower case.
MISSING = {"", "-", "--", "–", "—", ".", "..", "...", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "\\n"}
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))
DELIMITERS = ("\t", ";", "|", ",", " ")


@dataclass(frozen=True)
class Row:
    place: str  # such as "line 7", for messages
    cells: Sequence[Cell]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else None

    @property
    def filled(self) -> int:
        return sum(cell is not None for cell in self.cells)


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty."""

    name: str
    rows: list[Row]
    delimiter: str = ""
    headed: bool = False  # the first row is known to be a header, even if it holds only numbers


def read_sheets(path: str | os.PathLike[str], encoding: str | None, sheet: str | None) -> list[Sheet]:
    """The sheets of a file, told apart by its content and not by its suffix."""
    name = os.path.expanduser(path)
    try:
        with open(name, "rb") as file:
            data = file.read()
    except (OSError, ValueError) as error:
        raise InputError(f"It cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old or encrypted Excel file. Save it as .xlsx without a password, or as CSV.")
    if sheet is not None:
        raise InputError("It is a text file, which has no sheets. Leave out --sheet.")
    try:
        return [_delimited(decode(data.decode(encoding).encode() if encoding else data))]
    except (LookupError, UnicodeError):
        raise InputError(f"It cannot be read in the encoding '{encoding}'. Check --encoding.") from None


def from_frame(frame: pd.DataFrame) -> Sheet:
    """A DataFrame under its header. Its index counts as a column unless it only numbers the rows."""
    import pandas as pd

    named = any(name is not None and name not in frame.columns for name in frame.index.names)
    if named or not (pd.api.types.is_integer_dtype(frame.index) or any(frame.index.names)):
        frame = frame.reset_index(allow_duplicates=True)
    records = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [Row(f"row {i}", [_cell(value) for value in record]) for i, record in enumerate(records, 1)]
    header = Row("the header", [str(name) for name in frame.columns])
    return Sheet("", [header, *(row for row in rows if row.filled)], headed=True)


def _workbook(data: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
    except Exception:  # a damaged archive fails in many ways
        raise InputError("It is not an .xlsx workbook, or it is damaged. Save it again as .xlsx or as CSV.") from None
    pages = {page.title: page for page in book.worksheets}
    if wanted is not None and wanted not in pages:
        raise unknown("sheet", wanted, pages)
    sheets = []
    for title in pages if wanted is None else [wanted]:
        records = enumerate(pages[title].iter_rows(values_only=True), 1)
        rows = [Row(f"row {i}", [_cell(value) for value in record]) for i, record in records]
        sheets.append(Sheet(title, [row for row in rows if row.filled]))
    return sheets


def _delimited(text: str) -> Sheet:
    declared = re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    sample = "\n".join(text.split("\n", 300)[:300])
    delimiter = declared[1] if declared else _delimiter(sample)
    return Sheet("", _split(text, delimiter), delimiter)


def _delimiter(sample: str) -> str:
    """The first that splits most lines alike. Commas and spaces come last, as numbers and dates may hold them."""
    shares = {}
    for delimiter in DELIMITERS:
        rows = _split(sample, delimiter)
        widths = Counter(len(row.cells) for row in rows if row.filled > 1)
        shares[delimiter] = max(widths.values(), default=0) / max(len(rows), 1)
    best = max(shares[delimiter] for delimiter in DELIMITERS[:-1])
    if best < 0.2 and shares[" "] > 0.5:
        return " "
    return next(delimiter for delimiter in DELIMITERS if shares[delimiter] >= 0.6 * best)


def _split(text: str, delimiter: str) -> list[Row]:
    lines = ["\n" if line.startswith("#") and line[1:2] in " #" else line for line in io.StringIO(text)]
    if delimiter == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(f"line {reader.line_num}", [_cell(value) for value in record]) for record in reader]
    except csv.Error:
        raise InputError(f"A quotation mark before line {reader.line_num} is never closed. Close it.") from None
    return [row for row in rows if row.filled]


def _cell(value: Any) -> Cell:
    if hasattr(value, "to_timestamp"):  # a pandas Period
        value = value.to_timestamp()
    if value is None:
        return None
    if isinstance(value, datetime.date):
        return datetime.datetime(*value.timetuple()[:6])
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    text = str(value).translate(INVISIBLE).strip()
    if guarded := re.fullmatch(r"=\"(.*)\"|'([^']*)", text):  # how spreadsheets are told to keep a text as it is
        text = (guarded[1] or guarded[2] or "").strip()
    return None if text.casefold() in MISSING else text
