"""Fits of the normal prior by its marginal likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import lambertw

from ebayes.core.arrays import Array
from ebayes.core.priors import Priors
from ebayes.core.solution import Settings, Solution
from ebayes.families import search
from ebayes.families.normal import exact
from ebayes.families.normal.belief import bayes_belief, flat_belief
from ebayes.families.normal.likelihood import Likelihood
from ebayes.families.normal.model import Normal
from ebayes.families.posterior import MixturePosterior, boundary_note, few_units_notes

ZERO_VARIANCE = boundary_note("The fitted prior variance is zero")


def ml(model: Normal, settings: Settings) -> Solution:
    """Maximum marginal likelihood."""
    model.need_units("ml", 1)
    peak = model.likelihood.peak(restricted=False)
    if 0 < peak < 1.001 * model.likelihood.floor:
        raise exact.no_peak(model.rows, model.se)
    return _solution(model, settings, peak, peak, restricted=False)


def reml(model: Normal, settings: Settings) -> Solution:
    """Maximum likelihood with the coefficients integrated out, which removes most of the bias."""
    model.need_units("reml", 1)
    peak = model.likelihood.peak()
    return _solution(model, settings, peak, peak)


def moments(model: Normal, settings: Settings) -> Solution:
    """Paule and Mandel: the A at which Σ(x − μ)²/(A + D) equals its degrees of freedom."""
    model.need_units("moments", 1)
    return _solution(model, settings, paule_mandel(model.likelihood), fit_scale=False)


def adm(model: Normal, settings: Settings) -> Solution:
    """Morris's adjusted density maximisation: the peak of A times the restricted likelihood."""
    model.need_units("adm", 3, ", or use reml")
    likelihood = model.likelihood

    def adjusted(spread: Array) -> tuple[Array, Array]:
        value, slope = likelihood.curve(spread, True)
        return value + np.log(spread), slope + 1 / spread

    grid = likelihood.beyond_floor
    grid = np.r_[likelihood.floor or grid[1] / likelihood.k, grid[1:]]  # surely still uphill there
    return _solution(model, settings, search.peaks(adjusted, grid)[0])


def quadrature(model: Normal, settings: Settings) -> Solution:
    """Full Bayes, by numerical integration over the variance."""
    hyperprior = model.hyperprior(settings.hyperprior)
    solution = model.full_bayes(bayes_belief(model.likelihood, hyperprior), settings.level)
    return replace(solution, warnings=model.hyperprior_notes(hyperprior))


def paule_mandel(likelihood: Likelihood) -> float:
    spare = likelihood.k - likelihood.p
    return search.falling_root(lambda a: likelihood.regression(a).rss - spare, likelihood.grid)


def _solution(
    model: Normal,
    settings: Settings,
    ratio: float,
    peak: float | None = None,
    restricted: bool = True,
    fit_scale: bool = True,
) -> Solution:
    likelihood = model.likelihood
    fit = likelihood.regression(np.array([ratio]))
    scale = likelihood.scale(fit, restricted) if fit_scale else np.ones(1)
    point = Priors.single(
        likelihood.coefficients(fit)[0][0],
        ratio * scale[0],
        None if likelihood.df is None else scale[0],
    )
    converged = bool(ratio < likelihood.grid[-1])
    notes = few_units_notes(model) + ((ZERO_VARIANCE,) if ratio == 0 else ())
    if likelihood.floor and not model.cautions():
        notes += (f"Some rows have an error of zero, and the mean fits them exactly. {exact.CURE}",)
    if not converged:
        notes += ("The prior variance ran off to infinity. Use reml or full Bayes.",)
    return Solution(
        MixturePosterior(model, flat_belief(likelihood) if settings.adjusted else point, point),
        describe(model, point, settings.level, peak, restricted),
        float(likelihood.log_density(fit, scale, restricted=False)[0]),
        boundary=ratio == 0,
        converged=converged,
        warnings=notes,
    )


def describe(
    model: Normal, point: Priors, level: float, peak: float | None = None, restricted: bool = True
) -> dict[str, Any]:
    """A fitted prior with its standard errors and the profile interval of its variance."""
    likelihood, to_coef = model.likelihood, model.design.to_coef
    scale = 1.0 if point.scale is None else float(point.scale[0])
    ratio = point.spread / scale
    coef_cov = scale * likelihood.coefficients(likelihood.regression(ratio))[1][0]
    coef_se = np.sqrt(np.diag(to_coef @ coef_cov @ to_coef.T))
    peak = likelihood.peak(restricted) if peak is None else peak
    lower, upper = _profile_interval(likelihood, peak, level, restricted)
    return {
        "coef": model.coefficients(point.coef[0]),
        "coef_se": dict(zip(model.design.names, coef_se.tolist(), strict=True)),
        **{name: float(values[0]) for name, values in model.parameters(point).items()},
        "variance_se": likelihood.standard_error(float(ratio[0]), restricted),
        "variance_lower": lower,
        "variance_upper": upper,
    }


def _profile_interval(
    likelihood: Likelihood, peak: float, level: float, restricted: bool
) -> tuple[float, float]:
    def profile(ratio: Array) -> Array:
        fit = likelihood.regression(ratio)
        return likelihood.log_density(fit, likelihood.scale(fit, restricted), restricted)

    lower, upper = search.profile_interval(
        profile, likelihood.beyond_floor, peak, level, search.smooth_root
    )
    if likelihood.df is None:
        return lower, upper
    # The variance is ratio·σ². At each ratio, the drop that is left lets σ² move from its
    # estimate by the factor 1/u, where n(u − 1 − log u)/2 equals that drop.
    end = min(upper, likelihood.grid[-1])
    ratio = lower + (end - lower) * np.sin(np.linspace(0, np.pi / 2, 400)) ** 2
    left = profile(ratio) - profile(np.array([peak])) + search.allowed_drop(level)
    ratio, left = ratio[left > 1e-9], left[left > 1e-9]
    argument = -np.exp(-1 - 2 * left / likelihood.dimension(restricted))
    variance = ratio * likelihood.scale(likelihood.regression(ratio), restricted)
    lowest, highest = (-variance / lambertw(argument, branch).real for branch in (-1, 0))
    return float(lowest.min()), upper if np.isinf(upper) else float(highest.max())


METHODS = {"reml": reml, "ml": ml, "moments": moments, "adm": adm, "quadrature": quadrature}
