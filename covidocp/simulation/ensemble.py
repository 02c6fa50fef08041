"""Many sets of values for one problem, and what a policy amounts to over all of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from covidocp.base.errors import InputError, finite, unknown
from covidocp.base.frozen import Named
from covidocp.data.rows import columns_of
from covidocp.model.problem import Problem

RISKS: dict[str, Callable[..., Any]] = {"mean": np.mean, "worst": np.max}


def variants(problem: Problem, over: Any) -> list[tuple[Mapping[str, float], Problem]]:
    """For each row of a table of parameters and initial values: its values, and the problem with them."""
    columns = columns_of(over, "over", list(problem.quantities))
    where = f"{os.fspath(over)}: " if isinstance(over, str | os.PathLike) else ""
    for name in columns:
        if name in problem.controls or name in problem.decisions:
            raise InputError(f"{where}{name} is part of the policy, which is the same in every row. Remove its column.")
        if name in ("horizon", "tf") and name not in problem.quantities:
            raise InputError(f"{where}One policy has one horizon. Remove that column, and give it with --horizon.")
        if name not in problem.quantities:
            raise InputError(f"{where}{unknown('parameter or state', name, problem.quantities)}")
    fitted = all(state.source and state.source.kind == "inferred" for state in problem.states.values())
    if problem.start and fitted and 0 < len(problem.states.keys() & columns) < len(problem.states):
        raise InputError(
            f"{where}The state at t = {problem.start:g} comes from a fit, and the table gives only part of it. Use "
            "that fit's restart-draws.csv, or give every state."
        )
    found: list[tuple[Mapping[str, float], Problem]] = []
    for i, row in enumerate(zip(*columns.values(), strict=True), 1):
        try:
            values = Named((name, finite(name, value)) for name, value in zip(columns, row, strict=True))
            found.append((values, problem.replace(set=values)))
        except InputError as error:
            raise InputError(f"{where}In row {i} of the values: {error}") from None
    if not found:
        raise InputError("`over` has no rows. Give it a set of values in each.")
    return found


def check_risk(risk: str) -> str:
    if not isinstance(risk, str) or risk not in RISKS:
        raise unknown("risk", str(risk), RISKS)
    return risk


def by_risk(objectives: Iterable[float], risk: str) -> float:
    """The mean or the worst of the members' costs. NaN if one has none."""
    return float(RISKS[check_risk(risk)](list(objectives)))
