"""Rows of values as the text of a table."""

from __future__ import annotations

from collections.abc import Iterable


def cells(rows: Iterable[Iterable[object]]) -> list[list[str]]:
    """Floats get six digits, and None or NaN a dash."""
    return [
        ["-" if x is None or x != x else f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in rows
    ]
