"""The folder of a comparison: its table, its epidemic curves, and cost against effect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from covidocp.base.errors import InputError
from covidocp.model.solution import Status
from covidocp.output import style
from covidocp.output.figures import heading, state_axis
from covidocp.output.files import Folder, check_folder, result_folder, write_csv
from covidocp.simulation.simulate import simulate

from .frontier import DOMINATED, EXTENDED, FRONTIER

if TYPE_CHECKING:
    from .compare import Comparison

MOST_NAMED = 7
MOST_POINTS = 16
MOST_STATES = 12
FILES = ("strategies.csv", "strategies.png", "frontier.png")


def would_spoil(comparison: Comparison, folder: Folder) -> bool:
    """Whether saving would put a comparison with no optimal strategy in the place of an earlier one."""
    found = any(solution.status == Status.OPTIMAL for solution in comparison.solutions.values())
    return not found and (check_folder(folder) / FILES[0]).exists()


def save(comparison: Comparison, folder: Folder) -> None:
    if would_spoil(comparison, folder):
        raise InputError(f"No strategy is optimal, and '{folder}' holds an earlier result. Choose another folder.")
    table = comparison.to_frame()
    with result_folder(folder, stale=FILES) as stage:
        write_csv(stage / "strategies.csv", table)
        if (table["status"] == Status.OPTIMAL).any():
            style.save(curves_figure(comparison), stage / "strategies.png")
        if (table["dominance"] != "").any():
            style.save(frontier_figure(comparison), stage / "frontier.png")


def curves_figure(comparison: Comparison) -> Figure:
    """The infected under each strategy, or each state where the problem does not say which are infected."""
    problem = comparison.problem
    infected = problem.epidemic.infected if problem.epidemic else ()
    groups = [infected] if infected else [(name,) for name in problem.states][:MOST_STATES]
    size = (6.4, 3.6) if len(groups) == 1 else (3.2, 2.5)
    figure, panels = style.panels(len(groups), size=size, title=heading(problem))
    curves: list[tuple[Any, dict[str, Any]]] = []
    for name, solution in comparison.solutions.items():
        if solution.status == Status.OPTIMAL and not all(c.off for c in solution.problem.controls.values()):
            rank = len(curves)
            look = style.line(rank) if rank < MOST_NAMED - 1 else {"color": "#c4c4c4", "linewidth": 0.7, "zorder": 1.5}
            label = _label(name) if rank < MOST_NAMED - 1 else "ranked lower"
            curves.append((solution.to_frame(), look | {"label": label}))
    longest = max(s.horizon for s in comparison.solutions.values() if s.status == Status.OPTIMAL)
    idle = simulate(problem.replace(horizon=longest))
    if idle.ok:
        curves.append((idle.to_frame(), {"color": "black", "linewidth": 1.2, "linestyle": "--", "label": "no control"}))
    for axes, names in zip(panels, groups, strict=True):
        sums = [frame[list(names)].sum(axis=1) for frame, _ in curves]
        for (frame, look), values in zip(curves, sums, strict=True):
            axes.plot(frame["t"], values, **look)
        if idle.ok:
            state_axis(axes, sums[:-1], sums[-1:])
        total = " + ".join(names if len(names) <= 6 else [names[0], "...", names[-1]])
        style.label(axes, style.time_label(problem), f"infected ({total})" if infected else total)
    style.legend(figure, columns=4)
    return figure


def frontier_figure(comparison: Comparison) -> Figure:
    table, effect = comparison.to_frame(), comparison.effect
    table = table[table["dominance"] != ""].sort_values(effect, kind="stable")
    figure, (axes,) = style.panels(size=(6.4, 4.2), title=heading(comparison.problem))
    looks: dict[str, dict[str, Any]] = {
        FRONTIER: {"color": style.BLUE, "marker": "o", "zorder": 3},
        EXTENDED: {"color": style.RED, "marker": "s", "markerfacecolor": "none", "linestyle": ""},
        DOMINATED: {"color": style.GREY, "marker": "x", "linestyle": ""},
    }
    for mark, look in looks.items():
        rows = table[table["dominance"] == mark]
        if len(rows):
            axes.plot(rows[effect], rows["control_cost"], markersize=5, label=mark, **look)
    axes.margins(x=0.08, y=0.08)
    style.label(axes, effect.replace("_", " "), "cost of the controls")
    style.legend(figure)

    # Name the points, those of the frontier first, wherever a name finds room.
    figure.draw_without_rendering()
    spots = axes.transData.transform(table[[effect, "control_cost"]].to_numpy())
    taken = [Bbox([spot - 3, spot + 3]) for spot in spots]
    named = table.sort_index().sort_values("dominance", key=lambda marks: marks != FRONTIER, kind="stable")
    named = named[~(named["icer"].duplicated() & named["icer"].notna())]  # a twin with more controls adds nothing
    for _, row in (named if len(named) <= MOST_POINTS else named[named["dominance"] == FRONTIER]).iterrows():
        for dx, dy in np.array([(1, -1), (-1, 1), (1, 1), (-1, -1)]):
            text = axes.annotate(
                style.plain(row["strategy"]),
                (row[effect], row["control_cost"]),
                xytext=(4 * dx, 3 * dy),
                textcoords="offset points",
                ha="left" if dx > 0 else "right",
                va="bottom" if dy > 0 else "top",
                fontsize=style.FONT - 1,
                color=looks[row["dominance"]]["color"],
            )
            box = text.get_window_extent()
            crowded = box.count_overlaps(taken[len(spots) :] if row["dominance"] == FRONTIER else taken)
            if not crowded and axes.bbox.x0 <= box.x0 and box.x1 <= axes.bbox.x1:
                taken.append(box)
                break
            text.remove()
    return figure


def _label(name: str) -> str:
    # Matplotlib leaves a label that starts with _ out of the legend.
    return style.plain(f" {name}" if name.startswith("_") else name)
