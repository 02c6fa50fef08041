"""Single times, which are dates or plain numbers."""

from __future__ import annotations

import re
from datetime import date, datetime

from covidocp.base.errors import InputError
from covidocp.base.units import DAYS, singular

from .dates import date_order, readings
from .numerals import number
from .weeks import MONTH, WEEK, first_day, label

Moment = datetime | float
Limit = str | float | date | None
UNITS = {"week": WEEK, "month": MONTH, "day": r"\b(days?|d)\b", "hour": r"\b(hours?|h)\b", "year": r"\byears?\b"}


def is_count(limit: Limit) -> bool:
    """Whether a limit is a plain number, and no date or week."""
    text = str(limit).strip()
    return number(text, ".") is not None and not readings(text) and not label(text)


def moment_of(option: str, limit: Limit, dated: bool, order: str | None, calendar: str | None) -> Moment | None:
    """The time that an option gives. A week is taken in the `calendar` of the data, and means its first day."""
    if limit is None:
        return None
    text = str(limit).strip()
    if dated and calendar and (day := first_day(label(text), calendar)):
        return day
    if dates := readings(text):
        return dates[order if order in dates else date_order(option, [text])]
    value = number(text, ".")
    if value is None:
        raise InputError(
            f"{option} takes a date such as 2020-03-23, a week such as 2020-W13, or a number, not '{text}'."
        )
    return value


def unit_doubt(column: str, moment: Moment, unit: str) -> str:
    """A warning if plain numbers stand under the name of another unit than the model's."""
    named = next((name for name, words in UNITS.items() if re.search(words, column.casefold())), None)
    if isinstance(moment, datetime) or not unit or named is None or DAYS[named] == DAYS.get(singular(unit)):
        return ""
    return (
        f"The numbers in '{column}' are taken in the model's unit, the {singular(unit)}. If they count {named}s, "
        "change time_unit, or give the rows dates."
    )


def spelt(moment: Moment) -> str:
    return moment.isoformat(" ").removesuffix(" 00:00:00") if isinstance(moment, datetime) else f"{moment:.10g}"
