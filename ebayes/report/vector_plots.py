"""Plots of a vector model's fit."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError, check_count, unknown
from ebayes.data.rows import split
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_correlation(fit: Fit, *, ax: "Axes | None" = None, group: Hashable = None) -> "Axes":
    """The prior's correlations between categories. With `by=`, `group` defaults to the largest."""
    prior, where = _prior(fit, group)
    label = f"Correlation of the true values{where}"
    return _matrix(ax, prior["correlation"], prior["categories"], label, "PuOr", -1)


def plot_sharing(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """The table from `sharing`."""
    if not isinstance(table, pd.DataFrame) or list(table.index) != list(table.columns):
        raise InputError("plot_sharing takes the table that eb.sharing gives.")
    return _matrix(ax, table.to_numpy(), table.index, "Share of effects that are alike", "Blues", 0)


def _matrix(
    ax: "Axes | None", values: Any, categories: Any, label: str, colors: str, least: float
) -> "Axes":
    ax = style.axes(ax, (5.2, 4.2))
    image = ax.imshow(values, cmap=colors, vmin=least, vmax=1)
    ax.figure.colorbar(image, ax=ax, label=label)
    names = [style.literal(name, 16) for name in categories]
    ax.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(names)), names)
    ax.spines[:].set_visible(False)
    if len(names) <= 10:
        for row, column in np.argwhere(~np.isnan(values)):
            color = "white" if abs(value := values[row, column]) > 0.55 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=color, size=8)
    return ax


def plot_search(fit: Fit, ax: "Axes | None") -> "Axes":
    """The log-likelihood at each step of the search; with `by=`, a line for each group."""
    paths = traces(fit)
    if not paths:
        raise InputError(
            f"{fit.method} has no trace. Use eb.sample, or fit vectors by em, reml or brier-zacks."
        )
    ax = style.axes(ax)
    for trace in paths:
        ax.plot(np.subtract(trace, trace[-1]), "o-", color=style.BLUE, markersize=3, linewidth=1)
    ax.set(xlabel="Step", ylabel="Log-likelihood, less its last value")
    ax.locator_params(axis="x", integer=True)
    return ax


def traces(fit: Fit) -> list[tuple[float, ...]]:
    parts = fit.diagnostics.get("groups", {None: fit.diagnostics}).values()
    return [part["trace"] for part in parts if "trace" in part]


def plot_pair(
    fit: Fit, first: Any = None, second: Any = None, *, ax: "Axes | None" = None, most: int = 150
) -> "Axes":
    """Each unit's move in two categories; by default, the two that are most correlated."""
    prior, rows = _prior(fit, None)[0], fit.model.rows
    strength = np.abs(prior["correlation"]) - 2 * np.eye(rows.width)
    across = int(strength.max(axis=1).argmax()) if first is None else rows.category(first)
    pair = [across, int(strength[across].argmax()) if second is None else rows.category(second)]
    raw, estimate = (fit.units[name].to_numpy()[:, pair] for name in ("observed", "estimate"))
    at = style.spaced(raw.sum(axis=1), check_count("most", most, 1))
    ax = style.axes(ax, (5.2, 4.6))
    ax.plot(*np.array([raw[at], estimate[at]]).transpose(2, 0, 1), color="#BBBBBB", linewidth=0.7)
    ax.plot(*raw[at].T, "x", color=style.GREY, markersize=4, label="raw")
    ax.plot(*estimate[at].T, "o", color=style.BLUE, markersize=4, label=fit.method)
    names = [style.literal(prior["categories"][c]) for c in pair]
    ax.set(xlabel=names[0] + style.shown(len(at), len(raw)), ylabel=names[1])
    style.legend(ax)
    return ax


def _prior(fit: Fit, group: Hashable) -> tuple[Any, str]:
    check_fit(fit, "This plot")
    if fit.model.rows.width < 2:
        raise InputError("This plot needs a fit of vectors, with two or more categories.")
    groups = split(fit.model.rows)
    group = max(groups, key=lambda name: len(groups[name])) if group is None else group
    if group not in groups:
        raise unknown("group", group, [name for name in groups if name is not None])
    if group is None:
        return fit.prior, ""
    return fit.prior[group], f" in the group {style.literal(group)}"
