"""The figure of a fit: for each series the data, the model and its bands, and under them the residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from covidocp.base.frozen import Array
from covidocp.data.moments import spelt
from covidocp.output import style

from .likelihoods import LEAST_MEAN, Counts
from .observed import has_total
from .uncertainty import LEVEL, Uncertainty

if TYPE_CHECKING:
    from .fit import Fit

MOST_ACROSS = 3


def figure(fit: Fit) -> Figure:
    seen, uncertainty, count = fit._data, fit._uncertainty, len(fit.observe)
    with np.errstate(all="ignore"):
        curve, scatter, residuals = _bands(uncertainty)
    dense = np.linspace(fit.problem.start, seen.times[-1], 600)
    smooth = fit(dense)
    columns = min(count, MOST_ACROSS)
    rows = -(-count // columns)
    size = (6.0 if count == 1 else 4.4, 2.1)
    drawn, panels = style.panels(
        2 * rows * columns, columns=columns, size=size, title=f"{fit.problem.name}: data and fitted model"
    )
    panels[0].get_gridspec().set_height_ratios([2.5, 1] * rows)  # type: ignore[union-attr]
    unused = set(panels)
    for j, text in enumerate(fit.observe):
        place = j + j // columns * columns
        above, below = panels[place], panels[place + columns]
        unused -= {above, below}
        known = ~np.isnan(seen.values[:, j])
        t = seen.times[known]
        above.fill_between(t, *scatter[:, known, j], color=style.BLUE, alpha=0.15, lw=0, label="95%, data")
        above.fill_between(t, *curve[:, known, j], color=style.RED, alpha=0.3, lw=0, label="95%, model")
        above.plot(t, seen.values[known, j], "o", color=style.GREY, markersize=2.5, label="data")
        line = (t, fit._model[known, j]) if has_total(text) else (dense, smooth[text])
        above.plot(*line, color=style.RED, linewidth=1.5, label="model")
        style.label(above, y=text, title=f"{fit.observe[text]}\nR² = {fit.r_squared[text]:.4f}")
        above.margins(x=0.02)
        below.sharex(above)
        below.axhspan(-1.96, 1.96, color=style.BLUE, alpha=0.15, lw=0)
        below.axhline(0, color=style.RED, linewidth=1)
        below.plot(t, residuals[known, j], "o", color=style.GREY, markersize=2.5)
        below.update_datalim([(t[0], -3), (t[0], 3)])
        below.margins(x=0.02)
        style.time_axis(below, fit.problem)
        since = f" since {spelt(fit.origin)}" if fit.origin and fit.problem.date is None else ""
        style.label(below, below.get_xlabel() + since if since else "", "residual, in s.d.")
        above.tick_params(labelbottom=False)
    for axes in unused:
        axes.remove()
    style.legend(drawn)
    return drawn


def _bands(uncertainty: Uncertainty) -> tuple[Array, Array, Array]:
    """The lower and upper ends for the model and for the data at each row, and data less model in their deviations."""
    misfit = uncertainty.misfit
    model, slopes = misfit.predict(uncertainty.minimum.values)
    error = np.linalg.norm(slopes @ uncertainty.root.T, axis=-1)
    variance = uncertainty.variance * misfit.noise.deviation(model) ** 2 + error**2
    sides = np.array([-1, 1])[:, None, None]
    residuals = -misfit.noise.residuals(misfit.data, model)[0] / np.sqrt(uncertainty.variance)
    if not isinstance(misfit.noise, Counts):
        reach = uncertainty.quantile * sides
        return model + reach * error, model + reach * np.sqrt(variance), residuals
    mean = np.maximum(model, LEAST_MEAN)
    size = mean**2 / np.maximum(variance - mean, 1e-9 * mean)
    scatter = stats.nbinom.ppf((1 + LEVEL * sides) / 2, size, size / (size + mean))
    return mean * np.exp(uncertainty.quantile * sides * error / mean), scatter, residuals
