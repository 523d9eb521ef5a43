"""Fits of the normal prior by its marginal likelihood."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import lambertw

from ebayes.core.method import Each, Settings, Solution
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.hyper import scan
from ebayes.hyper.entries import entries
from ebayes.hyper.intervals import allowed_drop, profile_interval
from ebayes.likelihoods import ties
from ebayes.marginals.normal_normal.hyperposterior import bayes_hyperposterior, flat_hyperposterior
from ebayes.marginals.normal_normal.marginal import (
    NormalNormal,
    informative_data,
    unchecked_profile,
    with_a_peak,
)
from ebayes.marginals.normal_normal.profile import NormalProfile
from ebayes.marginals.scalar import boundary_note, few_units_notes, full_bayes
from ebayes.numerics.arrays import Array
from ebayes.numerics.sums import MANY, Sums
from ebayes.posteriors.averaged import AveragedPosterior

ZERO_VARIANCE = boundary_note("The fitted prior variance is zero")


class NormalPosterior(AveragedPosterior):
    def summary(self, level: float) -> dict[str, Array]:
        marginal, design = self.marginal, self.model.design
        simple = design.constant and not design.offset.any() and self.moments is None
        if len(self.model) < MANY or type(marginal) is not NormalNormal or self.point is None:
            return super().summary(level)
        if not simple or marginal.relative is not None or marginal.errors.df is not None:
            return super().summary(level)
        from ebayes.marginals.normal_normal.fast import summarize

        return summarize(marginal.errors, self.point, self.priors, level)


def ml(marginal: NormalNormal, settings: Settings) -> Solution:
    """Maximum marginal likelihood."""
    marginal.model.need_units("ml", 1)
    peak = marginal.profile.peak(restricted=False)
    if 0 < peak < 1.001 * marginal.profile.floor:
        raise ties.no_peak(marginal.model.rows, marginal.model.se)
    return _solution(marginal, settings, peak, peak, restricted=False)


def reml(marginal: NormalNormal, settings: Settings) -> Solution:
    """Maximum likelihood with the coefficients integrated out, which removes most of the bias."""
    marginal.model.need_units("reml", 1)
    peak = marginal.profile.peak()
    return _solution(marginal, settings, peak, peak)


def moments(marginal: NormalNormal, settings: Settings) -> Solution:
    """Paule and Mandel: the A at which Σ(x − μ)²/(A + D) equals its degrees of freedom."""
    marginal.model.need_units("moments", 1)
    return _solution(marginal, settings, paule_mandel(marginal.profile), fit_scale=False)


def adm(marginal: NormalNormal, settings: Settings) -> Solution:
    """Morris's adjusted density maximisation: the peak of A times the restricted likelihood."""
    marginal.model.need_units("adm", 3, ", or use reml")
    profile = marginal.profile

    def adjusted(spread: Array) -> tuple[Array, Array]:
        value, slope = profile.curve(spread, True)
        return value + np.log(spread), slope + 1 / spread

    grid = profile.beyond_floor
    grid = np.r_[profile.floor or grid[1] / profile.k, grid[1:]]  # surely still uphill there
    return _solution(marginal, settings, scan.peaks(adjusted, grid)[0])


def quadrature(marginal: NormalNormal, settings: Settings) -> Solution:
    """Full Bayes, by numerical integration over the variance."""
    hyperprior = marginal.hyperprior(settings.hyperprior)
    priors = bayes_hyperposterior(marginal.profile, hyperprior)
    return replace(full_bayes(marginal, priors, settings.level), warnings=hyperprior.notes)


def over_parts(sample: Model, each: Each) -> NormalNormal:
    marginal = NormalNormal(sample)
    profile = unchecked_profile(marginal)
    profile.extend(each(partial(_sums, profile)))
    marginal.profile = with_a_peak(profile, sample)
    return marginal


def _sums(profile: NormalProfile, part: Model) -> Sums:
    return profile.sums_of(*informative_data(NormalNormal(part)))


def with_robust_intervals(solution: Solution) -> Solution:
    """They trust only Paule and Mandel's variance, kept above its own standard error at zero."""
    posterior: Any = solution.posterior
    profile = posterior.marginal.profile
    spread = np.array([max(paule_mandel(profile), profile.standard_error(0.0, True))])
    coef_cov = profile.coefficients(profile.regression(spread))[1]
    moments = replace(posterior.point, spread=spread, coef_cov=coef_cov)
    return replace(solution, posterior=replace(posterior, moments=moments))


def paule_mandel(profile: NormalProfile) -> float:
    spare = profile.k - profile.p
    return scan.falling_root(lambda a: profile.regression(a).rss - spare, profile.grid)


def _solution(
    marginal: NormalNormal,
    settings: Settings,
    ratio: float,
    peak: float | None = None,
    restricted: bool = True,
    fit_scale: bool = True,
) -> Solution:
    model, profile = marginal.model, marginal.profile
    fit = profile.regression(np.array([ratio]))
    scale = profile.scale(fit, restricted) if fit_scale else np.ones(1)
    point = Priors.single(
        profile.coefficients(fit)[0][0],
        ratio * scale[0],
        None if profile.df is None else scale[0],
    )
    converged = bool(ratio < profile.grid[-1])
    notes = few_units_notes(model) + ((ZERO_VARIANCE,) if ratio == 0 else ())
    if profile.floor and not model.cautions():
        notes += (f"Some rows have an error of zero, and the mean fits them exactly. {ties.CURE}",)
    if not converged:
        notes += ("The prior variance ran off to infinity. Use reml or full Bayes.",)
    priors = flat_hyperposterior(profile) if settings.adjusted else point
    return Solution(
        NormalPosterior(marginal, priors, point),
        describe(marginal, point, settings.level, peak, restricted),
        float(
            profile.log_density(fit, scale, restricted=False)[0]
            if model.likelihood.variance_prior is None
            else marginal.log_marginal(point)[0]
        ),
        boundary=ratio == 0,
        converged=converged,
        warnings=notes,
        diagnostics=heterogeneity(marginal, ratio),
    )


def heterogeneity(marginal: NormalNormal, variance: float) -> dict[str, float]:
    """Cochran's Q, and I²: the variance's share of itself and a typical sampling variance."""
    profile = marginal.profile
    if profile.exact or profile.k <= profile.p:
        return {}
    pooled = profile.regression(np.zeros(1))
    ratio = variance * max(float(pooled.trace(True)[0]), 0) / (profile.k - profile.p)
    return {"q": float(pooled.rss[0]), "i2": ratio / (1 + ratio)}


def describe(
    marginal: NormalNormal,
    point: Priors,
    level: float,
    peak: float | None = None,
    restricted: bool = True,
) -> dict[str, Any]:
    """A fitted prior with its standard errors and the profile interval of its variance."""
    model, profile = marginal.model, marginal.profile
    scale = 1.0 if point.scale is None else float(point.scale[0])
    ratio = point.spread / scale
    coef_cov = scale * profile.coefficients(profile.regression(ratio))[1][0]
    peak = profile.peak(restricted) if peak is None else peak
    lower, upper = _profile_interval(profile, peak, level, restricted)
    parameters = {name: float(values[0]) for name, values in model.parameters(point).items()}
    se = profile.standard_error(float(ratio[0]), restricted)
    prior = model.design.described(point.coef[0], coef_cov) | parameters
    return prior | entries("variance", parameters["variance"], se, lower, upper)


def _profile_interval(
    profile: NormalProfile, peak: float, level: float, restricted: bool
) -> tuple[float, float]:
    def height(ratio: Array) -> Array:
        fit = profile.regression(ratio)
        return profile.log_density(fit, profile.scale(fit, restricted), restricted)

    grid = profile.beyond_floor
    lower, upper = profile_interval(height, grid, peak, level, scan.smooth_root)
    if profile.df is None:
        return lower, upper
    # The variance is ratio·σ². At each ratio, the drop that is left lets σ² move from its
    # estimate by the factor 1/u, where n(u − 1 − log u)/2 equals that drop.
    end = min(upper, profile.grid[-1])
    ratio = lower + (end - lower) * np.sin(np.linspace(0, np.pi / 2, 400)) ** 2
    left = height(ratio) - height(np.array([peak])) + allowed_drop(level)
    ratio, left = ratio[left > 1e-9], left[left > 1e-9]
    argument = -np.exp(-1 - 2 * left / profile.dimension(restricted))
    variance = ratio * profile.scale(profile.regression(ratio), restricted)
    lowest, highest = (-variance / lambertw(argument, branch).real for branch in (-1, 0))
    return float(lowest.min()), upper if np.isinf(upper) else float(highest.max())
