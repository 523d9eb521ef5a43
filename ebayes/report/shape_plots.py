"""Fitted priors, and the data that they predict."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import check_choice, generator
from ebayes.evaluation.checks.parts import checked_values
from ebayes.evaluation.comparison import Comparison, judged
from ebayes.marginals.registry import priors_for
from ebayes.numerics.arrays import Array, Seed
from ebayes.posteriors.reconciled import at_level
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_priors(
    source: Fit | Mapping[str, Fit] | Comparison,
    show: str = "marginal",
    *,
    of: str | None = None,
    ax: "Axes | None" = None,
    seed: Seed = 0,
) -> "Axes":
    """The `marginal` density that each fit gives raw values, over the data; or each `prior`.

    A comparison shows the conjugate prior, the model's own and the two that predict best.
    With `of`, the units are the groups of that grouping term.
    """
    fits = _fits(source)
    if of is not None:
        names = fits if isinstance(source, Mapping) else [f"the prior of {of}"]
        fits = {name: at_level(fit, of) for name, fit in zip(names, fits.values(), strict=False)}
    check_choice("kind of curve", show, ("marginal", "prior"))
    first, rng, ax = next(iter(fits.values())), generator(seed), style.axes(ax)
    model, raw = first.model, checked_values(first)
    raw = raw[~np.isnan(raw)] * model.stretch
    low, high = np.quantile(raw, [0.0005, 0.9995], method="nearest")
    margin = 0.05 * (high - low) or 1.0
    edges = np.linspace(
        max(low - margin, model.support[0]),
        min(high + margin, model.support[1] * model.stretch),
        int(np.clip(2 * len(raw) ** 0.4, 10, 60)),
    )
    scale = np.diff(edges)
    if show == "marginal":
        ax.stairs(
            np.histogram(raw, edges)[0] / len(raw) / scale,
            edges,
            fill=True,
            color=style.PALE,
            label="data",
        )
    for (name, fit), (color, dashes) in zip(fits.items(), cycle(style.LINES)):
        truth, data = _simulated(fit, rng)
        if show == "prior":
            x = np.linspace(edges[0], edges[-1], 600)
            y = np.searchsorted(np.sort(truth), x, "right") / len(truth)
        else:
            x, y = edges[:-1] + scale / 2, np.histogram(data, edges)[0] / len(data) / scale
        ax.plot(x, y, dashes, color=color, label=style.literal(name))
    if show == "prior":
        ax.set(xlabel="True value", ylabel="Share of units at or below it")
    else:
        ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
        ax.set(xlabel="Raw value", ylabel="Density, on a square-root scale", ylim=(0, None))
    ax.set_xlabel(ax.get_xlabel() + " (log)" * model.log)
    style.legend(ax)
    return ax


def _fits(source: Fit | Mapping[str, Fit] | Comparison) -> Mapping[str, Fit]:
    if isinstance(source, Comparison):
        if source.shape is None:
            return _fits(judged(source))
        model = judged(source).model
        names = [
            priors_for(type(model.likelihood))[0].name,
            model.prior.name,
            *source.shape["model"][:2],
        ]
        return {name: source.rivals[name] for name in names}
    for fit in source.values() if isinstance(source, Mapping) and source else [source]:
        check_fit(fit, "plot_priors")
    return source if isinstance(source, Mapping) else {source.model.prior.name: source}


def _simulated(fit: Fit, rng: np.random.Generator) -> tuple[Array, Array]:
    """True values from the fitted prior, and raw values from those."""
    truths, raws, runs = [], [], 1 + 300_000 // len(fit.model)
    for _, marginal, prior in fit.internal.posterior.for_checks():
        model, many, used = marginal.model, prior.sample(runs, rng), marginal.model.informative
        truth = marginal.draw_population(many, rng)
        data = marginal.observe(truth, many, rng)[:, used]
        truths.append(truth[:, used].ravel())
        raws.append((data if model.size is None else data / model.size[used]).ravel())
    return np.concatenate(truths) * fit.model.stretch, np.concatenate(raws) * fit.model.stretch
