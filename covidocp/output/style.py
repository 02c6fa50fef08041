"""The look of every figure. Figures are plain `Figure` objects: no pyplot, back end or rcParams is touched."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

if TYPE_CHECKING:
    from covidocp.model.problem import Problem

# Okabe and Ito's colours, which people with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN = COLORS[:3]
GREY = "#707070"
DASHES = ("-", "--", "-.", ":")
FONT = 9


def line(index: int) -> dict[str, Any]:
    """Keyword arguments for `plot` that tell the curves of one panel apart, also in grey."""
    return {"color": COLORS[index % len(COLORS)], "linestyle": DASHES[index % len(DASHES)], "linewidth": 1.5}


def plain(text: object) -> str:
    """A user's text for a title or label: not read as mathematics, and with a code for a letter that the fonts lack."""
    return "".join(map(_letter, str(text))).replace("$", r"\$")


def _letter(c: str) -> str:
    if c.isascii() or not c.isprintable():
        return c if c.isprintable() or c == "\n" else " "
    fonts = (get_font(findfont(FontProperties(family=[name]))) for name in FontProperties().get_family())
    return c if any(font.get_char_index(ord(c)) for font in fonts) else ascii(c)[1:-1]


def time_label(problem: Problem) -> str:
    """For `label`, which makes it plain."""
    unit = problem.time_unit
    return f"time ({unit if unit.endswith('s') or len(unit) < 3 else unit + 's'})" if unit else "time"


def panels(
    count: int = 1, *, columns: int | None = None, size: tuple[float, float] = (3.2, 2.3), title: str = ""
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` styled panels, each of `size` in inches, in reading order."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else max(3, math.ceil(math.sqrt(0.75 * count))))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained", facecolor="white")
    grid = figure.add_gridspec(rows, columns)
    if title:
        figure.suptitle(plain(title), fontsize=FONT + 2, wrap=True)
    return figure, [tidy(figure.add_subplot(grid[i])) for i in range(count)]


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT - 1)
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.margins(x=0)
    axes.ticklabel_format(scilimits=(-3, 5), useMathText=True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(FONT)
        axis.get_offset_text().set_fontsize(FONT - 1)
    return axes


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Name the axes of a panel, in plain text."""
    axes.set_xlabel(plain(x))
    axes.set_ylabel(plain(y))
    axes.set_title(plain(title), fontsize=FONT)


def legend(figure: Figure, axes: Iterable[Axes] | None = None, *, columns: int = 4) -> None:
    """One legend under the figure, with each label of its panels once."""
    entries: dict[str, Any] = {}
    for panel in figure.axes if axes is None else axes:
        for handle, text in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
    if entries:
        widest = 0.6 + 0.08 * max(map(len, entries))  # in inches, with its sample of the line
        columns = max(1, min(columns, int(figure.get_figwidth() / widest)))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=FONT
        )


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format of its suffix: fit for print, but at most 4000 pixels a side."""
    figure.savefig(path, dpi=min(200, 4000 / max(figure.get_size_inches())), facecolor="white")
