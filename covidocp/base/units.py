"""The units of time that dates can be turned into."""

from __future__ import annotations

from .errors import InputError, unknown

DAYS = {"hour": 1 / 24, "h": 1 / 24, "day": 1.0, "d": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


def singular(unit: str) -> str:
    return unit.strip().casefold().removesuffix("s")


def days_in(unit: str) -> float:
    """With no unit, time is in days."""
    if unit and singular(unit) not in DAYS:
        raise InputError(f"Dates cannot be turned into the model's time. {unknown('time_unit', unit, DAYS)}")
    return DAYS[singular(unit)] if unit else 1.0
