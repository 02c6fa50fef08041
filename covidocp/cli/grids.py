"""Reading `--vary`."""

from __future__ import annotations

import numpy as np

from covidocp.base.errors import InputError
from covidocp.scans.points import refuse_too_many

from . import common

FORMS = "LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list such as 1,2,5"


def grid(vary: tuple[str, ...]) -> dict[str, list[float]]:
    return {name: _values(name, text) for name, text in common.assignments("--vary", vary).items()}


def _values(name: str, text: str) -> list[float]:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) == 1:
        return [common.number(f"Each value of {name}", part) for part in text.split(",")]
    spacing = parts.pop().lower() if len(parts) == 4 else "lin"
    if len(parts) != 3 or spacing not in ("lin", "linear", "log"):
        raise InputError(f"--vary {name}= takes {FORMS}, not '{text}'.")
    low, high, count = (
        common.number(f"{what} of {name}", part) for what, part in zip(("LOW", "HIGH", "COUNT"), parts, strict=True)
    )
    if count < 1 or not count.is_integer():
        raise InputError(f"COUNT of {name} is the number of values, a whole number of at least 1, not {parts[2]}.")
    refuse_too_many(int(count))
    if spacing == "log" and min(low, high) <= 0:
        raise InputError(f"A logarithmic grid of {name} needs LOW and HIGH above 0.")
    values = (np.geomspace if spacing == "log" else np.linspace)(low, high, int(count))
    return [float(f"{value:.15g}") for value in values]  # 0.3, not 0.30000000000000004
