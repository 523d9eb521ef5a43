"""Plots for choosing among units."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.core.model import refuse_imported
from ebayes.core.result import Fit
from ebayes.data.errors import check_count
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style
from ebayes.report.analysis_plots import standardized_funnel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_ranks(table: pd.DataFrame, *, ax: "Axes | None" = None, most: int = 25) -> "Axes":
    """The first units of a table from `rank`: expected ranks, their intervals and P(top)."""
    style.check_table(table, "p_top", "rank")
    first = table.nsmallest(check_count("most", most, 1), "expected_rank")
    ax, rows = style.axes(ax, (6.4, 1.2 + 0.24 * len(first))), np.arange(len(first))
    ax.hlines(rows, first["rank_lower"], first["rank_upper"], color=style.BLUE, linewidth=1.3)
    ax.plot(first["expected_rank"], rows, "s", color=style.BLUE, markersize=4)
    ax.set_yticks(rows, style.row_names(first))
    ax.set(xlabel="Expected rank and its interval", ylim=(len(first) - 0.5, -0.5))
    ax.locator_params(axis="x", integer=True)
    side = ax.secondary_yaxis("right", ylabel="P(among the top)")
    side.set_ticks(rows, [f"{p:.2f}" for p in first["p_top"]])
    return ax


def plot_funnel(
    fit: Fit | pd.DataFrame, *, of: str | None = None, ax: "Axes | None" = None, most: int = 3000
) -> "Axes":
    """Raw values against their precision, within normal limits at the fit's level.

    The inner limits hold if units do not differ at all, and the outer ones if they differ as the
    prior says. Where the prior means differ, each value is shown less its own. Any groups' effects
    stay in the values, and their variance is in the outer limits.

    Given the table from `standardize`, it draws the funnel of a profile instead: each group's
    observed over expected, within 95% and 99.8% limits, with and without overdispersion.
    """
    if isinstance(fit, pd.DataFrame):
        return standardized_funnel(fit, ax)
    fit = at_level(fit, of)
    refuse_imported(fit.model, "plot_funnel")
    model, center, spread = (
        fit.model,
        fit.internal.posterior.center().copy(),
        np.empty(len(fit.model)),
    )
    for at, part, prior in fit.internal.posterior.plug_in():
        before = part.population(prior)
        spread[at] = before.var[0] * model.stretch**2
        if model.design.levels:
            center[at] = before.mean[0]
    with np.errstate(divide="ignore"):
        precision = 1 / (model.likelihood.noise_sd(center) * model.stretch)
    observed, center = model.observed * model.stretch, center * model.stretch
    used = model.informative & np.isfinite(precision)
    middle = float(center[0]) if np.allclose(center, center[0], rtol=1e-9, atol=0) else None
    values = np.where(used, observed - center + (middle or 0), np.nan)
    at = style.spaced(values, check_count("most", most, 1))
    ax, z = style.axes(ax), ndtri((1 + fit.level) / 2)
    grid = np.linspace(
        0.85 * precision[used].min(initial=1e300), 1.05 * precision[used].max(initial=0), 200
    )
    support = (-np.inf, np.inf) if middle is None else model.stretch * np.array(model.support)
    outer = grid, spread[used].mean(), "--"
    if model.design.levels and spread[used].max(initial=0) > 1.5 * spread[used].min(initial=np.inf):
        outer = precision[at], spread[at], "_"  # as under slopes, each unit has its own limits
    for (x, variance, look), label in (
        ((grid, 0, ":"), "chance alone"),
        (outer, "with the prior's spread"),
    ):
        limits = (middle or 0) + z * np.outer(np.sqrt(variance + x**-2), [-1, 1])
        ax.plot(x, limits.clip(*support), look, color=style.GREY, label=[label, "_"])
    ax.axhline(middle or 0, color=style.GREY, linewidth=0.8)
    ax.plot(
        precision[at], values[at], "o", color=style.BLUE, markersize=4 if len(at) < 300 else 1.5
    )
    score = np.where(used, np.abs(observed - center) / np.sqrt(spread + precision**-2), 0)
    outside = np.argsort(-score)[: min(6, np.sum(score > z))]
    style.name_points(ax, precision, values, {i: model.rows.name(i) for i in outside}, outside)
    ax.set_xlabel(
        "Precision, 1 / standard error"
        + style.shown(len(at), int(used.sum()))
        + style.infinite(observed)
    )
    ax.set_ylabel("Raw value" + " (log)" * model.log + ", less its prior mean" * (middle is None))
    style.legend(ax)
    return ax
