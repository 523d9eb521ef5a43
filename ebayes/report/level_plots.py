"""Plots of a fit with grouping terms."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebayes.core.likelihood import on_link
from ebayes.core.result import Fit, check_fit
from ebayes.data.codes import first_rows
from ebayes.data.errors import InputError, check_choice, check_count
from ebayes.data.formula import columns_of
from ebayes.data.kinds import as_numbers
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style
from ebayes.terms.placed import Placed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_effects(
    fit: Fit,
    of: str | None = None,
    term: str | None = None,
    *,
    ax: "Axes | None" = None,
    most: int = 150,
) -> "Axes":
    """The caterpillar: up to `most` groups' effects in order, with their intervals.

    By default it shows the first term of the grouping that has the most effects. A smooth term is
    drawn as a curve.
    """
    level = _grouping(fit, of)
    term = check_choice("term", level.names[0] if term is None else term, level.names, "`term=`")
    whole = fit.effects[level.key].assign(raw=at_level(fit, level.key).model.observed)
    whole = whole[whole["term"] == term]
    if level.term.is_curve:
        return _curve(fit, level, whole, ax)
    table = whole.iloc[style.spaced(whole["estimate"].to_numpy(), check_count("most", most, 1))]
    ax, place = style.axes(ax, (6.4, max(4.4, 1.3 + 0.115 * len(table)))), np.arange(len(table))
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.hlines(place, table["lower"], table["upper"], color=style.BLUE, alpha=0.55, linewidth=1.2)
    ax.plot(table["raw"], place, "x", color=style.GREY, markersize=3.5, label="without pooling")
    ax.plot(table["estimate"], place, "o", color=style.BLUE, markersize=3, label=fit.method)
    # A few noisy raw values would squeeze the intervals into a corner.
    low, high = table["lower"].min(), table["upper"].max()
    ax.set_xlim(
        *np.clip(ax.get_xlim(), low - (high - low) / 2 - 1e-300, high + (high - low) / 2 + 1e-300)
    )
    style.name_rows(ax, table["level"])
    ax.set_ylabel(style.literal(level.key) + ", in order")
    what = f"Effect on {style.literal(term)}, {100 * fit.level:g}% interval"
    ax.set_xlabel(what + style.shown(len(table), len(whole)))
    style.legend(ax)
    return ax


def _curve(fit: Fit, level: Placed, effects: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Its effects are in the order of their places along it."""
    ax, labels = style.axes(ax), effects["level"]
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    names, x = pd.Series(fit.method, labels.index), labels
    if labels.dtype.kind != "f":  # they are as in "girls: 4.5"
        names, x = labels.str.rpartition(": ")[0], labels.str.rpartition(": ")[2].astype(float)
    for number, (name, curve) in enumerate(effects.assign(x=x).groupby(names, sort=False)):
        color = (style.BLUE, style.ORANGE)[number] if number < 2 else f"C{number}"
        ax.fill_between(
            curve["x"], curve["lower"], curve["upper"], color=color, alpha=0.2, linewidth=0
        )
        ax.plot(curve["x"], curve["estimate"], color=color, label=style.literal(name))
    ax.set_xlabel(style.literal(level.term.factors[0]))
    ax.set_ylabel(f"Departure from the line, {100 * fit.level:g}% interval")
    style.legend(ax)
    return ax


def plot_lines(
    fit: Fit, of: str | None = None, along: Any = None, *, ax: "Axes | None" = None, most: int = 12
) -> "Axes":
    """Small multiples: each group's own line, the pooled one, and the shrunken one between them.

    `along` is a covariate; by default the grouping's first slope, or else the first covariate
    that varies within groups. Lines are on the scale of the link. Gives the axes around the panels.
    """
    level, model = _grouping(fit, of), fit.model
    if (along := covariate(fit, level) if along is None else along) is None:
        raise InputError(f"No covariate varies within {level.key}. Name one in `along=`.")
    rows, (y, se) = model.rows, model.likelihood.on_link_scale()
    if isinstance(along, str) and along in rows.kinds and rows.kind(along).role == "date":
        x = as_numbers(rows.series("along", along), rows.kind(along))
        x, along = x - x.min(), f"Days since the first {along}"
    else:
        x = rows.finite("along", along)
    pooled, shrunken = (
        np.empty(len(model)),
        on_link(model.likelihood, fit.internal.posterior.center()),
    )
    for at, marginal, prior in fit.internal.posterior.plug_in():
        pooled[at] = marginal.model.design.predictor(prior.coef)[0]
    codes, sizes = level.codes, np.bincount(level.codes)
    varied = (
        pd.Series(np.where(model.informative, x, np.nan)).groupby(codes).nunique().to_numpy() > 1
    )
    heights = np.where(varied | ~varied.any(), np.bincount(codes, shrunken) / sizes, np.nan)
    groups = style.spaced(heights, check_count("most", most, 1))
    ax, columns = style.axes(ax, (7.2, 5.0)), min(4, len(groups))
    lines, panels = -(-len(groups) // columns), list["Axes"]()
    for number, group in enumerate(groups):
        row, column = divmod(number, columns)
        box = column / columns, 1 - (row + 1) / lines, 0.93 / columns, 0.8 / lines
        panels.append(
            panel := ax.inset_axes(
                box, **dict.fromkeys(("sharex", "sharey"), panels[0] if panels else None)
            )
        )
        at = np.flatnonzero((codes == group) & model.informative)
        panel.plot(x[at][:200], y[at][:200], "o", color=style.GREY, markersize=2, alpha=0.6)
        for values, weight, name, color, dashes in (
            (y, 1 / se, "the group alone", style.GREY, ":"),
            (pooled, np.ones(len(x)), "pooled", style.ORANGE, "--"),
            (shrunken, np.ones(len(x)), fit.method, style.BLUE, "-"),
        ):
            if varied[group]:
                ends = np.array([x[at].min(), x[at].max()])
                line = np.polynomial.Polynomial.fit(x[at], values[at], 1, w=weight[at])
                panel.plot(ends, line(ends), dashes, color=color, linewidth=1.3, label=name)
        panel.set_title(style.literal(level.labels[group], 16), size=8, pad=2)
        panel.tick_params(
            labelsize=7, labelleft=column == 0, labelbottom=number + columns >= len(groups)
        )
        panel.spines[["top", "right"]].set_visible(False)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    name = style.literal(along) if isinstance(along, str) else "Covariate"
    ax.set_xlabel(name + style.shown(len(groups), len(sizes)), labelpad=16)
    handles = panels[0].get_legend_handles_labels()
    ax.legend(*handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def covariate(fit: Fit, level: Placed) -> str | None:
    """A column of numbers that varies within the groups."""
    rows, first = fit.model.rows, first_rows(level.codes)[level.codes]
    slopes = [name for terms in level.term.slopes for name in terms.columns]
    for name in (*slopes, *columns_of(fit.model.formula, rows, labels=False)):
        if (kind := rows.kind(name)).role != "category":
            values = as_numbers(rows.series("mean", name), kind)
            if (values != values[first]).any():
                return name
    return None


def _grouping(fit: Fit, of: str | None) -> Placed:
    check_fit(fit, "This plot")
    if not (levels := {level.key: level for level in fit.model.design.levels}):
        raise InputError("This plot needs grouping terms. Add one such as (1 | group) to `mean=`.")
    return levels[check_choice("grouping term", of or next(iter(levels)), levels, "`of=`")]
