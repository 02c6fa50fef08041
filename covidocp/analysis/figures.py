"""The figures of an analysis: the sensitivity indices, and R0 along one parameter or over two."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from covidocp.output import style
from covidocp.output.bars import bars_figure

if TYPE_CHECKING:
    import pandas as pd

    from .analyze import Analysis


def sensitivity_figure(analysis: Analysis) -> Figure:
    """A bar for each parameter that moves R0, the strongest on top."""
    moving = {name: index for name, index in analysis.sensitivity.items() if abs(index) > 0}
    title = f"{analysis.problem.name}: R₀ = {analysis.r0:.6g}"
    return bars_figure(moving, title, "sensitivity index: % change in R0 for 1% in the parameter")


def r0_figure(analysis: Analysis, r0: pd.Series) -> Figure:
    """R0 as a curve or as contours, with the level 1 and the problem's own values marked."""
    r0 = r0[~r0.index.duplicated()].sort_index()
    figure, (axes,) = style.panels(size=(5.5, 3.8), title=analysis.problem.name)
    present = [analysis.problem.quantities[name].value for name in r0.index.names]
    axis_values = [r0.index.unique(name).to_numpy() for name in r0.index.names]
    if len(present) == 1:
        axes.plot(r0.index, r0, color=style.BLUE)
        axes.axhline(1, color="black", linestyle="--", linewidth=1, label="R₀ = 1")
        style.label(axes, r0.index.name, "R0")
    else:
        _contours(figure, axes, axis_values[0], axis_values[1], r0.unstack().to_numpy().T)
        style.label(axes, *r0.index.names)
    if all(values[0] <= value <= values[-1] for value, values in zip(present, axis_values, strict=True)):
        x, y = [*present, analysis.r0][:2]
        axes.plot(x, y, "o", color="white", markeredgecolor="black", clip_on=False, label="the problem's values")
    for values, set_scale in zip(axis_values, (axes.set_xscale, axes.set_yscale), strict=False):
        if len(values) > 2 and values[0] > 0 and np.allclose(values[1:] / values[:-1], values[1] / values[0]):
            set_scale("log")
    style.legend(figure)
    return figure


def _contours(figure: Figure, axes: Axes, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    known = z[np.isfinite(z)]
    if min(z.shape) < 2 or not known.size or np.ptp(known) <= 1e-12 * known.max():
        drawn = axes.pcolormesh(x, y, z, shading="nearest")
    else:
        # R0 often has a pole at the edge of the grid, which would take all the colours.
        top = min(known.max(), 1.5 * np.quantile(known, 0.9)) or known.max()
        levels = MaxNLocator(14).tick_values(known.min(), top)
        drawn = axes.contourf(x, y, z, levels, extend="max" if levels[-1] < known.max() else "neither")  # type: ignore[assignment]
        if known.min() < 1 < known.max():
            axes.contour(x, y, z, [1], colors=style.RED, linewidths=2)
            axes.plot([], [], color=style.RED, linewidth=2, label="R₀ = 1")
    bar = figure.colorbar(drawn, ax=axes)
    bar.set_label("R₀", fontsize=style.FONT)
    bar.ax.tick_params(labelsize=style.FONT - 1)
