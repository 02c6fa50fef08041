"""The summary of a fit, its figure, and its folder of results."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from covidocp.base.errors import InputError
from covidocp.language.export import to_toml
from covidocp.output.files import Folder, check_folder, result_folder, write_csv, write_json
from covidocp.output.words import rests_on

from .observations import spelt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .fit import Fit


def summary(fit: Fit) -> dict[str, Any]:
    """What `fit.json` and --json hold."""
    return {
        "format": 1,
        "problem": fit.problem.name,
        "converged": fit.converged,
        "estimates": fit.estimates,
        "standard_errors": fit.standard_errors,
        "correlations": fit.correlations,
        "assumptions": fit.assumptions,
        "sum_of_squares": fit.sum_of_squares,
        "r_squared": fit.r_squared,
        "points": fit.points,
        "origin": spelt(fit.origin) if isinstance(fit.origin, datetime) else fit.origin,
        "observe": fit.observe,
        "warnings": fit.warnings,
        "assumed": rests_on(fit.problem, initial=True)["assumed"],
    }


def figure(fit: Fit) -> Figure:
    """A panel of data against model for each observed expression."""
    from covidocp.output import style

    table = fit.to_frame()
    t = np.linspace(0, table["t"].iloc[-1], 600)
    drawn, panels = style.panels(len(fit.observe), size=(4.6, 3.2), title=f"{fit.problem.name}: data and fitted model")
    since = f" since {spelt(fit.origin)}" if fit.origin else ""
    for axes, (text, model) in zip(panels, fit(t).items(), strict=True):
        axes.plot(table["t"], table[f"{text} data"], "o", color=style.GREY, markersize=2.5, label="data")
        axes.plot(t, model, color=style.RED, linewidth=1.5, label="model")
        axes.margins(x=0.02)
        heading = f"{fit.observe[text]}\nR² = {fit.r_squared[text]:.4f}"
        style.label(axes, style.time_label(fit.problem) + since, text, heading)
    style.legend(drawn)
    return drawn


def would_spoil(fit: Fit, folder: Folder) -> bool:
    """Whether saving would put a fit that did not converge in the place of an earlier one."""
    return not fit.converged and (Path(folder) / "fit.json").exists()


def save(fit: Fit, folder: Folder) -> None:
    from covidocp.output import style

    if would_spoil(fit, check_folder(folder)):
        raise InputError(f"This fit did not converge, and '{folder}' holds an earlier one. Choose another folder.")
    with result_folder(folder) as stage:
        write_json(stage / "fit.json", summary(fit))
        table = fit.to_frame()
        write_csv(stage / "fit.csv", table.assign(date=table["date"].map(spelt)) if "date" in table else table)
        (stage / "fitted.toml").write_text(to_toml(fit.problem), encoding="utf-8")
        style.save(figure(fit), stage / "fit.png")
