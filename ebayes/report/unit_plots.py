"""Plots of the units."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.core.imported import need_raw_values
from ebayes.core.model import refuse_imported
from ebayes.core.result import Fit
from ebayes.data.errors import check_count, generator
from ebayes.evaluation.comparison import Comparison
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array, Positions, Seed
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style
from ebayes.report.analysis_plots import table_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_shrinkage(
    fit: Fit, *, of: str | None = None, ax: "Axes | None" = None, most: int = 150
) -> "Axes":
    """The pull-in diagram: a line from each raw value down to its estimate."""
    fit = at_level(fit, of)
    need_raw_values(fit.model, "plot_shrinkage")
    ax, model = style.axes(ax, (6.4, 3.2)), fit.model
    raw = np.where(model.informative, model.observed, np.nan)
    at = style.spaced(raw, check_count("most", most, 1))
    ends = model.to_reported(np.array([raw[at], fit.internal["estimate"][at]]))
    style.value_axis(ax, model.log)
    for in_category, color, name in style.by_category(model.rows, at):
        top, count = style.GREY if model.rows.width == 1 else color, in_category.sum()
        ax.plot(ends[:, in_category], [1, 0], color=color, alpha=0.5, linewidth=0.9)
        ax.plot(ends[0, in_category], np.ones(count), "o", color=top, markersize=4)
        ax.plot(ends[1, in_category], np.zeros(count), "o", color=color, markersize=4, label=name)
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax)
    ax.set_yticks([0, 1], [fit.method, "raw"])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_xlabel(
        "Value"
        + style.shown(len(at), int(model.informative.sum()))
        + style.infinite(model.observed)
    )
    return ax


def plot_intervals(
    result: Fit | Comparison | pd.DataFrame,
    *,
    of: str | None = None,
    ax: "Axes | None" = None,
    most: int = 15,
) -> "Axes":
    """Raw values, and each method's estimates with their intervals, for up to `most` units.

    Given a table from `area_means`, `combine` or `coefficients`, it draws its rows in order.
    """
    if isinstance(result, pd.DataFrame):
        return table_intervals(result, ax)
    fits = list(result.fits.values()) if isinstance(result, Comparison) else [result]
    fits = [at_level(fit, of) for fit in fits]
    model = fits[0].model
    at = style.spaced(fits[-1].internal["estimate"], check_count("most", most, 1))
    ax, rows = style.axes(ax, (6.4, 1.4 + 0.32 * len(at))), np.arange(len(at))
    shifts = np.linspace(0.3, -0.3, len(fits) + 1)
    style.value_axis(ax, model.log)
    if model.informative.any():
        raw = model.to_reported(model.observed[at])
        ax.plot(raw, rows + shifts[0], "x", color=style.GREY, label="raw")
    for fit, shift in zip(fits, shifts[1:], strict=True):
        color, marker = _look(fit, fits)
        estimate, lower, upper = (
            model.to_reported(fit.internal[c][at]) for c in ("estimate", "lower", "upper")
        )
        ax.hlines(rows + shift, lower, upper, color=color, linewidth=1.3)
        ax.plot(estimate, rows + shift, marker, color=color, markersize=3.5, label=fit.method)
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color=style.PALE, alpha=0.4, linewidth=0, zorder=0)
    labels, groups = [model.rows.name(i) for i in at], model.rows.groups
    if groups is not None:
        labels = [f"{group}: {label}" for group, label in zip(groups[at], labels, strict=True)]
    ax.set_yticks(rows, [style.literal(label) for label in labels])
    ax.set_ylim(-0.5, len(at) - 0.5)
    ax.set_xlabel(f"Estimate, {100 * fits[0].level:g}% interval" + style.shown(len(at), len(model)))
    style.legend(ax)
    return ax


def _look(fit: Fit, fits: list[Fit]) -> tuple[str, str]:
    """A kind of method has the same colour and marker in every plot."""
    if fit.method == "pymc-exact":
        return style.VERMILION, "v"
    if fit.method in ("pymc", "quadrature"):
        return style.GREEN, "D"
    if len(fits) == 1 or fit.model.imported or fit.method == pairing(fit.model).default:
        return style.BLUE, "s"
    return (style.ORANGE, "o") if fit.method == "james-stein" else (style.PURPLE, "^")


def plot_residuals(
    fit: Fit, *, of: str | None = None, ax: "Axes | None" = None, seed: Seed = 0
) -> "Axes":
    """A normal Q-Q plot of the standardised residuals, over a band from the fitted model.

    The band holds 95% of data sets simulated from that model, point by point. For small counts
    it is bent, as their residuals should be. With grouping terms each row is set against its own
    groups' other rows, and `of` shows the groups' effects instead.
    """
    fit = at_level(fit, of)
    refuse_imported(fit.model, "plot_residuals")
    runs = int(np.clip(4_000_000 // len(fit.model), 40, 400))
    rows, residuals = _residuals(fit, runs, generator(seed))
    ax, count = style.axes(ax), len(rows)
    rows, residuals = rows[residuals[0].argsort()], np.sort(residuals, axis=1)
    expected = ndtri((np.arange(count) + 0.5) / count)
    at = np.arange(count)
    if count > 400:  # evenly along the axis, which keeps every point of the tails
        at = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 400)))
    low, middle, high = np.quantile(residuals[1:, at], [0.025, 0.5, 0.975], axis=0)
    label = "95% band, simulated from the fit"
    ax.fill_between(expected[at], low, high, color=style.PALE, linewidth=0, label=label)
    ax.plot(expected[at], middle, color=style.GREY, linewidth=1)
    for in_category, color, name in style.by_category(fit.model.rows, rows[at]):
        name = "units" if fit.model.rows.categories is None else name
        ax.plot(
            expected[at[in_category]],
            residuals[0, at[in_category]],
            "o",
            color=color,
            markersize=4,
            label=name,
        )
    ax.set(xlabel="Normal quantile", ylabel="Standardised residual")
    style.legend(ax)
    return ax


def _residuals(fit: Fit, runs: int, rng: np.random.Generator) -> tuple[Positions, Array]:
    """The rows that have them; and those of the data, above those of simulated data."""
    rows, residuals = [], []
    for at, marginal, prior in fit.internal.posterior.for_checks():
        model, simulated = marginal.model, marginal.replicate(prior.sample(runs, rng), rng)
        data = np.vstack([model.likelihood.y, simulated])
        residuals.append(marginal.standardize(data, prior)[:, model.informative])
        rows.append(at[model.informative])
    return np.concatenate(rows), np.hstack(residuals)
