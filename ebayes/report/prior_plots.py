"""Plots along the variance of the true values."""

from collections.abc import Hashable
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError, check_choice, unknown
from ebayes.evaluation.comparison import Comparison, judged, reference
from ebayes.evaluation.risk import Conditional, conditionals
from ebayes.posteriors.grouped import posterior_of
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS: WeakKeyDictionary[Fit, dict[Hashable, Conditional]] = WeakKeyDictionary()
"""Several plots of one fit share its curves."""
_LEVELS: WeakKeyDictionary[Fit, dict[str, Fit]] = WeakKeyDictionary()
_CURVES = {
    "risk": (
        "Expected squared error / Σse²",
        [
            ("raw_risk", "raw", style.GREY, "--"),
            ("eb_risk", "empirical Bayes", style.BLUE, "-"),
            ("bayes_risk", "best possible", style.GREEN, ":"),
        ],
    ),
    "probability": (
        "Probability",
        [
            ("p_closer", "EB is closer", style.BLUE, "-"),
            ("p_better_order", "EB orders better", style.VERMILION, "--"),
        ],
    ),
}


def plot_risk(
    fit: Fit,
    show: str = "risk",
    *,
    of: str | None = None,
    ax: "Axes | None" = None,
    group: Hashable = None,
) -> "Axes":
    """The curves of `risk_curves` over the likelihood, as in Efron and Morris (1975).

    `show` is `"risk"` or `"probability"`. With `by=`, `group` defaults to the largest.
    """
    fit = _at_level(fit, of)
    label, lines = _CURVES[check_choice("kind of curve", show, _CURVES)]
    group, part = _choose(fit, group)
    ax, curves = style.axes(ax), part.default_curves
    top = max(float(curves[column].max()) for column, *_ in lines) if show == "risk" else 1.0
    for column, name, color, dashes in lines:
        ax.plot(curves["variance"], curves[column], dashes, color=color, label=name)
    height = 0.45 * top * curves["likelihood"] / curves["likelihood"].max()
    ax.fill_between(curves["variance"], height, color=style.PALE, label="likelihood (rescaled)")
    ax.set(ylabel=label, ylim=(0, 1.04 * top))
    return _finish(ax, fit, group)


def plot_variance(
    comparison: Comparison,
    *,
    of: str | None = None,
    ax: "Axes | None" = None,
    group: Hashable = None,
) -> "Axes":
    """The likelihood of the variance, its full Bayes posterior, and the empirical Bayes value."""
    if not isinstance(comparison, Comparison):
        raise InputError("plot_variance needs both fits. Give it the result of eb.compare.")
    check_fit(judged(comparison), "plot_variance")
    eb, full = (
        _at_level(pick(comparison), of or main_level(pick(comparison)))
        for pick in (judged, reference)
    )
    group, part = _choose(eb, group)
    posterior = posterior_of(full.internal.posterior, group)
    ax, priors, grid = style.axes(ax), posterior.hyperposterior(), part.default_variances()
    ax.fill_between(grid, part.likelihood(grid), color=style.PALE, label="likelihood")

    position = np.log(part.variance_of(priors.spread))
    middle = priors.weight @ position
    sd = np.sqrt(priors.weight @ (position - middle) ** 2)
    # Draws or grid points are smoothed over their gaps, and drawn in so as to keep their sd.
    points = np.unique(position[np.abs(position - middle) < 2 * sd])
    gap = np.ptp(points) / max(len(points) - 1, 1)
    width = np.clip(0.7 * gap, 0.2 * sd, 0.9 * sd)
    z = (
        np.log(grid)[:, None] - middle - (position - middle) * np.sqrt(1 - (width / sd) ** 2)
    ) / width
    density = np.exp(-(z**2) / 2) @ priors.weight / (width * np.sqrt(2 * np.pi))
    ax.plot(grid, density, color=style.GREEN, label=f"posterior ({full.method})")

    fitted = float(part.variance_of(part.fitted.spread)[0])
    note = f": {fitted:.2g}, off to the left" if fitted < grid[0] else ""
    ax.axvline(max(fitted, grid[0]), color=style.BLUE, linestyle="--", label=eb.method + note)
    ax.set(ylabel="Density in log variance", ylim=(0, None))
    return _finish(ax, eb, group)


def _at_level(fit: Fit, of: str | None) -> Fit:
    """The same one each time, so that its curves are kept."""
    check_fit(fit)
    return fit if of is None else _LEVELS.setdefault(fit, {}).setdefault(of, at_level(fit, of))


def main_level(fit: Fit) -> str | None:
    """The first grouping term, if the rows have no spread of their own."""
    levels = fit.model.design.levels
    return levels[0].key if levels and not fit.model.prior.has_spread else None


def _choose(fit: Fit, group: Hashable) -> tuple[Hashable, Conditional]:
    if fit not in _PARTS:
        _PARTS[fit] = conditionals(fit)
    parts = _PARTS[fit]
    if group is None:
        group = max(parts, key=lambda name: len(parts[name].model))
    if group not in parts:
        raise unknown("group", group, [name for name in parts if name is not None])
    return group, parts[group]


def _finish(ax: "Axes", fit: Fit, group: Hashable) -> "Axes":
    where = "" if fit.model.rows.groups is None else f" in the group {style.literal(group)}"
    ax.set(xscale="log", xlabel=f"Variance of the true values{where}")
    style.log_ticks(ax.xaxis, float(np.log10(ax.get_xlim()[1] / ax.get_xlim()[0])))
    style.legend(ax)
    return ax
