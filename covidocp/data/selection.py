"""Picking rows by their labels, and finding the labels that tell apart the rows of one time."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from covidocp.base.errors import InputError, unknown
from covidocp.base.frozen import Array

from .numerals import is_number, number
from .sheets import Row, text_of
from .tables import Table, key, listed
from .workbook import Formula, no_value

Where = Mapping[str, Any] | Iterable[str] | None
Conditions = tuple[tuple[str, str], ...]  # a column and a value
TOTAL = re.compile(
    r"(all|alle|tous|todos|tutti|both|totale?s?|overall|(ins)?gesamt|bundesgebiet|world|global|national|0+\+)"
    r"(ages?|sexes|regions|persons|groups|countries|states)?"
)
CODE = re.compile(r"(?i:code|codice|iso|key|fips|\bu?id\b|_id\b)|Id")  # in the name of a column
NEAR = 0.03  # a total may also count a few whose part is not known
SAMPLED_TIMES = 30


def conditions(where: Where) -> Conditions:
    """From {column: a value or several}, or from texts COLUMN=VALUE."""
    if isinstance(where, Mapping):
        return tuple(
            (str(column), text_of(value))
            for column, values in where.items()
            for value in (values if isinstance(values, Iterable) and not isinstance(values, str) else [values])
        )
    texts = where if isinstance(where, Iterable) and not isinstance(where, str) else [] if where is None else [where]
    parts = [str(text).partition("=") for text in texts]
    for column, equals, value in parts:
        if not (column.strip() and equals):
            raise InputError(f"--where takes COLUMN=VALUE, not '{column}{equals}{value}'.")
    return tuple((column.strip(), value.strip()) for column, _, value in parts)


def selected(table: Table, wanted: Conditions) -> Table:
    """The rows that have, in every column that is named, one of the values given for it."""
    values = defaultdict(list)
    for name, value in wanted:
        values[table.column(name)].append(value)
    rows = table.rows
    for j, texts in values.items():
        labels = [row.label(j) for row in rows]
        present = dict(zip(labels, rows, strict=True))
        for row in present.values():
            if isinstance(cell := row[j], Formula):
                raise no_value(cell, row.place)
        among = "" if rows is table.rows else " in the rows that are left"
        kept = {match for text in texts for match in _matching(text, present, table.names[j], among)}
        rows = [row for row, text in zip(rows, labels, strict=True) if text in kept]
    return dataclasses.replace(table, rows=rows, whole=table.all_rows)


def label_columns(
    table: Table, rows: Sequence[Row], times: Sequence[Hashable], skipped: Collection[int]
) -> tuple[list[int], list[int]]:
    """The columns whose labels differ among rows of one time, and the fewest of them that tell all those rows apart.

    Labels, unlike measurements and notes, come back at each time. Words are preferred to codes.
    """
    crowded = dict(Counter(times).most_common(SAMPLED_TIMES))
    sample = [(row, time) for row, time in zip(rows, times, strict=True) if time in crowded]
    columns = {j: [row.label(j) for row, _ in sample] for j in range(len(table.names)) if j not in skipped}
    worded = {j for j in columns if not all(is_number(text) for text in set(columns[j]) - {""})}

    def groups(some: Iterable[int]) -> int:
        return len(set(zip((time for _, time in sample), *(columns[j] for j in some), strict=True)))

    most = max(crowded.values())
    found = [
        j for j in columns if len(set(columns[j])) <= (2 if j in worded else 1) * most and groups([j]) > groups([])
    ]
    found.sort(key=lambda j: (j not in worded, bool(CODE.search(table.names[j]))))
    needed: list[int] = []
    every = groups(found)
    for j in found:
        needed += [j] if groups([*needed, j]) > groups(needed) else []
    for j in needed[::-1]:
        rest = [other for other in needed if other != j]
        needed = rest if groups(rest) == every else needed
    return [j for j in found if j in worded or j in needed], sorted(needed)


def totals(labels: Mapping[str, Sequence[str]], times: Sequence[Hashable], values: Array) -> dict[str, str]:
    """By column, the label of the rows that are a total. Rows that have both a name and a code are named once."""
    found: dict[tuple[bool, ...], tuple[str, str]] = {}
    for name, texts in labels.items():
        if (total := _total_among(texts, times, values)) is not None:
            found.setdefault(tuple(text == total for text in texts), (name, total))
    return dict(found.values())


def _total_among(labels: Sequence[str], times: Sequence[Hashable], values: Array) -> str | None:
    """The label whose rows are the total of the others: by its name, or because the numbers add up."""
    names = {name: i for i, name in enumerate(dict.fromkeys(labels))}
    moments = {time: i for i, time in enumerate(dict.fromkeys(times))}
    sums = np.zeros((len(names), len(moments)))
    np.add.at(sums, ([names[name] for name in labels], [moments[time] for time in times]), np.nan_to_num(values))
    whole = sums.sum(axis=0)
    for name, own in zip(names, sums, strict=True):
        rest = whole - own
        adds_up = len(names) > 2 and np.abs(own - rest).sum() < NEAR * np.abs(own).sum()
        if adds_up or TOTAL.fullmatch(key(name)):
            return name
    return None


def describe(name: str, labels: Iterable[str]) -> str:
    values = [text or "(empty)" for text in dict.fromkeys(labels)]
    return f"'{name}' ({listed(values, 8)})"


def option(name: str, value: str) -> str:
    return f"--where {shlex.quote(f'{name}={value}')}"


def _matching(text: str, present: Collection[str], name: str, among: str) -> list[str]:
    """The labels that `text` means: itself; or else in another letter case; or else the same number, as 01 is 1."""
    value = number(text, ".")
    found = (
        [label for label in present if label == text]
        or [label for label in present if key(label) == key(text)]
        or [label for label in present if value is not None and number(label, ".") == value]
    )
    if not found:
        mend = str(unknown("value", text, (label[:40] for label in present if label))).partition("'. ")[2]
        raise InputError(f"The column '{name}' has no '{text}'{among}. {mend}")
    return found
