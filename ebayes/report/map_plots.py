"""Plots over a map, and over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError, check_choice, check_count
from ebayes.data.neighbours import areas_of
from ebayes.numerics.arrays import Array, Positions
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Averages:
    """The rows of each area or period as one, weighted by their size or precision."""

    def __init__(self, fit: Fit, codes: Positions, count: int) -> None:
        self.fit, self.codes, model = fit, codes, fit.model
        self.single = np.bincount(codes).max() == 1
        size = np.maximum(model.se, 1e-100) ** -2.0 if model.size is None else model.size
        size = np.where(model.informative, size, 0)
        told = np.bincount(codes, size, count)
        weight = np.where(told[codes] > 0, size, 1)
        weight = weight / np.bincount(codes, weight)[codes]
        self.weights = csr_array((weight, (codes, np.arange(len(codes)))), (count, len(codes)))
        self.blank = np.where(np.bincount(codes, minlength=count) > 0, 0, np.nan)
        raw = np.where(model.informative, model.observed, 0)
        self.raw = np.where(told > 0, self.of(raw), np.nan)
        self.estimate, self.overall = self.of(fit.internal["estimate"]), size @ raw / size.sum()

    def of(self, values: Array) -> Array:
        return np.asarray(self.weights @ values + self.blank)

    def _draws(self) -> Array:
        count = int(np.clip(20_000_000 // len(self.codes), 200, 2000))
        draws = self.fit.internal.posterior.draw(count, np.random.default_rng(0))
        return np.asarray((self.weights @ draws.T).T + self.blank)

    def above(self, value: float) -> Array:
        if self.single:
            return 1 - self.of(self.fit.internal.posterior.cdf(np.full(len(self.codes), value)))
        return np.asarray((self._draws() > value).mean(axis=0) + self.blank)

    def limits(self) -> Array:
        if self.single:
            return np.array([self.of(self.fit.internal[end]) for end in ("lower", "upper")])
        tails = 0.5 + self.fit.level * np.array([-0.5, 0.5])
        return np.asarray(np.quantile(self._draws(), tails, axis=0))


def has_outlines(fit: Fit) -> bool:
    return "outlines" in fit.model.likelihood.options.get("neighbours", ())


def time_terms(fit: Fit) -> list[str]:
    return [level.key for level in fit.model.design.levels if level.term.clock]


def plot_map(
    fit: Fit, threshold: float | None = None, *, of: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Maps of the raw values and the estimates on one scale, and of the chance of exceeding.

    `threshold` is the overall raw value by default. An area with several rows shows their weighted
    mean. With `of`, the spatial term, the maps are of its effects. Gives the axes around them.
    """
    from matplotlib import collections, colormaps

    check_fit(fit, "This plot")
    if not has_outlines(fit):
        raise InputError("A map needs polygons. Give `neighbours=` as GeoJSON or a GeoDataFrame.")
    chart, levels = fit.model.likelihood.options["neighbours"], fit.model.design.levels
    averages = _averages(fit, of, areas_of(fit.model.rows, chart), len(chart["labels"]))
    if of is not None:
        spatial = (level.key for level in levels if level.term.is_map)
        check_choice("spatial term", of, spatial, "`of=`")
    model, at = averages.fit.model, averages.overall * (of is None)
    if threshold is not None:
        at = model.from_reported(
            model.rows, "threshold", model.rows.finite("threshold", threshold)
        )[0]
    raw, estimate, shown = map(model.to_reported, (averages.raw, averages.estimate, np.array(at)))
    low, high = np.nanquantile(raw, [0.02, 0.98])  # one wild area would wash out all the others
    shared = min(low, np.nanmin(estimate)), max(high, np.nanmax(estimate))

    paths, (width, height), stretch = _paths(chart)
    wide = width > 1.7 * height * stretch
    ax = style.axes(ax, (6.4, 6.4) if wide else (8.4, 3.8))
    ax.set_axis_off()
    panels = (
        ("Raw values", raw, "viridis", shared),
        (f"Estimates by {fit.method}", estimate, "viridis", shared),
        (f"Chance of exceeding {shown:.3g}", averages.above(at), "PuOr_r", (0, 1)),
    )
    for j, (title, values, colours, limits) in enumerate(panels):
        panel = ax.inset_axes((0, (2 - j) / 3, 0.85, 0.28) if wide else (j / 3, 0.16, 0.32, 0.78))
        shapes = collections.PathCollection(
            paths,
            array=np.ma.masked_invalid(values),
            cmap=colormaps[colours].with_extremes(bad=style.PALE),
            clim=limits,
            edgecolor="white" if len(paths) <= 1000 else "face",
            linewidth=0.25,
            rasterized=len(paths) > 300,
        )
        panel.add_collection(shapes)
        panel.autoscale()
        panel.set_aspect(stretch)
        panel.set_axis_off()
        panel.set_title(title, size=10, pad=2)
        if j:
            boxes = [(0.87, 0.37, 0.025, 0.56), (0.87, 0.02, 0.025, 0.25)]
            boxes = boxes if wide else [(0.05, 0.08, 0.55, 0.04), (0.7, 0.08, 0.26, 0.04)]
            past = int(np.nanmin(raw) < shared[0]) + 2 * int(np.nanmax(raw) > shared[1])
            ax.figure.colorbar(
                shapes,
                cax=ax.inset_axes(boxes[j - 1]),
                orientation="vertical" if wide else "horizontal",
                extend=("neither", "min", "max", "both")[past * (j == 1)],
            ).ax.tick_params(labelsize=8)
    return ax


def plot_time(
    fit: Fit, of: str | None = None, *, ax: "Axes | None" = None, most: int = 4
) -> "Axes":
    """The estimates over time with their bands, for up to `most` series, and the raw values.

    A period with several rows shows their weighted mean. With `of`, a term in time, the curves are
    that term's effects.
    """
    from matplotlib import dates, ticker

    check_fit(fit, "This plot")
    if not (keys := time_terms(fit)):
        raise InputError("This plot needs a term in time. Add one such as rw1(year) to `mean=`.")
    key = check_choice("term in time", of or keys[0], keys, "`of=`")
    level = next(grouping for grouping in fit.model.design.levels if grouping.key == key)
    periods = level.term
    assert periods.clock is not None
    averages, times = (
        _averages(fit, of, level.codes, len(level.labels)),
        periods.clock.times(np.nan_to_num(periods.steps)),
    )
    raw, estimate, (low, high) = map(
        averages.fit.model.to_reported, (averages.raw, averages.estimate, averages.limits())
    )
    known = ~np.isnan(estimate)
    heights = np.bincount(periods.series[known], estimate[known]) / np.bincount(
        periods.series[known]
    )
    chosen, ax = style.spaced(heights, check_count("most", most, 1)), style.axes(ax)
    for number, series in enumerate(chosen):
        at, color = np.flatnonzero((periods.series == series) & periods.shown), style.color(number)
        name = (
            fit.method if level.series is None else style.literal(level.series.labels[series], 16)
        )
        ax.fill_between(times[at], low[at], high[at], color=color, alpha=0.2, linewidth=0)
        ax.plot(times[at], estimate[at], style.LINES[number % 4][1], color=color, label=name)
        # Periods without rows leave gaps, between which one period alone has no line or band.
        alone = at[known[at] & (np.convolve(known[at], [1, 1, 1])[1:-1] == 1)]
        ax.vlines(times[alone], low[alone], high[alone], color=color, alpha=0.4)
        ax.plot(times[alone], estimate[alone], ".", color=color)
        ax.plot(times[at], raw[at], "x", color=color, markersize=3.5, alpha=0.7)
    ax.plot([], [], "x", color=style.GREY, markersize=3.5, label="raw")
    if periods.clock.unit:
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    elif periods.clock.kind.order:
        ticks = np.unique(periods.steps[periods.shown])
        ticks = ticks[:: 1 + len(ticks) // 13]
        ax.set_xticks(
            periods.clock.times(ticks), [*map(style.literal, periods.clock.labels(ticks))]
        )
    elif times.dtype.kind == "i":
        ax.xaxis.set(major_locator=ticker.MaxNLocator(integer=True), major_formatter="{x:.0f}")
    some = f" ({len(chosen)} of {len(heights):,} series, evenly spaced)" * (
        len(chosen) < len(heights)
    )
    ax.set_xlabel(style.literal(periods.clock.column) + some)
    ax.set_ylabel(f"{'Effect' if of else 'Estimate'}, {100 * fit.level:g}% interval")
    style.legend(ax)
    return ax


def _averages(fit: Fit, of: str | None, codes: Positions, count: int) -> Averages:
    if of is None:
        return Averages(fit, codes, count)
    if fit.model.grouped:
        raise InputError("Each group of `by=` has effects of its own. Leave out `of=`.")
    effects = at_level(fit, of)
    return Averages(effects, np.arange(len(effects.model)), max(count, len(effects.model)))


def _paths(chart: Mapping[str, Any]) -> tuple[list[Any], Array, float]:
    """One for each area; the map's size; and how much taller a degree of latitude is."""
    from matplotlib.path import Path

    points, corners, area = (chart["outlines"][key] for key in ("points", "corners", "area"))
    rings: list[list[Any]] = [[] for _ in chart["labels"]]
    for owner, ring in zip(area, np.split(points, np.cumsum(corners)[:-1]), strict=True):
        rings[owner].append(Path(ring, closed=True))
    degrees = (np.abs(points) <= [360, 85]).all() and not (points == points.round()).all()
    stretch = 1 / np.cos(np.radians(points[:, 1].mean())) if degrees else 1.0
    return (
        [Path.make_compound_path(*outline) for outline in rings],
        np.ptp(points, axis=0),
        float(stretch),
    )
