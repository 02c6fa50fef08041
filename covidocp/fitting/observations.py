"""From a user's table to numbers: the observed series at the model's times, within a window."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd

from covidocp.base.errors import InputError, unknown
from covidocp.base.frozen import Array
from covidocp.data.dates import ORDERS, date_order, readings
from covidocp.data.numerals import MARKS, decimal_mark, is_number, number
from covidocp.data.sheets import Row, from_frame, read_sheets
from covidocp.data.tables import Table, find_table, key
from covidocp.data.timeline import Moment, Timeline, find_timeline

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Limit = str | float | date | None
DAYS = {"hour": 1 / 24, "h": 1 / 24, "day": 1.0, "d": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
REPEATED = ("sum", "mean", "first", "last")
SUMMARY = re.compile(r"\b(totals?|sum|summe|gesamt|mean|average|all)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """How to read the data where that cannot be seen from them. Each field is the option of the same name."""

    time: str | None = None
    columns: Sequence[str] | None = None
    date_order: str | None = None
    decimal: str | None = None
    repeated: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("date_order", ORDERS), ("decimal", MARKS), ("repeated", REPEATED)):
            value = getattr(self, name)
            if value is not None and value not in choices:
                raise InputError(f"--{name.replace('_', '-')} takes {' or '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Observations:
    """`values[i, j]` is series j at `times[i]`, or NaN. `dates` is empty where the data have plain numbers."""

    times: Array
    values: Array
    dates: tuple[datetime, ...]
    origin: Moment
    column: str
    warnings: tuple[str, ...]


def read_observations(
    data: Data, series: Sequence[str], layout: Layout, start: Limit = None, end: Limit = None, unit: str = ""
) -> Observations:
    """Each of `series`, a sum or difference of columns, from `start` to `end`, with dates turned into `unit`."""
    if isinstance(data, pd.DataFrame):
        return _Reader(find_table([from_frame(data)], series, layout.columns), layout).read(series, start, end, unit)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"The data must be a pandas DataFrame or the path of a file, not a {type(data).__name__}.")
    try:
        table = find_table(read_sheets(data, layout.encoding, layout.sheet), series, layout.columns)
        return _Reader(table, layout).read(series, start, end, unit)
    except InputError as error:
        raise InputError(f"{os.fspath(data)}: {error}") from None


class _Reader:
    def __init__(self, table: Table, layout: Layout) -> None:
        self.table, self.layout = table, layout
        self.warnings: list[str] = []

    def read(self, series: Sequence[str], start: Limit, end: Limit, unit: str) -> Observations:
        table = self.table
        if not table.rows:
            raise InputError("There are no rows under the header.")
        sums = [table.terms(text) for text in series]
        used = sorted({column for terms in sums for _, column in terms})
        start, end = self._limit("--from", start), self._limit("--to", end)
        counted = isinstance(start, float) or isinstance(end, float)
        timeline = find_timeline(table, self.layout.time, used, self.layout.date_order, self._numbers, counted)
        self.warnings.append(timeline.warning)
        moments = self._moments(timeline, used)
        origin, moments = _window(moments, start, end)
        rows = list(moments)
        frame = pd.DataFrame({column: self._values(column, rows) for column in used}, index=list(moments.values()))
        frame = self._merged(frame, [table.rows[i] for i in rows])
        values = np.column_stack([sum(sign * frame[column].to_numpy() for sign, column in terms) for terms in sums])
        for text, empty in zip(series, np.isnan(values).all(axis=0), strict=True):
            if empty:
                raise InputError(f"'{text}' has no values in the rows used. Check the columns, --from and --to.")
        kept = ~np.isnan(values).all(axis=1)
        index = frame.index[kept]
        if isinstance(origin, datetime):
            times, dates = (index - origin) / timedelta(days=_days(unit)), tuple(index.to_pydatetime())
        else:
            times, dates = index - origin, ()
            if DAYS.get(_singular(timeline.name), 0) not in (0, DAYS.get(_singular(unit))) and unit:
                self.warnings.append(f"The numbers in '{timeline.name}' are taken in the model's unit, the {unit}.")
        warnings = tuple(dict.fromkeys(filter(None, self.warnings)))
        return Observations(np.array(times, dtype=float), values[kept], dates, origin, timeline.name, warnings)

    def _limit(self, option: str, limit: Limit) -> Moment | None:
        if limit is None:
            return None
        cell = str(limit).strip()
        if readings(cell):
            orders = [self.layout.date_order] if self.layout.date_order in readings(cell) else []
            return readings(cell)[orders[0] if orders else date_order(option, [cell])]
        value = number(cell, ".")
        if value is None:
            raise InputError(f"{option} takes a date such as 2020-03-23, or a number, not '{limit}'.")
        return value

    def _moments(self, timeline: Timeline, used: Sequence[int]) -> dict[int, Moment]:
        """The time of each row that has one. Notes, units and totals are passed over; a bad date is not."""
        moments = {}
        last = max((i for i, moment in enumerate(timeline.moments) if moment is not None), default=-1)
        for i, (row, moment) in enumerate(zip(self.table.rows, timeline.moments, strict=True)):
            cell = row[timeline.column]
            if isinstance(cell, str) and "\n" in cell:
                raise InputError(f"A quotation mark before {row.place} is never closed. Close it.")
            if moment is not None:
                moments[i] = moment
            elif any(is_number(row[column]) for column in used):
                footer = i > last and not re.search(r"\d", str(cell))
                if cell is not None and not footer and not SUMMARY.search(str(cell)):
                    raise InputError(
                        f"'{cell}' on {row.place} is not a time like the others in '{timeline.name}'. Mend it, or "
                        "give --date-order or --time."
                    )
                self.warnings.append(f"The numbers on {row.place} have no time, and are left out.")
        if not moments:
            raise InputError(f"The column '{timeline.name}' holds no times. Name another with --time.")
        dates = [moment for moment in moments.values() if isinstance(moment, datetime)]
        if dates and _daily_reports(dates):
            return {i: datetime(*moment.timetuple()[:3]) for i, moment in zip(moments, dates, strict=True)}
        return moments

    def _numbers(self, column: int) -> list[float | None]:
        cells, mark = self.table.cells(column), self.layout.decimal
        if mark is None:
            others = (cell for row in self.table.rows for cell in row.cells)
            mark, warning = decimal_mark(self.table.names[column], cells, others, self.table.delimiter)
            self.warnings.append(warning)
        return [number(cell, mark) for cell in cells]

    def _values(self, column: int, rows: Sequence[int]) -> Array:
        values = self._numbers(column)
        for i in rows:
            row = self.table.rows[i]
            if values[i] is None and row[column] is not None:
                mend = "Write its numbers one way, or check --decimal" if is_number(row[column]) else "Mend or empty it"
                raise InputError(
                    f"'{row[column]}' on {row.place}, in '{self.table.names[column]}', is not a number. {mend}."
                )
        return np.array([values[i] for i in rows], dtype=float)

    def _merged(self, frame: pd.DataFrame, rows: Sequence[Row]) -> pd.DataFrame:
        """One row for each time, in rising order."""
        how = self.layout.repeated
        if frame.index.is_unique:
            return frame.sort_index()
        if how is None:
            moment = frame.index[frame.index.duplicated()][0]
            places = [row.place for row, same in zip(rows, frame.index == moment, strict=True) if same]
            raise InputError(
                f"The time {spelt(moment)} is repeated, on {places[0]} and {places[1]}. Keep one row for each, or say "
                f"how to combine them with --repeated {'|'.join(REPEATED)}."
            )
        groups = frame.groupby(level=0)
        # A sum that lacks one of its parts is not known.
        return groups.sum().mask(frame.isna().groupby(level=0).any()) if how == "sum" else groups.agg(how)


def _daily_reports(dates: Sequence[datetime]) -> bool:
    """About one row a day, at about the same hour, stands for that day and not for that moment."""
    hours = np.array([moment.hour for moment in dates])
    regular = np.mean(np.abs(hours - np.median(hours)) <= 3) > 0.75
    return bool(regular) and len({moment.date() for moment in dates}) > 0.75 * len(set(dates))


def _window(moments: dict[int, Moment], start: Moment | None, end: Moment | None) -> tuple[Moment, dict[int, Moment]]:
    """Time zero, and the rows from `start` to `end`, both included."""
    times = pd.Series(moments)
    first, last = moments[times.idxmin()], moments[times.idxmax()]
    span = f"The data run from {spelt(first)} to {spelt(last)}."
    if any(limit is not None and type(limit) is not type(first) for limit in (start, end)):
        raise InputError(f"{span} Give --from and --to as {'dates' if isinstance(first, datetime) else 'numbers'} too.")
    start, end = first if start is None else start, last if end is None else end
    if isinstance(end, datetime) and end.time() == datetime.min.time():
        end += timedelta(days=1, microseconds=-1)
    inside = times.index[times.between(start, end)]
    if inside.empty:
        raise InputError(f"No row lies between --from and --to. {span}")
    return start, {i: moments[i] for i in inside}


def _singular(unit: str) -> str:
    return key(unit).removesuffix("s")


def _days(unit: str) -> float:
    if unit and _singular(unit) not in DAYS:
        raise InputError(f"Dates cannot be turned into the model's time. {unknown('time_unit', unit, DAYS)}")
    return DAYS[_singular(unit)] if unit else 1.0


def spelt(moment: Moment) -> str:
    return moment.isoformat(" ").removesuffix(" 00:00:00") if isinstance(moment, datetime) else f"{moment:.10g}"
