"""Fits of a beta or gamma prior by its marginal likelihood."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ebayes.core.method import Each, Settings, Solution
from ebayes.core.model import Model
from ebayes.core.named import Named
from ebayes.core.priors import Priors
from ebayes.hyper import scan
from ebayes.hyper.entries import spread_entries
from ebayes.hyper.intervals import profile_interval
from ebayes.likelihoods.poisson import PoissonLikelihood
from ebayes.marginals.conjugate_counts.evidence import (
    MOST_COEFFICIENTS,
    Evidence,
    bayes_hyperposterior,
    flat_hyperposterior,
)
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.marginals.conjugate_counts.profile import LARGEST_SPREAD, Totals, added
from ebayes.marginals.scalar import boundary_note, few_units_notes, full_bayes
from ebayes.numerics.arrays import Array, Positions
from ebayes.posteriors.averaged import AveragedPosterior

_MANY = 200_000  # from so many units on, their summary is worth a kernel of its own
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


class CountsPosterior(AveragedPosterior):
    def _fill_quickly(self, columns: list[Array], level: float) -> Positions | None:
        counts = self.model.likelihood
        if len(self.model) < _MANY or not isinstance(counts, PoissonLikelihood) or not self.point:
            return None
        from ebayes.marginals.conjugate_counts.fast import summarize

        return summarize(counts, self.model.design, self.point, self.priors, level, columns)


def ml(marginal: ConjugateCounts, settings: Settings) -> Solution:
    """Maximum marginal likelihood."""
    marginal.model.need_units("ml", 1)
    peak = marginal.evidence.peak
    best = marginal.evidence.profile.at(np.array([peak]))
    return _solution(marginal, settings, peak, best.coef[0], value=best.value[0])


def moments(marginal: ConjugateCounts, settings: Settings) -> Solution:
    """The spread at which Pearson's statistic equals its degrees of freedom.

    The mean is refitted by quasi-likelihood at each step (Williams 1982; Breslow 1984).
    """
    evidence, pair, counts = marginal.evidence, marginal.pair, marginal.counts
    marginal.model.need_units("moments", 1)
    table, spread = evidence.table, 0.0
    coef = evidence.profile.at(np.zeros(1)).coef[0]
    mean = counts.inverse_link(table.offset + table.basis @ coef)
    for _ in range(500):
        before, mean_before = spread, mean
        spread = _pearson_root(evidence, mean)
        weight = table.weight / pair.overdispersion(mean, table.size, spread)
        profile = evidence.profile_with(of=replace(table, weight=weight))
        profile.start = coef
        coef = profile.at(np.zeros(1)).coef[0]
        mean = counts.inverse_link(table.offset + table.basis @ coef)
        settled = np.allclose(mean, mean_before, rtol=1e-8, atol=1e-8 * pair.pooled_rate)
        if settled and abs(spread - before) <= 1e-8 * spread:
            return _solution(marginal, settings, spread, coef)
    return _solution(marginal, settings, spread, coef, converged=False)


def _pearson_root(evidence: Evidence, mean: Array) -> float:
    table, variance = evidence.table, evidence.counts.sampling_variance(mean)
    squares = (table.count - table.size * mean) ** 2 / (table.size * variance)

    def excess(spread: Array) -> Array:
        pearson = squares / evidence.pair.overdispersion(mean, table.size, spread[:, None])
        return np.asarray(pearson @ table.weight - (table.weight.sum() - evidence.design.size))

    return 0.0 if evidence.is_flat else scan.falling_root(excess, evidence.grid)


def adm(marginal: ConjugateCounts, settings: Settings) -> Solution:
    """Morris's adjusted density maximisation: the mode of the log spread, which is never zero."""
    model, evidence = marginal.model, marginal.evidence
    model.need_units("adm", 1)
    profile = evidence.jeffreys_profile

    def depth(log_spread: Any) -> Array:
        spread = np.exp(np.atleast_1d(log_spread))
        flat = evidence.log_flat(spread, marginal.pair.wide_spread)
        return np.asarray(-profile.at(spread).integrated - flat - log_spread)

    grid = np.log(np.r_[evidence.grid[1] / model.informative.sum(), evidence.grid[1:]])
    best = int(depth(grid).argmin())
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    search = minimize_scalar(lambda x: float(depth(x)[0]), bounds=bounds, options={"xatol": 1e-8})
    spread = float(np.exp(search.x))
    coef = profile.at(np.array([spread])).coef[0]
    return _solution(marginal, settings, spread, coef, search.success and profile.converged)


def quadrature(marginal: ConjugateCounts, settings: Settings) -> Solution:
    """Full Bayes, by numerical integration over the spread and the coefficients."""
    if marginal.model.design.size > MOST_COEFFICIENTS:
        raise marginal.model.rows.error(
            f"quadrature integrates at most {MOST_COEFFICIENTS} coefficients for counts, and "
            f"`mean=` has {marginal.model.design.size}. Use sample instead."
        )
    priors = bayes_hyperposterior(marginal.evidence, marginal.hyperprior(settings.hyperprior))
    return full_bayes(marginal, priors, settings.level)


def over_parts(sample: Model, each: Each) -> ConjugateCounts:
    marginal = ConjugateCounts(sample)
    evidence, table = marginal.evidence, marginal.evidence.table
    evidence.elsewhere = lambda spread, coef: added(each(partial(_totals, spread, coef)))
    units = sum(each(lambda part: int(part.informative.sum())))
    evidence.table = replace(table, weight=table.weight * units / sample.informative.sum())
    return marginal


def _totals(spread: Array, coef: Array, part: Model) -> Totals:
    evidence = ConjugateCounts(part).evidence
    return evidence.totals_of(evidence.table, large=True)(spread, coef)


def _solution(
    marginal: ConjugateCounts,
    settings: Settings,
    spread: float,
    coef: Array,
    converged: bool = True,
    value: float | None = None,
) -> Solution:
    """`value` is the likelihood without its constants, where that is known to be the peak."""
    model, evidence, counts = marginal.model, marginal.evidence, marginal.counts
    point = Priors.single(coef, spread)
    table = evidence.table
    predictor = np.einsum("pi,p->i", table.basis.T, coef)  # `@` would wake BLAS's threads
    predictor += table.offset
    ends = counts.inverse_link(np.array([predictor.min(), predictor.max()]))
    events = counts.sampling_variance(ends).min() * table.size.sum() if model.design.size else 1
    notes = few_units_notes(model) + fit_notes(spread, spread == 0 and evidence.is_flat, events)
    priors = flat_hyperposterior(evidence) if settings.adjusted else point
    prior = _describe(marginal, point, settings.level, evidence.peak if value is None else spread)
    if value is None or not evidence.is_large:
        value = evidence.totals_of(table)(point.spread, point.coef)[0][0]
    converged = converged and evidence.profile.converged
    if not converged:
        notes += ("The search for the prior did not settle. Simplify the mean, or use full Bayes.",)
    return Solution(
        CountsPosterior(marginal, priors, point),
        prior,
        float(value + evidence.log_constants()),
        boundary=spread == 0,
        converged=converged,
        warnings=notes,
    )


def fit_notes(spread: float, flat: bool, events: float) -> tuple[str, ...]:
    """`events` is how many the units would have in all, at their most extreme prior mean."""
    notes = (_UNKNOWABLE if flat else NO_SPREAD,) * (spread == 0)
    return (
        notes + (_ALL_OR_NOTHING,) * (spread >= LARGEST_SPREAD) + (_NO_EVENTS,) * int(events < 1e-7)
    )


def spread_figures(
    named: Named, spread: float, ends: tuple[float, float], information: float
) -> dict[str, float]:
    """`information` is about the log of the spread."""
    return spread_entries(named, spread, information**-0.5 if information > 0 else np.inf, ends)


def _describe(
    marginal: ConjugateCounts, point: Priors, level: float, peak: float
) -> dict[str, Any]:
    """A fitted prior, with errors from the likelihood's curvature, and its profile interval."""
    model, evidence = marginal.model, marginal.evidence
    profile, named, spread = evidence.profile, model.row_parameter, float(point.spread[0])
    exact = profile if spread == peak or not evidence.is_large else evidence.profile_with()
    coef_cov = exact.at(point.spread).coef_cov[0]
    ends = profile_interval(lambda s: profile.at(s).value, evidence.grid, peak, level)
    figures = spread_figures(named, spread, ends, _information(evidence, point, peak))
    return model.design.described(point.coef[0], coef_cov) | figures


def _information(evidence: Evidence, point: Priors, peak: float) -> float:
    """About the log of the spread: observed at the likelihood's peak, and elsewhere expected."""
    spread, table = float(point.spread[0]), evidence.table
    if spread == peak:
        slopes = evidence.profile.at(peak * np.exp([-1e-4, 1e-4])).slope
        return float(-peak * np.diff(slopes)[0] / 2e-4)
    # As for normal means, each unit gives half the square of the share that it keeps.
    mean = evidence.counts.inverse_link(table.offset + table.basis @ point.coef[0])
    kept = 1 - 1 / evidence.pair.overdispersion(mean, table.size, spread)
    return float(table.weight @ kept**2 / 2)
