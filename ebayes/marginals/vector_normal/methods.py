"""Fits of the multivariate normal prior."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebayes.core.method import Settings, Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.data.errors import InputError, counted
from ebayes.marginals.normal_normal.hyperposterior import flat_hyperposterior
from ebayes.marginals.normal_normal.rules import james_stein as scalar_rule
from ebayes.marginals.scalar import thinned_for
from ebayes.marginals.vector_normal import em as search
from ebayes.marginals.vector_normal.binomial import AnglePosterior, Vectors
from ebayes.marginals.vector_normal.marginal import VectorNormal, apart, has_spike
from ebayes.numerics.arrays import Array, Selection
from ebayes.posteriors.averaged import AveragedPosterior
from ebayes.priors.conjugate import VectorPriors, correlation

_SEVERAL_STARTS = 5000  # with more cells than this, the likelihood has one peak that matters
_FEW_TRIALS = 10
_FAR = 5  # standard errors, which no sound prior moves a unit by


def em(marginal: Vectors, settings: Settings) -> Solution:
    """Maximum marginal likelihood, by accelerated EM."""
    return _by_likelihood(marginal, settings, "em", restricted=False)


def reml(marginal: Vectors, settings: Settings) -> Solution:
    """The same with the coefficients integrated out, which removes most of the bias."""
    return _by_likelihood(marginal, settings, "reml", restricted=True)


def _by_likelihood(marginal: Vectors, settings: Settings, name: str, restricted: bool) -> Solution:
    marginal.model.need_units(name, 1)
    normal = marginal.working
    profile = normal.profile
    lift = np.diag(profile.mean_noise / profile.size)
    starts = [profile.nearest_covariance(profile.moment_estimate()) + lift]
    exact = np.any(normal.model.informative & (normal.model.se == 0))  # see `NormalProfile.peak`
    if exact or len(normal.model) <= _SEVERAL_STARTS:
        peaks = [part.profile.peak(restricted) for part in apart(normal.model)]
        starts = [np.diag(peaks)] if exact else [*starts, np.diag(peaks)]
    climbs = [search.maximize(profile, start, restricted) for start in starts]
    highest = max(ascent.point.value for ascent in climbs)
    best = next(ascent for ascent in climbs if ascent.point.value > highest - 1e-7)
    solution = _solution(marginal, settings, best.point.coef, best.point.cov, best.point.coef_cov)
    notes: tuple[str, ...] = ()
    if not best.converged:
        notes = ("The likelihood was still rising. Drop a category, or use full Bayes.",)
    return replace(
        solution,
        converged=best.converged,
        warnings=(*notes, *solution.warnings),
        diagnostics={
            **solution.diagnostics,
            "iterations": len(best.trace) - 1,
            "trace": best.trace,
        },
    )


def moments(marginal: Vectors, settings: Settings) -> Solution:
    """The residuals' covariance less the mean sampling covariance."""
    marginal.model.need_units("moments", 1)
    profile = marginal.working.profile
    estimate = profile.moment_estimate()
    cov = _allowing(marginal.working, profile.origin, profile.nearest_covariance(estimate))
    solution = _solution(marginal, settings, profile.origin, cov)
    if not profile.rank(-estimate):
        return solution
    note = (
        "The moment estimate was not a covariance, so its negative eigenvalues were set to zero. "
        "The method em needs no such repair."
    )
    return replace(solution, warnings=(note, *solution.warnings))


def _allowing(normal: VectorNormal, coef: Array, cov: Array) -> Array:
    """A singular covariance, widened in any direction in which precise units plainly differ."""
    model, width = normal.model, len(cov)
    for _ in range(width * (normal.profile.rank(cov) < width)):
        estimate = normal.conditional(VectorPriors.of(coef, cov[None]))[0].mean[0]
        move = np.where(model.informative, model.observed - estimate, 0)
        far = (np.abs(move) > _FAR * model.se + 1e-9 * np.abs(estimate)).reshape(-1, width)
        if not len(moves := move.reshape(-1, width)[far.any(axis=1)]):
            break
        cov = cov + moves.T @ moves / len(moves)
    return cov


def brier_zacks(marginal: Vectors, settings: Settings) -> Solution:
    """Their equations 26 to 28 as printed. They leave out the posterior covariance: not EM."""
    marginal.model.need_units("brier-zacks", 1)
    normal = marginal.working
    profile = normal.profile
    coef, cov = profile.origin, profile.moment_estimate()
    used, outer = normal.cells.seen.any(axis=0), np.outer(profile.scale, profile.scale)
    trace: list[float] = []
    for _ in range(5000):
        prior = VectorPriors.of(coef, cov[None])
        pulled = normal.conditional(prior)[0].mean - normal.population(prior).mean
        pulled = pulled.reshape(-1, len(cov))[used].T
        change = profile.least_squares(pulled, np.ones_like(pulled), profile.basis)
        pulled -= change @ profile.basis.T
        before, cov, coef = cov, pulled @ pulled.T / profile.size, coef + change
        trace.append(float(normal.log_marginal(VectorPriors.of(coef, cov[None]))[0]))
        moves = np.hstack([(cov - before) / outer, change / profile.scale[:, None]])
        if settled := bool(np.abs(moves).max() < 1e-9):
            break
    solution = _solution(marginal, settings, coef, cov)
    notes = _approximation_notes(marginal.model)
    if solution.boundary:
        notes += (
            f"The covariance collapsed to rank {profile.rank(cov)} of {len(cov)}, as this "
            "iteration tends to make it. The method em fits the same model properly.",
        )
    if not settled:
        notes += ("The iteration did not settle. Use em.",)
    diagnostics = {**solution.diagnostics, "iterations": len(trace), "trace": tuple(trace)}
    return replace(solution, converged=settled, warnings=notes, diagnostics=diagnostics)


@dataclass(frozen=True)
class ApartPosterior(AveragedPosterior):
    """Each category is shrunk by its own one factor, whatever the other categories say."""

    marginal: VectorNormal
    factors: Array | None = None

    def _estimate(self, units: Selection) -> tuple[Array, Array]:
        assert self.factors is not None
        assert self.point is not None
        model = self.model
        at = np.arange(*units.indices(len(model))) if isinstance(units, slice) else units
        seen, category = model.informative[at], at % len(self.factors)
        whole = np.arange(at[0] // len(self.factors), at[-1] // len(self.factors) + 1)
        means = self.marginal.means(self.point, whole)
        center = means[category, 0, at // len(self.factors) - whole[0]]
        shrinkage = np.where(seen, self.factors[category] * (model.se[at] > 0), 1)
        raw = np.where(seen, model.observed[at], 0)
        return raw + shrinkage * (center - raw), shrinkage


def james_stein(marginal: Vectors, settings: Settings) -> Solution:
    """Stein's rule for each category apart: the baseline that ignores their correlation."""
    marginal.model.need_units("james-stein", 3)
    model, solutions = marginal.working.model, []
    for name, part in zip(model.rows.category_names(), apart(model), strict=True):
        try:
            solutions.append(scalar_rule(part, replace(settings, adjusted=False)))
        except InputError as error:
            raise InputError(f"In the category {name}: {error}") from None
    priors = [solution.posterior.hyperposterior() for solution in solutions]
    coef, variance = np.vstack([p.coef for p in priors]), np.hstack([p.spread for p in priors])
    factors = np.array([solution.diagnostics["factor"] for solution in solutions])
    solution = _solution(marginal, settings, coef, np.diag(variance), factors=factors)
    return replace(solution, diagnostics={"factors": factors})


def _solution(
    marginal: Vectors,
    settings: Settings,
    coef: Array,
    cov: Array,
    coef_cov: Array | None = None,
    factors: Array | None = None,
) -> Solution:
    normal, names = marginal.working, marginal.model.rows.category_names()
    has_spike(normal.model)  # which refuses data without any other peak
    rank = normal.profile.rank(cov)
    point = VectorPriors.of(coef, cov[None] * (rank > 0))
    priors = _adjusted(normal, point) if settings.adjusted else point
    posterior = AveragedPosterior(normal, priors, point)
    if factors is not None:
        posterior = ApartPosterior(normal, priors, point, factors)
    notes = _approximation_notes(marginal.model)
    if rank < len(cov):
        notes += (
            f"The fitted covariance has rank {rank} of {len(cov)}: in some combinations of the "
            "categories, the units differ no more than chance explains and are pooled completely. "
            "The default intervals allow for that, and full Bayes (sample) avoids it.",
        )
    seen = normal.cells.seen.astype(float)
    for c, d in np.argwhere(np.triu(seen @ seen.T == 0))[:1]:
        notes += (
            f"No unit has data in both {names[c]} and {names[d]}, so the "
            "data say little about their correlation.",
        )
    return Solution(
        _presented(marginal, posterior, settings),
        describe(normal, point, coef_cov),
        float(normal.log_marginal(point)[0]),
        boundary=rank < len(cov),
        warnings=notes,
        diagnostics={"rank": rank},
    )


def vector_bayes(marginal: Vectors, priors: VectorPriors, level: float) -> Solution:
    average, normal = priors.average(), marginal.working
    gaps = priors.coef - average.coef
    within = 0 if priors.coef_cov is None else np.tensordot(priors.weight, priors.coef_cov, 1)
    posterior = AveragedPosterior(normal, thinned_for(marginal.model, priors))
    return Solution(
        _presented(marginal, posterior, Settings(level, adjusted=False)),
        describe(normal, average, gaps.T * priors.weight @ gaps + within),
        float(marginal.log_marginal(average)[0]),
    )


def _adjusted(normal: VectorNormal, near: VectorPriors) -> VectorPriors:
    """What the default intervals average over."""
    if normal.width == 1:  # one variance can be integrated over exactly
        priors = flat_hyperposterior(apart(normal.model)[0].profile)
        return VectorPriors(**vars(priors), cov=priors.spread[:, None, None])
    return search.adjusted_peak(normal.profile, near.cov[0])


def _presented(marginal: Vectors, posterior: Any, settings: Settings) -> Hierarchical:
    """A posterior of the working data, on the scale of the estimates."""
    if isinstance(marginal, VectorNormal):
        return posterior  # type: ignore[no-any-return]
    if not settings.adjusted:
        return AnglePosterior(marginal, posterior, level=settings.level)
    priors = posterior.priors
    for _ in range(2):
        priors = _adjusted(marginal.matched(priors), priors.average())
    plain = replace(posterior, priors=posterior.point)
    return AnglePosterior(marginal, plain, priors, settings.level)


def _approximation_notes(model: Model) -> tuple[str, ...]:
    if model.size is None or not (few := model.informative & (model.size < _FEW_TRIALS)).any():
        return ()
    return (
        f"With under {_FEW_TRIALS} trials in {counted(int(few.sum()), 'cell')}, the normal "
        "approximation is poor. Sampling with the form exact avoids it, and compare shows the "
        "difference.",
    )


def describe(normal: VectorNormal, prior: VectorPriors, coef_cov: Array | None) -> dict[str, Any]:
    """`Fit.prior`. With covariates, `mean` is the average of the units' prior means."""
    model, width = normal.model, normal.width
    to_coef = np.kron(np.eye(width), model.design.to_coef)
    cov, sd = prior.cov[0], np.sqrt(np.maximum(np.diag(prior.cov[0]), 0))

    def by_term(values: Array) -> dict[str, Array]:
        return dict(zip(model.design.names, values.reshape(width, -1).T, strict=True))

    described = {
        "categories": model.rows.category_names(),
        "coef": by_term(to_coef @ prior.coef[0]),
    }
    if coef_cov is not None:
        described["coef_se"] = by_term(np.sqrt(np.diag(to_coef @ coef_cov @ to_coef.T)))
    mean = normal.means(prior)[:, 0].mean(axis=1)
    return described | {"mean": mean, "covariance": cov, "sd": sd, "correlation": correlation(cov)}
