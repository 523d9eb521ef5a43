"""Plots of a fit's chains, and of how well it predicts its data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ebayes.bayes import compat
from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError, check_choice, counted, generator
from ebayes.evaluation.checks import imported
from ebayes.evaluation.checks.parts import ALARM, checked_values, parts_of
from ebayes.evaluation.checks.pit import left_out
from ebayes.numerics.arrays import Array, Seed
from ebayes.posteriors.reconciled import at_level
from ebayes.report import chains, style
from ebayes.report.vector_plots import plot_search

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OF_DATA, OF_CHAINS = ("loo-pit", "predictive"), ("ranks", "energy", "divergences", "prior")


def plot_trace(fit: Fit, parameter: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A sampled fit's chains, with any divergences; or the steps of a search for vectors.

    `parameter` is named as in ArviZ's summary, such as `"coef[Intercept]"`; by default the spread.
    """
    check_fit(fit)
    if not chains.is_sampled(fit):
        return plot_search(fit, ax)
    name = chains.chosen(by_name := chains.series(fit), parameter)
    ax = style.axes(ax)
    for number, chain in enumerate(by_name[name]):
        ax.plot(chain, color=style.color(number), linewidth=0.5, alpha=0.8, label=f"chain {number}")
    if (diverged := chains.sample_stat(fit, "diverging")).any():
        ax.plot(np.nonzero(diverged)[1], by_name[name][diverged], "kx", label="divergent")
    ax.set(xlabel="Draw", ylabel=style.literal(name, 40))
    _scale(ax.yaxis, name, by_name[name])
    style.legend(ax)
    return ax


def plot_check(
    fit: Fit,
    show: str = "loo-pit",
    parameter: Any = None,
    *,
    of: str | None = None,
    ax: "Axes | None" = None,
    seed: Seed = 0,
) -> "Axes":
    """One of the plots that go with `diagnose`.

    Parameters
    ----------
    show
        For any fit, `loo-pit` or `predictive`. For a sampled one also `ranks`, `energy`,
        `divergences`, or `prior`, which sets it against the posterior.
    parameter
        As for `plot_trace`; for `divergences`, one or a pair.
    of
        A grouping term, whose effects then take the place of the rows in the first two.
    """
    check_fit(fit)
    if of is not None and show in OF_CHAINS:
        raise InputError(
            "The chains are the whole fit's. Leave out `of=`, and name a `parameter=`."
        )
    fit = at_level(fit, of)
    if check_choice("check to plot", show, (*OF_DATA, *OF_CHAINS)) in OF_DATA:
        pit, limit, raw = _predictions(fit, generator(seed))
        ax = _pit(fit, pit, limit, ax) if show == "loo-pit" else _predictive(fit, raw, ax)
    else:
        draw = {"ranks": _ranks, "energy": _energy, "divergences": _pair, "prior": _prior}[show]
        ax = draw(fit, chains.series(fit), parameter, ax)
    style.legend(ax)
    return ax


def _predictions(fit: Fit, rng: np.random.Generator) -> tuple[Array, float, Array]:
    """The PIT values, how far from uniform they may be, and the raw values above replicates."""
    from scipy.stats import kstwo

    if fit.model.imported:
        pit = imported.pit_of(sets := imported.simulated(fit, rng)[0], rng)
        return pit[0], np.quantile(imported.distance_from_uniform(pit), 1 - ALARM), sets[:41]
    if (tested := left_out(parts_of(fit), rng)) is None:
        raise InputError("There are too few units to check the model. Add units.")
    raw = np.vstack([checked_values(fit)[tested.at], tested.replicates])
    return tested.pit, float(kstwo.isf(ALARM, len(tested.pit))), raw


def _pit(fit: Fit, pit: Array, limit: float, ax: "Axes | None") -> "Axes":
    ax, x = style.axes(ax), np.linspace(0, 1, 401)
    band = np.maximum(-limit, -x), np.minimum(limit, 1 - x)
    ax.fill_between(x, *band, color=style.PALE, linewidth=0, label=f"{1 - ALARM:.0%} band")
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(x, _share_below(pit, x) - x, color=style.BLUE, label="data")
    ax.set_xlabel("PIT" if fit.model.imported else "LOO-PIT")
    ax.set_ylabel("Share at or below it, less the uniform one")
    return ax


def _predictive(fit: Fit, values: Array, ax: "Axes | None") -> "Axes":
    ax, model = style.axes(ax), fit.model
    raw, sets = values[0], values[1:]
    low, high = np.quantile(sets.min(axis=1), 0.3), np.quantile(sets.max(axis=1), 0.7)
    low, high = min(low, raw.min()), max(high, raw.max())
    x = np.linspace(low - 0.02 * (high - low), high + 0.02 * (high - low), 300)
    for number, one in enumerate(sets):
        label = None if number else "simulated from the fit"
        look = {"color": style.BLUE, "alpha": 0.25, "linewidth": 0.7, "label": label}
        ax.plot(model.to_reported(x), _share_below(one, x), **look)  # type: ignore[arg-type]
    ax.plot(model.to_reported(x), _share_below(raw, x), color="black", label="data")
    style.value_axis(ax, model.log)
    ax.set(xlabel="Observation" if model.imported else "Raw value", ylabel="Share at or below it")
    return ax


def _ranks(fit: Fit, by_name: dict[str, Array], parameter: Any, ax: "Axes | None") -> "Axes":
    values = by_name[name := chains.chosen(by_name, parameter)]
    ranks = (values.ravel().argsort().argsort().reshape(values.shape) + 0.5) / values.size
    ax, edges = style.axes(ax), np.linspace(0, 1, 21)
    for number, chain in enumerate(ranks):
        height = 0.45 * np.histogram(chain, edges, density=True)[0]
        ax.stairs(
            number + height, edges, baseline=number, fill=True, color=style.color(number), alpha=0.7
        )
    ax.hlines(np.arange(len(ranks)) + 0.45, 0, 1, "black", "--", linewidth=0.8, label="even mixing")
    ax.set(xlabel=f"Rank of {style.literal(name, 40)} among all draws", ylabel="Chain")
    ax.set_yticks(range(len(ranks)))
    return ax


def _energy(fit: Fit, by_name: dict[str, Array], parameter: Any, ax: "Axes | None") -> "Axes":
    ax, energy = style.axes(ax), chains.sample_stat(fit, "energy")
    curves = {"overall": energy - energy.mean(), "from one draw to the next": np.diff(energy)}
    low, high = np.quantile(np.hstack([*curves.values()]), [0.001, 0.999])
    x = np.linspace(low, high, 200)
    for (name, values), (color, dashes) in zip(curves.items(), style.LINES, strict=False):
        ax.plot(x, _density(values, x), dashes, color=color, label=name)
    ax.set(xlabel=f"Change in energy (BFMI {fit.diagnostics['bfmi']:.2f})", ylabel="Density")
    return ax


def _pair(fit: Fit, by_name: dict[str, Array], parameter: Any, ax: "Axes | None") -> "Axes":
    given = list(parameter) if isinstance(parameter, list | tuple) else [parameter]
    if len(given) not in (1, 2):
        raise InputError("`parameter=` takes one name here, or two.")
    up, by_name = (
        chains.chosen(by_name, given[-1]),
        by_name | {"log density": chains.sample_stat(fit, "lp")},
    )
    other = next(
        (name for name in by_name if name.startswith("coef") and name != up), "log density"
    )
    across = chains.chosen(by_name, given[0]) if len(given) == 2 else other
    ax, diverged = style.axes(ax), chains.sample_stat(fit, "diverging")
    x, y = by_name[across], by_name[up]
    step = max(x.size // 1500, 1)
    ax.plot(
        x.ravel()[::step],
        y.ravel()[::step],
        ".",
        color=style.BLUE,
        alpha=0.3,
        markersize=3,
        label="draws",
    )
    label = counted(int(diverged.sum()), "divergence")
    ax.plot(x[diverged], y[diverged], "x", color=style.VERMILION, label=label)
    ax.set(xlabel=style.literal(across, 40), ylabel=style.literal(up, 40))
    _scale(ax.xaxis, across, x)
    _scale(ax.yaxis, up, y)
    return ax


def _prior(fit: Fit, by_name: dict[str, Array], parameter: Any, ax: "Axes | None") -> "Axes":
    name = chains.chosen(by_name, parameter)
    before, after = chains.series(fit, "prior")[name], by_name[name]
    ax = style.axes(ax)
    if log := _scale(ax.xaxis, name, after):
        before, after = np.log(before[before > 0]), np.log(after)
    (low, high), middle = np.quantile(after, [0.001, 0.999]), np.quantile(before, [0.15, 0.85])
    reach = 3 * (high - low)  # a far wider prior would leave the posterior a spike
    low, high = np.clip(middle, [low - reach, high], [low, high + reach])
    x = np.linspace(low, high, 300)
    shown = np.exp(x) if log else x
    ax.plot(shown, _density(before, x), "--", color=style.ORANGE, label="hyperprior")
    ax.plot(shown, _density(after, x), color=style.GREEN, label="posterior")
    ax.set(
        xlabel=style.literal(name, 40), ylabel="Density" + " of its logarithm" * log, ylim=(0, None)
    )
    return ax


def _scale(axis: Any, name: str, values: Array) -> bool:
    """Spreads go on a log scale, where a funnel shows."""
    if log := bool(chains.is_spread(name) and values.min() > 0):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        style.log_ticks(axis, float(np.log10(values.max() / values.min())))
    return log


def _share_below(values: Array, x: Array) -> Array:
    return np.asarray(np.searchsorted(np.sort(values), x, "right") / len(values))


def _density(values: Array, x: Array) -> Array:
    """By a normal kernel, whose width follows the quartiles so that heavy tails do not blur it."""
    from scipy.stats import gaussian_kde, iqr

    values = values.ravel()
    width = 0.8 * (iqr(values) or values.std()) * len(values) ** -0.2
    return np.asarray(gaussian_kde(values, width / values.std())(x))


def all_checks(fit: Fit, seed: Seed) -> "Axes":
    """Each plot that a fit has, in one figure; gives its first axes."""
    from matplotlib import pyplot

    kinds = [*OF_DATA, *(shown_of_chains(fit) if chains.is_sampled(fit) else ())]
    rows = (len(kinds) + (chains.is_sampled(fit)) + 1) // 2
    figure = pyplot.figure(figsize=(11, 3.6 * rows), layout="constrained")
    for number, show in enumerate(kinds, 1):
        plot_check(fit, show, ax=figure.add_subplot(rows, 2, number), seed=seed)
    if chains.is_sampled(fit):
        plot_trace(fit, ax=figure.add_subplot(rows, 2, len(kinds) + 1))
    return figure.axes[0]


def shown_of_chains(fit: Fit) -> list[str]:
    return [show for show in OF_CHAINS if show != "prior" or "prior" in compat.groups(fit.idata)]
