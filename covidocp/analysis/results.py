"""The summary of an analysis, and its folder of results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from covidocp.base.errors import InputError
from covidocp.output import words
from covidocp.output.cells import cells
from covidocp.output.display import html
from covidocp.output.files import Folder, check_format, figure_names, result_folder, write_csv, write_json
from covidocp.output.overview import Section

if TYPE_CHECKING:
    import pandas as pd

    from .analyze import Analysis

PARAMETER_HEADER = ("parameter", "value", "sensitivity index", "R0 = 1 at")
MOST_PARAMETERS = 40  # that a table shows


def summary(analysis: Analysis, r0: pd.Series | None = None) -> dict[str, Any]:
    """What `analysis.json` and --json hold."""
    problem = analysis.problem
    varied = {}
    if r0 is not None:
        varied["vary"] = {"values": {name: list(r0.index.get_level_values(name)) for name in r0.index.names}}
        varied["vary"]["r0"] = r0.tolist()
    return {
        "format": 1,
        "problem": problem.name,
        "r0": analysis.r0,
        "disease_free": analysis.disease_free,
        "sensitivity": analysis.sensitivity,
        "thresholds": analysis.thresholds,
        "equilibria": [
            {**vars(found), "eigenvalues": [[value.real, value.imag] for value in found.eigenvalues]}
            for found in analysis.equilibria
        ],
        "nonnegative": not analysis.leaks,
        "leaks": [vars(leak) for leak in analysis.leaks],
        **varied,
        **({"prcc": analysis.prcc, "p_values": analysis.p_values} if analysis.prcc else {}),
        "warnings": analysis.warnings,
        **words.rests_on(problem, initial=any(found.neutral for found in analysis.equilibria)),
    }


def parameter_rows(analysis: Analysis) -> list[tuple[str, float, float, float | None]]:
    """Under PARAMETER_HEADER, the parameters that move R0, the strongest first."""
    indices, thresholds = analysis.sensitivity, analysis.thresholds
    moving = [name for name in indices if indices[name] != 0 or name in thresholds]
    moving.sort(key=lambda name: -round(abs(indices[name]), 9))
    return [(name, analysis.problem.parameters[name].value, indices[name], thresholds.get(name)) for name in moving]


def to_html(analysis: Analysis) -> str:
    """What a notebook shows."""
    title = f"{analysis.problem.name}: R0 = {analysis.r0:.10g}"
    told = [Section(title, cells(parameter_rows(analysis)[:MOST_PARAMETERS]), PARAMETER_HEADER)]
    if analysis.correlations:
        told.append(Section("", cells(analysis.correlations.rows()), ("sampled", "PRCC with R0", "p-value")))
    return html([*told, Section(sentences=analysis.warnings)])


def save(analysis: Analysis, folder: Folder, r0: pd.Series | None, format: str) -> None:
    from covidocp.output import bars, style

    from . import figures as analysis_figures

    names = getattr(getattr(r0, "index", None), "names", [None])
    if r0 is not None and not all(name in analysis.problem.quantities for name in names):
        raise InputError("r0 must be a result of r0_over.")
    check_format(format)
    stale = ("r0.csv", "sample.csv", *figure_names("r0", "sensitivity"), *bars.PRCC_FILES)
    with result_folder(folder, stale=stale) as stage:
        write_json(stage / "analysis.json", summary(analysis, r0))
        style.save(analysis_figures.sensitivity_figure(analysis), stage / f"sensitivity.{format}")
        if r0 is not None:
            write_csv(stage / "r0.csv", r0.reset_index(allow_duplicates=True))
            style.save(analysis_figures.r0_figure(analysis, r0), stage / f"r0.{format}")
        if analysis.correlations:
            write_csv(stage / "sample.csv", analysis.sample)
            bars.save_prcc(analysis.correlations, analysis.problem.name, "R0", stage, format)
