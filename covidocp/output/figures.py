"""Figures of a solution and of a simulation: a panel for each state and each control."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from covidocp.model.compiled import LOCK
from covidocp.model.problem import Control, Problem
from covidocp.model.solution import Solution, Status

from . import style

if TYPE_CHECKING:
    import pandas as pd

    from covidocp.simulation.simulate import Simulation

MOST_PANELS = 24  # beyond this, S1, S2, ... share a panel
LEAST_FAMILY = 3
DWARFED = 30  # a peak this many times lower than another is flat on a linear axis


def solution_figure(solution: Solution, uncontrolled: Simulation | None) -> Figure:
    """Each state with and without control, then the controls."""
    optimal = solution.status == Status.OPTIMAL
    label = "optimal control" if optimal else f"with control ({solution.status})"
    baseline = None if uncontrolled is None else uncontrolled.to_frame()
    return _figure(solution.problem, solution.to_frame(), label, baseline, "" if optimal else " (not optimal)")


def simulation_figure(simulation: Simulation) -> Figure:
    return _figure(simulation.problem, simulation.to_frame(), "", None, "")


def heading(problem: Problem) -> str:
    return f"{problem.name}: {problem.title}" if problem.title else problem.name


def control_axis(axes: Axes, control: Control, low: float, high: float) -> None:
    """Show both bounds, unless that would flatten a control whose values lie between `low` and `high`."""
    width = control.upper - control.lower
    if 0 < width < np.inf and not 1e-6 * width < high - low < 0.15 * width:
        axes.set_ylim(control.lower - 0.04 * width, control.upper + 0.04 * width)


def state_axis(axes: Axes, controlled: Sequence[ArrayLike], uncontrolled: Sequence[ArrayLike]) -> None:
    """Make the axis logarithmic where the uncontrolled peak would flatten a positive controlled curve."""
    curves = [*controlled, *uncontrolled]
    low, high = min(np.min(curve) for curve in curves), max(np.max(curve) for curve in uncontrolled)
    # What is within the solver's error of zero is neither a curve nor a negative value.
    peaks = [peak for peak in map(np.max, controlled) if peak > 1e-9 * high]
    if peaks and DWARFED * min(peaks) < high and low >= -1e-6 * min(peaks):
        top = axes.dataLim.y1  # with any limit that is drawn
        axes.set_yscale("log")
        axes.set_ylim(0.7 * max(low, 1e-3 * min(peaks)), 2 * top)


def _figure(problem: Problem, frame: pd.DataFrame, label: str, baseline: pd.DataFrame | None, suffix: str) -> Figure:
    controls = {name: control for name, control in problem.controls.items() if not control.off}
    crowded = len(problem.states) + len(controls) > MOST_PANELS
    groups = _groups(problem.states, crowded) + _groups(controls, crowded)
    size = (3.2, 2.3) if len(groups) <= 6 else (2.7, 2.0)
    figure, panels = style.panels(
        len(groups), columns=4 if len(groups) in (7, 8) else None, size=size, title=heading(problem) + suffix
    )
    limits = _limits(problem)
    for axes, names in zip(panels, groups, strict=True):
        first, is_control = names[0], names[0] in controls
        colors = _shades(len(names)) if len(names) > 1 else [style.RED if is_control else style.BLUE]
        for name, color in zip(names, colors, strict=True):
            width = 1.6 if len(names) == 1 else 1.0
            axes.plot(frame["t"], frame[name], color=color, lw=width, label="" if is_control else label, zorder=3)
            if baseline is not None and not is_control:
                grey = style.GREY if len(names) == 1 else color
                axes.plot(baseline["t"], baseline[name], "--", color=grey, lw=0.75 * width, label="no control")
            shown = axes.dataLim.intervaly
            for limit in limits.get(name, ()):
                if shown[0] - np.ptp(shown) <= limit <= shown[1] + np.ptp(shown):  # a far one would flatten the curve
                    axes.axhline(limit, color="black", ls=":", lw=1, label="limit")
        if baseline is not None and not is_control:
            state_axis(axes, [frame[names]], [baseline[names]])
        style.time_axis(axes, problem)
        if len(names) > 1:
            style.label(axes, "", _stem(first), f"{first} (dark) to {names[-1]} (light)")
        else:
            meaning = (controls[first] if is_control else problem.states[first]).meaning
            title = f"control: {meaning}".removesuffix(": ") if is_control else meaning
            style.label(axes, "", first, textwrap.fill(title, 36, max_lines=2))
        if is_control and len({(controls[name].lower, controls[name].upper) for name in names}) == 1:
            control_axis(axes, controls[first], *axes.dataLim.intervaly)
    style.legend(figure)
    return figure


def _groups(names: Mapping[str, Any], crowded: bool) -> list[list[str]]:
    """The names for each panel. In a large model, those that differ only after a _ or in their digits go together."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(_stem(name) if crowded else name, []).append(name)
    groups = []
    for family in families.values():
        groups += [family] if len(family) >= LEAST_FAMILY else [[name] for name in family]
    return groups


def _stem(name: str) -> str:
    return re.sub(r"\d+|(?<=.)_.*", "", name)


def _shades(count: int) -> list[Any]:
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def _limits(problem: Problem) -> dict[str, list[float]]:
    """The constant limits that path constraints put on single states and controls."""
    s = problem.symbols
    limits: dict[str, list[float]] = {}
    with LOCK:
        *_, right = problem.equations.values(0.0, problem.x0, problem.idle, problem.p, problem.horizon.value)
        for i in problem.indices("path"):
            if s.left[i].is_symbolic() and not ca.depends_on(s.right[i], ca.vertcat(s.t, s.x, s.u, s.tf)):
                limits.setdefault(s.left[i].name(), []).append(float(right[i]))
    return limits
