"""Fits of a beta or gamma prior by its marginal likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ebayes.core.arrays import Array
from ebayes.core.priors import Priors
from ebayes.core.solution import Settings, Solution
from ebayes.families import search
from ebayes.families.counts.belief import MOST_COEFFICIENTS, bayes_belief, flat_belief
from ebayes.families.counts.model import Counts
from ebayes.families.counts.profile import LARGEST_SPREAD
from ebayes.families.posterior import MixturePosterior, boundary_note, few_units_notes

NO_SPREAD = boundary_note("The fitted prior has no spread")
_UNKNOWABLE = (
    "These counts cannot show how far the units differ, so they are pooled completely. "
    "The default intervals allow for that."
)
_ALL_OR_NOTHING = (
    "Every unit has either no successes or no failures, so the fitted prior does not shrink at "
    "all. Full Bayes (sample, or the method quadrature) gives more cautious estimates."
)
_NO_EVENTS = (
    "For some or all units the fitted prior mean is at the end of its range, because no unit "
    "like them had an event (or all their trials did). Rely on the default intervals, or on full "
    "Bayes, rather than on those estimates."
)


def ml(model: Counts, settings: Settings) -> Solution:
    """Maximum marginal likelihood."""
    model.need_units("ml", 1)
    peak = model.peak
    best = model.profile.at(np.array([peak]))
    return _solution(model, settings, peak, best.coef[0], value=best.value[0])


def moments(model: Counts, settings: Settings) -> Solution:
    """The spread at which Pearson's statistic equals its degrees of freedom.

    The mean is refitted by quasi-likelihood at each step (Williams 1982; Breslow 1984).
    """
    model.need_units("moments", 1)
    table, spread = model.table, 0.0
    coef = model.profile.at(np.zeros(1)).coef[0]
    mean = model.inverse_link(table.offset + table.basis @ coef)
    for _ in range(500):
        before, mean_before = spread, mean
        spread = _pearson_root(model, mean)
        weight = table.weight / model.overdispersion(mean, table.size, spread)
        profile = model.profile_with(of=replace(table, weight=weight))
        profile.start = coef
        coef = profile.at(np.zeros(1)).coef[0]
        mean = model.inverse_link(table.offset + table.basis @ coef)
        settled = np.allclose(mean, mean_before, rtol=1e-8, atol=1e-8 * model.pooled_rate)
        if settled and abs(spread - before) <= 1e-8 * spread:
            return _solution(model, settings, spread, coef)
    return _solution(model, settings, spread, coef, converged=False)


def _pearson_root(model: Counts, mean: Array) -> float:
    table = model.table
    squares = (table.count - table.size * mean) ** 2 / (table.size * model.sampling_variance(mean))

    def excess(spread: Array) -> Array:
        pearson = squares / model.overdispersion(mean, table.size, spread[:, None]) @ table.weight
        return np.asarray(pearson - (table.weight.sum() - model.design.size))

    return 0.0 if model.is_flat else search.falling_root(excess, model.grid)


def adm(model: Counts, settings: Settings) -> Solution:
    """Morris's adjusted density maximisation: the mode of the log spread, which is never zero."""
    model.need_units("adm", 1)
    profile = model.jeffreys_profile

    def depth(log_spread: Any) -> Array:
        spread = np.exp(np.atleast_1d(log_spread))
        flat = model.log_flat(spread, model.wide_spread)
        return np.asarray(-profile.at(spread).integrated - flat - log_spread)

    grid = np.log(np.r_[model.grid[1] / model.informative.sum(), model.grid[1:]])
    best = int(depth(grid).argmin())
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: float(depth(x)[0]), bounds=bounds, options={"xatol": 1e-8})
    spread = float(np.exp(found.x))
    coef = profile.at(np.array([spread])).coef[0]
    return _solution(model, settings, spread, coef, converged=found.success and profile.converged)


def quadrature(model: Counts, settings: Settings) -> Solution:
    """Full Bayes, by numerical integration over the spread and the coefficients."""
    if model.design.size > MOST_COEFFICIENTS:
        raise model.rows.error(
            f"quadrature integrates at most {MOST_COEFFICIENTS} coefficients for counts, and "
            f"`mean=` has {model.design.size}. Use sample instead."
        )
    belief = bayes_belief(model, model.hyperprior(settings.hyperprior))
    return model.full_bayes(belief, settings.level)


def _solution(
    model: Counts,
    settings: Settings,
    spread: float,
    coef: Array,
    converged: bool = True,
    value: float | None = None,
) -> Solution:
    """`value` is the likelihood without its constants, where that is known to be the peak."""
    point = Priors.single(coef, spread)
    notes = few_units_notes(model)
    if spread == 0:
        notes += (_UNKNOWABLE if model.is_flat else NO_SPREAD,)
    elif spread >= LARGEST_SPREAD:
        notes += (_ALL_OR_NOTHING,)
    table = model.table
    predictor = np.einsum("pi,p->i", table.basis.T, coef)  # `@` would wake BLAS's threads
    predictor += table.offset
    ends = model.inverse_link(np.array([predictor.min(), predictor.max()]))
    if model.design.size and model.sampling_variance(ends).min() * table.size.sum() < 1e-7:
        notes += (_NO_EVENTS,)
    belief = flat_belief(model) if settings.adjusted else point
    prior = _describe(model, point, settings.level, model.peak if value is None else spread)
    if value is None or not model.is_large:
        value = model.totals_of(table)(point.spread, point.coef)[0][0]
    converged = converged and model.profile.converged
    if not converged:
        notes += ("The search for the prior did not settle. Simplify the mean, or use full Bayes.",)
    return Solution(
        MixturePosterior(model, belief, point),
        prior,
        float(value + model.log_constants()),
        boundary=spread == 0,
        converged=converged,
        warnings=notes,
    )


def _describe(model: Counts, point: Priors, level: float, peak: float) -> dict[str, Any]:
    """A fitted prior, with errors from the likelihood's curvature, and its profile interval."""
    profile, to_coef, name = model.profile, model.design.to_coef, model.spread_name
    spread = float(point.spread[0])
    own = profile if spread == peak or not model.is_large else model.profile_with()
    coef_se = np.sqrt(np.diag(to_coef @ own.at(point.spread).coef_cov[0] @ to_coef.T))
    lower, upper = search.profile_interval(lambda s: profile.at(s).value, model.grid, peak, level)
    information = _information(model, point, peak)
    with np.errstate(divide="ignore"):
        value, most, least = (1 / np.array([spread, lower, upper])).tolist()
    return {
        "coef": model.coefficients(point.coef[0]),
        "coef_se": dict(zip(model.design.names, coef_se.tolist(), strict=True)),
        name: value,
        f"{name}_se": value / float(np.sqrt(information)) if information > 0 else np.inf,
        f"{name}_lower": least,
        f"{name}_upper": most,
    }


def _information(model: Counts, point: Priors, peak: float) -> float:
    """About the log of the spread: observed at the likelihood's peak, and elsewhere expected."""
    spread, table = float(point.spread[0]), model.table
    if spread == peak:
        return float(
            -peak * np.diff(model.profile.at(peak * np.exp([-1e-4, 1e-4])).slope)[0] / 2e-4
        )
    # As for normal means, each unit gives half the square of the share that it keeps.
    mean = model.inverse_link(table.offset + table.basis @ point.coef[0])
    return float(table.weight @ (1 - 1 / model.overdispersion(mean, table.size, spread)) ** 2 / 2)


METHODS = {"ml": ml, "moments": moments, "adm": adm, "quadrature": quadrature}
