"""What every method returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from covidocp.base.errors import InputError
from covidocp.base.frozen import Array, Named

from .piecewise import Piecewise, merged
from .problem import Problem

if TYPE_CHECKING:
    import pandas as pd


class Status(StrEnum):
    OPTIMAL = "optimal"  # a local optimum within tol, confirmed by integrating its control again
    INACCURATE = "inaccurate"  # an answer, but not one shown to be within tol
    INFEASIBLE = "infeasible"  # no control was found that keeps the constraints
    FAILED = "failed"  # no answer


@dataclass(frozen=True)
class Switch:
    """A time at which a control meets or leaves one of its bounds."""

    control: str
    bound: Literal["min", "max"]
    time: float


@dataclass(frozen=True)
class Step:
    """One round of a method: a mesh solved, or an iteration of a sweep."""

    intervals: int
    iterations: int
    objective: float
    error: float


@dataclass(frozen=True)
class Member:
    """How one set of values fares under a policy that serves many: its cost, and the constraints that it breaks."""

    values: Mapping[str, float]
    objective: float
    breaks: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States, controls and costates on common breaks, with H = L + costates . f + multipliers . (left - right).

    The controls count only within their bounds: clip them. `multipliers` holds, on the controls' nodes, the density
    in time of each path constraint's multiplier.
    """

    states: Piecewise
    controls: Piecewise
    costates: Piecewise
    multipliers: Piecewise | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of a solve. Only `status == "optimal"` is a promise; `message` says what to change otherwise.

    `error` is the estimated relative error of `objective`. `active` gives, for each path constraint, the spans of time
    on which it binds. `shadow_prices` gives, for each terminal and integral constraint, the derivative of the optimal
    cost with respect to its right side.
    """

    problem: Problem
    method: str
    status: Status
    message: str
    objective: float = np.nan
    error: float = np.inf
    horizon: float = np.nan
    seconds: float = 0.0
    switches: tuple[Switch, ...] = ()
    active: Mapping[str, tuple[tuple[float, float], ...]] = field(default_factory=Named)
    shadow_prices: Mapping[str, float] = field(default_factory=Named)
    history: tuple[Step, ...] = ()
    _trajectory: Trajectory | None = None
    optima: tuple[Solution, ...] = ()  # after a search: the distinct ones, best first
    members: tuple[Member, ...] = ()  # of a solve over many sets of values, whose `objective` is by the `risk`
    risk: str | None = None
    relaxed: float | None = None  # the optimum without steps and tiers, or with each member's values known

    def __repr__(self) -> str:
        return (
            f"<Solution of {self.problem.name} by {self.method}: {self.status}, "
            f"objective {self.objective:.10g}, error {self.error:.1e}>"
        )

    @property
    def decisions(self) -> Mapping[str, float]:
        """The constants that the solver chose. `problem` holds them as the values of its parameters."""
        return Named((name, self.problem.parameters[name].value) for name in self.problem.decisions)

    @property
    def has_trajectory(self) -> bool:
        return self._trajectory is not None

    @property
    def trajectory(self) -> Trajectory:
        if self._trajectory is None:
            raise InputError(f"This solution is {self.status} and has no trajectory: {self.message}")
        return self._trajectory

    def __call__(self, times: ArrayLike) -> dict[str, Array]:
        """The states, controls and costates (`lambda_<state>`) at one time or many, by name."""
        trajectory, problem = self.trajectory, self.problem
        t = within_horizon(times, self.horizon)
        values = [trajectory.states(t), np.clip(trajectory.controls(t), *problem.bounds), trajectory.costates(t)]
        names = [*problem.states, *problem.controls, *(f"lambda_{name}" for name in problem.states)]
        return dict(zip(names, np.moveaxis(np.concatenate(values, axis=-1), -1, 0), strict=True))

    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """A table of `t`, the states, the controls and `lambda_<state>`: by default on a grid that shows all detail."""
        import pandas as pd

        t = plotting_times(self.trajectory.states.breaks) if times is None else np.ravel(times)
        return pd.DataFrame({"t": within_horizon(t, self.horizon), **self(t)})

    @cached_property
    def sensitivities(self) -> Mapping[str, float]:
        """The derivative of the optimal cost with respect to each parameter and initial value."""
        from .envelope import sensitivities

        return sensitivities(self.problem, self.trajectory, self.shadow_prices)


def within_horizon(times: ArrayLike, horizon: float) -> Array:
    t = np.asarray(times, dtype=float)
    # The slack lets through a free horizon that was rounded for print.
    if not np.all((t >= -1e-9 * horizon) & (t <= horizon * (1 + 1e-6))):
        raise InputError(f"Times must lie between 0 and the horizon, {horizon:.10g}.")
    return t


def plotting_times(breaks: Array) -> Array:
    """An even grid, with more points where the mesh is finer and on both sides of each break, where controls jump."""
    horizon = breaks[-1]
    even = np.linspace(0.0, horizon, 1001)
    if len(breaks) > 300:  # a sweep's grid is itself fine enough
        breaks = np.append(breaks[: -1 : len(breaks) // 150], horizon)
    widths = np.diff(breaks)
    narrow = widths < horizon / 100
    inside = breaks[:-1][narrow, None] + widths[narrow, None] * np.linspace(0, 1, 9)[1:-1]
    t = merged(even, inside, breaks, np.maximum(breaks[1:-1] - 1e-9 * horizon, 0.0))
    return t[np.append(np.diff(t) > 1e-10 * horizon, True)]
