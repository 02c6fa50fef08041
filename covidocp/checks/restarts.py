"""Looking for a better optimum from starts that the solver would not choose."""

from __future__ import annotations

import numpy as np

from ..model.solution import Solution, Status
from ..solver import solve

SHARES = (0.05, 0.5, 0.95)  # of a control's range
MULTIPLES = (-1.0, 1.0, 3.0)  # of its largest value, where it has no range
TOL = 1e-5


def better_start(found: Solution) -> str | None:
    """Says which constant controls lead to a clearly lower optimum than `found`, if any of a few do."""
    problem, (lower, upper) = found.problem, found.problem.bounds
    bounded, used = np.isfinite(upper - lower), np.abs(found.trajectory.controls.values).max(axis=(0, 1))
    tol, seconds = max(TOL, found.error), max(1.0, 2 * found.seconds)
    best, start = found, {}
    for share, multiple in zip(SHARES, MULTIPLES, strict=True):
        levels = np.clip(problem.idle + multiple * used, lower, upper)
        levels[bounded] = lower[bounded] + share * (upper - lower)[bounded]
        guess = {name: float(f"{level:.3g}") for name, level in zip(problem.controls, levels, strict=True)}
        other = solve(problem, tol=tol, guess=guess, time_limit=seconds)
        # The last term keeps an objective of zero from being undercut by rounding.
        margin = 30 * tol * max(abs(best.objective), abs(found.history[0].objective - found.objective), 1e-9)
        if other.status == Status.OPTIMAL and other.objective < best.objective - margin:
            best, start = other, guess
    if best is found:
        return None
    flags = " ".join(f"--guess {name}={level:g}" for name, level in start.items())
    return f"The methods agree, but there is a better local optimum, {best.objective:.5g}. Solve with {flags} for it."
