"""Looking for a better optimum from starts that the solver would not choose."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from covidocp.model.expression import of_time
from covidocp.model.solution import Solution, Status
from covidocp.solver.solve import solve

SHARES = (0.05, 0.5, 0.95)  # of a control's range
MULTIPLES = (-1.0, 1.0, 3.0)  # of its largest value, where it has no range
TOL = 1e-5
SECONDS, PULSED_SECONDS = 1.0, 5.0  # for a start; the timing of pulses settles slowly


def better_start(found: Solution) -> str | None:
    """Says which start leads to a clearly lower optimum than `found`, if any of a few does."""
    tol, best, start = max(TOL, found.error), found, {}
    for texts, seconds in _starts(found):
        guess = {name: of_time(text) for name, text in texts.items()}
        other = solve(found.problem, tol=tol, guess=guess, time_limit=max(seconds, 2 * found.seconds))
        # The last term keeps an objective of zero from being undercut by rounding.
        margin = 30 * tol * max(abs(best.objective), abs(found.history[0].objective - found.objective), 1e-9)
        if other.status == Status.OPTIMAL and other.objective < best.objective - margin:
            best, start = other, texts
    if best is found:
        return None
    flags = " ".join(f'--guess "{name}={text}"' for name, text in start.items())
    return f"The methods agree, but there is a better local optimum, {best.objective:.5g}. For it, solve with\n{flags}"


def _starts(found: Solution) -> Iterator[tuple[dict[str, str], float]]:
    """Each free control's guess, as a user would type it; and the time that the start deserves."""
    problem, (lower, upper) = found.problem, found.problem.bounds
    bounded, used = np.isfinite(upper - lower), np.abs(found.trajectory.controls.values).max(axis=(0, 1))
    levels = np.clip(problem.idle + np.outer(MULTIPLES, used), lower, upper)
    levels[:, bounded] = lower[bounded] + np.outer(SHARES, (upper - lower)[bounded])
    free = {name: levels[:, i] for i, name in enumerate(problem.controls) if lower[i] < upper[i]}
    for rank in range(len(levels)):
        yield {name: f"{own[rank]:.3g}" for name, own in free.items()}, SECONDS
    # Over a long horizon, repeated lockdowns can beat any steady effort, and no constant start leads to them.
    pulse = f"fmod(t, {found.horizon / 2:.3g}) < {found.horizon / 6:.3g}"
    yield {name: f"if_else({pulse}, {own[2]:.3g}, {own[:2].mean():.3g})" for name, own in free.items()}, PULSED_SECONDS
