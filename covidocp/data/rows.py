"""A table of sets of values, however it is given: a file, a DataFrame, a dict of columns or a list of rows."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from covidocp.base.errors import InputError


def columns_of(table: Any, argument: str, known: Sequence[str], labels: Sequence[str] = ()) -> dict[str, list[Any]]:
    """The columns by name. `argument` is what the caller's user calls the table; the rest is as for `read_points`."""
    if isinstance(table, str | os.PathLike):
        from .points import read_points

        return read_points(table, known, labels)
    if hasattr(table, "items"):
        pairs = [(str(name), np.ravel(column).tolist()) for name, column in table.items()]
        if len(dict(pairs)) < len(pairs) or len({len(column) for _, column in pairs}) > 1:
            raise InputError("The columns of the table must have different names and the same length.")
        return dict(pairs)
    rows = list(table) if isinstance(table, Iterable) else [table]
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            f"Give `{argument}` as a DataFrame, a dict of columns, a list of dicts, or the path of a CSV file."
        )
    for i, row in enumerate(rows, 1):
        if row.keys() != rows[0].keys():
            raise InputError(f"Row {i} of `{argument}` has other names than the first. Give every row the same.")
    return {str(name): [row[name] for row in rows] for name in (rows[0] if rows else ())}
