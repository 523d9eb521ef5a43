"""Plots of residuals against the fit, of marginal means, and of standardised groups."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.core.result import Fit
from ebayes.data.errors import InputError, check_count
from ebayes.inference.residuals import residuals
from ebayes.numerics.arrays import Array, Seed
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FUNNEL_LEVELS, _MOST_ROWS = {0.95: "--", 0.998: "-"}, 150


def plot_fitted(fit: Fit, *, ax: "Axes | None" = None, most: int = 3000, seed: Seed = 0) -> "Axes":
    """Quantile residuals against fitted values, with their means in up to twelve bands.

    A fitted value is taken without the row itself where it has one, since it would follow it.
    """
    table = residuals(fit, seed=seed)
    x, z = _apart(fit, table), table["quantile"].to_numpy()
    order = style.spaced(np.where(np.isnan(z), np.nan, x), len(x))
    at, ax = order[style.spaced(x[order], check_count("most", most, 1))], style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    size = 3.5 if len(at) < 400 else 1.5
    ax.plot(x[at], z[at], "o", color=style.BLUE, markersize=size, alpha=0.55, label="rows")
    bands = np.array_split(order, int(np.clip(len(order) // 15, 1, 12)))
    middle, mean, reach = np.array(
        [(x[b].mean(), z[b].mean(), 1.96 / len(b) ** 0.5) for b in bands]
    ).T
    label = "mean, 95% interval"
    ax.errorbar(middle, mean, reach, fmt="s-", color=style.VERMILION, markersize=4, label=label)
    ax.set_xlabel("Fitted value" + " (log)" * fit.model.log + style.shown(len(at), len(order)))
    ax.set_ylabel("Quantile residual")
    style.legend(ax)
    return ax


def _apart(fit: Fit, table: pd.DataFrame) -> Array:
    """An estimate is its raw value times 1 − shrinkage, plus what the other rows say."""
    shrinkage = np.maximum(fit.internal["shrinkage"], 0.05)
    moved = table["conditional"].fillna(0).to_numpy() * (1 / shrinkage - 1)
    if fit.model.prior.has_spread and not fit.model.design.levels:
        return np.asarray(fit.internal.posterior.center() * fit.model.stretch)
    low, high = fit.model.stretch * np.array(fit.model.support)
    return np.asarray(np.clip(table["fitted"].to_numpy() - moved, low, high))


def plot_means(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """A table from `means`: a curve with its band along a number, or else points with intervals.

    A second covariate of `by` gets a colour for each of its values.
    """
    style.check_table(table, "df", "means")
    if table.index.nlevels > 2:
        raise InputError("plot_means takes means by one or two covariates. Fix others with `at=`.")
    ax, along = style.axes(ax), table.index.get_level_values(0)
    is_curve = along.dtype.kind in "fiM" and along.nunique() > 3
    codes, names = along.factorize()
    others = (
        table.index.get_level_values(-1) if table.index.nlevels > 1 else pd.Index([""] * len(table))
    )
    for number, other in enumerate(others.unique()):
        at, color = np.asarray(others == other), style.color(number)
        part, label = table[at], style.literal(other) or None
        if is_curve:
            ax.fill_between(
                along[at], part["lower"], part["upper"], color=color, alpha=0.2, linewidth=0
            )
            ax.plot(along[at], part["estimate"], color=color, label=label)
            continue
        x = codes[at] + 0.5 * ((number + 0.5) / others.nunique() - 0.5)
        ax.vlines(x, part["lower"], part["upper"], color=color, linewidth=1.5)
        ax.plot(x, part["estimate"], "o", color=color, label=label)
    if not is_curve:
        turned: dict[str, Any] = (
            {"rotation": 30, "ha": "right"} if sum(len(str(n)) for n in names) > 50 else {}
        )
        ax.set_xticks(range(len(names)), [style.literal(name, 36) for name in names], **turned)
        ax.set_xlim(-0.6, len(names) - 0.4)
    if "p" in table:
        ax.axhline(0, color=style.GREY, linewidth=0.8)
    what = "Difference" if table.index.name == "pair" else "Slope" if "p" in table else "Mean"
    ax.set_xlabel(style.literal(table.index.names[0]))
    ax.set_ylabel(f"{what}, {100 * table.attrs.get('level', 0.95):g}% interval")
    if table.index.nlevels > 1:
        style.legend(ax)
    return ax


def table_intervals(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    style.check_table(table, "estimate", "area_means")
    rows = table.iloc[style.spaced(table["estimate"].to_numpy(), _MOST_ROWS)]
    ax, place = style.axes(ax, (6.4, max(3, 1.3 + 0.115 * len(rows)))), np.arange(len(rows))
    ax.hlines(place, rows["lower"], rows["upper"], color=style.BLUE, alpha=0.55, linewidth=1.2)
    ax.plot(rows["estimate"], place, "o", color=style.BLUE, markersize=3)
    style.name_rows(ax, rows.index)
    ax.set_xlabel("Estimate and its interval" + style.shown(len(rows), len(table)))
    ax.set_ylabel(style.literal(table.index.name or "row") + ", in order")
    return ax


def funnel_limits(table: pd.DataFrame) -> tuple[Array, Array, float, float]:
    """For a table from `standardize`: each group's raw value and volume, and two variances.

    By chance alone a raw value has the first over its volume. The second is the overdispersion, by
    DerSimonian and Laird's moments, as in Spiegelhalter (2005). Ratios are taken to the power
    that steadies their variance: for rare events, their square roots.
    """
    observed, expected, sd = (table[k].to_numpy() for k in ("observed", "expected", "observed_sd"))
    if "ratio" in table:
        power = table.attrs.get("power", 0.5)
        volume, gaps, se = expected, (observed / expected) ** power - 1, power * sd / expected
    else:
        volume = table["rows"].to_numpy(float)
        gaps, se = (observed - expected) / volume, sd / volume
    weight = se**-2.0
    excess = (weight @ gaps**2 - (len(gaps) - 1)) / (weight.sum() - weight @ weight / weight.sum())
    return gaps, volume, float(np.mean(volume / weight)), max(float(excess), 0.0)


def standardized_funnel(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    style.check_table(table, "observed_sd", "standardize")
    (gaps, volume, unit, excess), is_ratio = funnel_limits(table), "ratio" in table

    def shown(gaps: Array) -> Array:
        return np.maximum(1 + gaps, 0) ** (1 / table.attrs.get("power", 0.5)) if is_ratio else gaps

    ax, grid = style.axes(ax), np.geomspace(0.8 * volume.min(), 1.08 * volume.max(), 200)
    for spread, color, name in (
        (0, style.GREY, "by chance"),
        (excess, style.VERMILION, "overdispersed"),
    ):
        for level, look in FUNNEL_LEVELS.items():
            reach = ndtri((1 + level) / 2) * np.outer(np.sqrt(unit / grid + spread), [-1, 1])
            label = [f"{100 * level:g}% {name}", "_"]
            ax.plot(grid, shown(reach), look, color=color, linewidth=1, label=label)
    ax.axhline(float(is_ratio), color=style.GREY, linewidth=0.8)
    values = shown(gaps)
    ax.plot(volume, values, "o", color=style.BLUE, markersize=4 if len(gaps) < 300 else 1.5)
    typical = shown(np.array([-3.5, 3.5]) * np.sqrt(unit / np.median(volume) + excess))
    low, high = min(values.min(), typical[0]), max(values.max(), typical[1])
    ax.set(xlim=(0, grid[-1]), ylim=(low - 0.04 * (high - low), high + 0.06 * (high - low)))
    score = np.abs(gaps) / np.sqrt(unit / volume)
    style.name_points(
        ax, volume, values, table.index, np.argsort(-score)[: min(12, np.sum(score > 3.09))]
    )
    ax.set_xlabel("Expected total" if is_ratio else "Rows")
    ax.set_ylabel("Observed / expected" if is_ratio else "Observed less expected, for each row")
    style.legend(ax)
    return ax
