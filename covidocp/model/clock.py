"""Reading a time that may be given as a date."""

from __future__ import annotations

import datetime
import re
from typing import Any, TypeAlias

import numpy as np

from covidocp.base.errors import InputError, finite
from covidocp.base.units import days_in

from .calendar import Calendar

Time: TypeAlias = float | datetime.date


def as_date(value: Any) -> datetime.date | None:
    """The date that a value is, or that it spells as 2020-03-01 does."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, str) and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", value.strip()):
        try:
            return datetime.date.fromisoformat(value.strip())
        except ValueError:
            raise InputError(f"There is no day {value}. Write the year, the month and the day.") from None
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None)
    return value if isinstance(value, datetime.date) else None


class Clock:
    """`date` is the calendar day of t = 0, if there is one."""

    def __init__(self, date: Any, time_unit: str) -> None:
        self.date, self._calendar = as_date(date), None
        if date is None:
            return
        if isinstance(self.date, datetime.datetime):
            self.date = self.date.date() if self.date.time() == datetime.time() else None
        if self.date is None:
            raise InputError(f"The date must be a day, such as 2020-03-01, not {str(date)[:40]!r}.")
        self._calendar = Calendar(datetime.datetime.combine(self.date, datetime.time()), days_in(time_unit))

    def undated(self, what: str, value: Any) -> Any:
        """The time of a date. Anything else is left as it is."""
        date = as_date(value)
        if date is None:
            return value
        if self._calendar is None:
            raise InputError(f"{what} is a date, but t = 0 has none. Give the problem one, as in date = 2020-03-01.")
        return self._calendar.time(date)

    def time(self, what: str, value: Any) -> float:
        return finite(what, self.undated(what, value))
