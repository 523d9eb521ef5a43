"""The forest plot of a meta-analysis."""

from typing import TYPE_CHECKING

import numpy as np

from ebayes.core.result import Fit, check_fit, new_unit
from ebayes.data.errors import InputError, check_count
from ebayes.inference.coefficients import coefficients
from ebayes.inference.sandwich import Covariance
from ebayes.numerics.arrays import Array
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forest(
    fit: Fit, *, of: str | None = None, ax: "Axes | None" = None, most: int = 200
) -> "Axes":
    """Each study's raw and shrunken intervals, in input order, with its numbers.

    Under a fitted constant mean, each study has its weight in that mean, a diamond gives the mean,
    and a bar a new study's true value. With `of`, the studies are the groups of that grouping term.
    """
    check_fit(fit, "plot_forest")
    fit = at_level(fit, of)
    model, at = fit.model, np.arange(len(fit.model))
    if model.size is not None or model.rows.width > 1:
        raise InputError("plot_forest is for estimates with errors. Use plot_intervals.")
    if len(at) > check_count("most", most, 1):
        at = np.sort(style.spaced(fit.internal["estimate"], most))
    ax, rows = style.axes(ax, (8.2, 1.9 + 0.24 * len(at))), np.arange(len(at))
    style.value_axis(ax, model.log)
    raw = np.where(model.informative, model.observed, np.nan)[at]
    reach = model.likelihood.raw_width(fit.level)[at] / 2
    raws = model.to_reported(np.array([raw, raw - reach, raw + reach]))
    shrunken = np.array([fit.internal[name][at] for name in ("estimate", "lower", "upper")])
    has_mean = of is None and model.design.names == ("Intercept",) and "coef_se" in fit.prior
    weights = _weights(fit)[at] if has_mean and Covariance.applies(fit) else None
    ax.hlines(rows - 0.17, *raws[1:], color=style.GREY, linewidth=1.2)
    areas = 12 if weights is None else 6 + 50 * np.abs(weights) / weights.max()
    ax.scatter(raws[0], rows - 0.17, areas, style.GREY, marker="s", label="raw")
    middle, *ends = model.to_reported(shrunken)
    ax.hlines(rows + 0.17, *ends, color=style.BLUE, linewidth=1.2)
    ax.plot(middle, rows + 0.17, "o", color=style.BLUE, markersize=3.5, label=fit.method)

    lines = [
        (
            float(row),
            style.literal(model.rows.name(i)),
            raws[:, row],
            "" if weights is None else f"{weights[row]:.1%}",
        )
        for row, i in enumerate(at.tolist())
    ]
    if has_mean:
        mean = model.to_reported(coefficients(fit)[["estimate", "lower", "upper"]].to_numpy()[0])
        ax.fill(
            mean[[1, 0, 2, 0]],
            (y := len(at) + 0.5) + np.array([0, 0.35, 0, -0.35]),
            color=style.BLUE,
        )
        lines.append((y, "Mean", mean, "" if weights is None else "100%"))
        if (new := new_unit(fit)) is not None:
            ax.hlines(y + 1, new["lower"], new["upper"], color=style.VERMILION, linewidth=3)
            lines.append((y + 1, "A new unit", np.array([*new.values()]), ""))
    _write(ax, lines, "raw [interval]" + "  weight" * (weights is not None))
    ax.axvline(float(model.log), color=style.GREY, linewidth=0.8, linestyle=":")
    figures = (
        "; Q = {q:.1f}, I² = {i2:.0%}".format(**fit.diagnostics)
        if "q" in fit.diagnostics and of is None
        else ""
    )
    ax.set_xlabel(
        f"Estimate, {100 * fit.level:g}% interval{figures}" + style.shown(len(at), len(model))
    )
    style.legend(ax)
    return ax


def _weights(fit: Fit) -> Array:
    """Each row's share in the fitted mean: V⁻¹1, over its sum."""
    weights, used = np.zeros(len(fit.model)), fit.model.informative
    weights[used] = Covariance(fit).solve(np.ones((used.sum(), 1)))[:, 0]
    return np.asarray(weights / weights.sum())


def _write(ax: "Axes", lines: list[tuple[float, str, Array, str]], header: str) -> None:
    """The names on the left, and the numbers in columns on the right."""
    places, names, numbers, weights = zip(*lines, strict=True)
    widths = np.array([upper - lower for _, lower, upper in numbers])
    typical = np.median([*widths[np.isfinite(widths) & (widths > 0)]] or 1)
    digits = max(0, 2 - int(np.floor(np.log10(typical) + 0.5)))
    cells = [[f"{v:z,.{digits}f}" if np.isfinite(v) else "" for v in three] for three in numbers]
    width, gap = max(len(cell) for three in cells for cell in three), 8 * any(weights)
    texts = [
        f"{a:>{width}} [{b:>{width}}, {c:>{width}}]{weight:>{gap}}" if a else ""
        for (a, b, c), weight in zip(cells, weights, strict=True)
    ]
    ax.set_yticks(places, names, size=9)
    ax.set_ylim(places[-1] + 0.8, -1.6)
    side = ax.secondary_yaxis("right")
    side.set_ticks(
        [-1.2, *places], [header.rjust(3 * width + 5 + gap), *texts], family="monospace", size=8
    )
    side.tick_params(length=0)
    side.spines[:].set_visible(False)
