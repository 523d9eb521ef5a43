"""The forest plot of a meta-analysis."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from ebayes.core.result import Fit, check_fit, new_unit
from ebayes.data.errors import InputError, check_count
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forest(
    fit: Fit, *, of: str | None = None, ax: "Axes | None" = None, most: int = 40
) -> "Axes":
    """Each study's raw and shrunken intervals, in input order.

    Under a fitted constant mean, a diamond gives that mean, and a bar a new study's true value.
    With `of`, the studies are the groups of that grouping term.
    """
    check_fit(fit, "plot_forest")
    fit = at_level(fit, of)
    model, z = fit.model, ndtri((1 + fit.level) / 2)
    if model.size is not None or model.rows.width > 1:
        raise InputError("plot_forest is for estimates with errors. Use plot_intervals.")
    at = np.arange(len(model))
    at = (
        np.sort(style.spaced(fit.internal["estimate"], most))
        if len(at) > check_count("most", most, 1)
        else at
    )
    ax, rows = style.axes(ax, (6.4, 1.9 + 0.26 * len(at))), np.arange(len(at))
    style.value_axis(ax, model.log)
    raw = np.where(model.informative, model.observed, np.nan)[at]
    reach = model.likelihood.raw_width(fit.level)[at] / 2
    shrunken = [fit.internal[name][at] for name in ("estimate", "lower", "upper")]
    for name, values, shift, color, marker in (
        ("raw", [raw, raw - reach, raw + reach], -0.17, style.GREY, "s"),
        (fit.method, shrunken, 0.17, style.BLUE, "o"),
    ):
        middle, low, high = model.to_reported(np.array(values))
        ax.hlines(rows + shift, low, high, color=color, linewidth=1.2)
        ax.plot(middle, rows + shift, marker, color=color, markersize=3.5, label=name)
    names, places = [style.literal(model.rows.name(i)) for i in at.tolist()], [*map(float, rows)]
    if (new := new_unit(fit)) is not None and "coef_se" in fit.prior:
        mean, error = (fit.prior[key]["Intercept"] for key in ("coef", "coef_se"))
        x, y = model.to_reported(mean + z * error * np.array([-1, 0, 1, 0])), len(at) + 0.5
        ax.fill(x, y + np.array([0, 0.35, 0, -0.35]), color=style.BLUE)
        ax.hlines(y + 1, new["lower"], new["upper"], color=style.VERMILION, linewidth=3)
        names, places = [*names, "Mean", "A new unit"], [*places, y, y + 1]
    ax.axvline(float(model.log), color=style.GREY, linewidth=0.8, linestyle=":")
    ax.set_yticks(places, names)
    ax.set_ylim(places[-1] + 0.8, -0.8)
    figures = (
        "; Q = {q:.1f}, I² = {i2:.0%}".format(**fit.diagnostics) if "q" in fit.diagnostics else ""
    )
    ax.set_xlabel(
        f"Estimate, {100 * fit.level:g}% interval{figures}" + style.shown(len(at), len(model))
    )
    style.legend(ax)
    return ax
