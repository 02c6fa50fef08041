"""How far a fit can be trusted: R², standard errors, and what they assume."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array

from .estimation import Minimum


def r_squared(data: Array, model: Array) -> Array:
    """For each column, over the rows that have data. NaN for a constant series."""
    total = np.nansum((data - np.nanmean(data, axis=0)) ** 2, axis=0)
    return 1 - np.nansum((model - data) ** 2, axis=0) / np.where(total > 0, total, np.nan)


def uncertainty(minimum: Minimum) -> tuple[Array, Array]:
    """Standard errors and correlations from s^2 (J'J)^-1. An error is infinite where the data do not fix the value."""
    count, unknowns = minimum.jacobian.shape
    norms = np.linalg.norm(minimum.jacobian, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    _, singular, directions = np.linalg.svd(minimum.jacobian / norms, full_matrices=False)
    blind = singular < 1e-7  # beyond what the integration resolves
    unfixed = np.linalg.norm(directions[blind], axis=0) > 1e-4
    root = directions / np.where(blind, 1e-12, singular)[:, None]
    spread = np.linalg.norm(root, axis=0)
    variance = minimum.sum_of_squares / (count - unknowns) if count > unknowns else np.nan
    errors = np.sqrt(variance) * np.linalg.norm(root[~blind], axis=0) / norms
    return np.where(unfixed, np.inf, errors), root.T @ root / np.outer(spread, spread)


def doubts(
    names: Sequence[str], minimum: Minimum, held: NDArray[np.bool_], errors: Array, correlations: Array
) -> Iterator[str]:
    """Warnings about the estimates. `held` marks those on a bound."""
    if not minimum.converged:
        yield "The search did not converge. Free fewer values, bound them with --bounds, or start elsewhere with --set."
    for name, value in zip(itertools.compress(names, held), minimum.values[held], strict=True):
        yield f"{name} ends on its bound of {value:g}, so it has no standard error. Fix it, or widen --bounds."
    vague = errors > 0.25 * np.abs(minimum.values)
    explained = set()
    for i, j in itertools.combinations(range(len(names)), 2):
        if abs(correlations[i, j]) > 0.98 and (vague[i] or vague[j]):
            explained |= {i, j}
            yield (
                f"The data cannot tell {names[i]} and {names[j]} apart (correlation {correlations[i, j]:.4f}). "
                "Fix one of them, or observe more."
            )
    for i, name in enumerate(names):
        if not minimum.jacobian[:, i].any():
            yield f"{name} has no effect on what is observed, so the data say nothing about it."
        elif i not in explained and (math.isinf(errors[i]) or (errors[i] > abs(minimum.values[i]) and not held[i])):
            yield f"The data do not determine {name}: its standard error exceeds its value. Fix it, or observe more."


def assumptions(data: Array, model: Array, divisors: Array) -> str:
    """What the standard errors rest on, and whether the residuals belie it, as for cumulative counts they mostly do."""
    text = (
        "The standard errors assume that the model is right and nearly linear in the estimates, and that the scaled "
        "residuals are independent with one variance."
    )
    lags = []
    for series, residuals in zip((data / divisors).T, ((model - data) / divisors).T, strict=True):
        r = residuals[~np.isnan(series)]
        if len(r) >= 10 and np.abs(r).max() > 1e-5 * np.nanmax(np.abs(series)):  # more than the integration's error
            lags.append(r[1:] @ r[:-1] / (r @ r))
    if max(lags, default=0) > 0.5:
        text += f" Here neighbouring residuals are correlated ({max(lags):.2f}), so the true errors are larger."
    return text
