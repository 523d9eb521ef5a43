"""`Fit.prior` for a model with grouping terms: the variance at each level, with its interval."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from ebayes.core.method import Settings
from ebayes.core.posterior import settled
from ebayes.data.errors import listing
from ebayes.hyper.entries import entries, spread_entries
from ebayes.marginals.latent_gaussian.auxiliary_entries import at_peak, of_posterior, with_auxiliary
from ebayes.marginals.latent_gaussian.curvature import errors_at
from ebayes.marginals.latent_gaussian.limits import hyperparameter_limits
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.objective import Trial
from ebayes.marginals.latent_gaussian.posterior import Adjusted
from ebayes.numerics import small
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.quadrature import interpolated_quantiles
from ebayes.priors.conjugate import correlation
from ebayes.priors.levels import PHI, LevelPriors, shares


def describe(
    marginal: LatentGaussian, point: LevelPriors, peak: Trial, wide: Adjusted, settings: Settings
) -> dict[str, Any]:
    design, system = marginal.model.design, marginal.system
    coef, cov = point.coef[0], small.inverse(peak.likelihood.coef_information())
    if not system.rows.linear or len(
        peak.psi
    ):  # where the estimates of β and of the variances are correlated
        errors = wide.errors if peak is wide.peak else errors_at(peak)
        cov = errors.coef_cov + errors.coef @ errors.coef.T
    prior, z = design.described(coef, cov), ndtri((1 + settings.level) / 2)
    if settings.adjusted:
        coef = wide.prior.coef[0]
        if not system.rows.linear:  # its posterior mean is not its mode
            coef = marginal.under(wide.prior).mean[system.count :, 0]
        cov = wide.errors.coef_cov + wide.errors.coef.dot(wide.errors.coef.T)
    middle, se = design.to_coef.dot(coef), design.coef_se(cov)
    of_coef = settled(
        design.to_coef.dot(point.coef[0]), middle - z * se, middle + z * se, None, (-np.inf, np.inf)
    )
    limits = hyperparameter_limits(marginal, point, peak, wide, settings)
    phi_se = math.hypot(*wide.prior.phi_errors.tolist())
    prior = _named(
        marginal,
        prior,
        np.array(of_coef),
        point.variances[0],
        limits.variances,
        limits.correlations,
        phi_se,
    )
    if len(peak.psi):
        prior = with_auxiliary(
            marginal, prior, at_peak(marginal, point, errors, wide, settings.level)
        )
    return _with_fields(marginal, prior, np.concatenate([point.rhos, limits.rho]))


def _with_fields(marginal: LatentGaussian, prior: dict[str, Any], rho: Array) -> dict[str, Any]:
    """With each ρ and its limits, and with the share of the variance that is on a map."""
    system = marginal.system
    for level, values in zip((system.levels[j] for j in system.markov.serial), rho.T, strict=True):
        prior["levels"][level.key] |= level.term.autocorrelation(values)
    for level in system.levels:
        if level.term.is_map:
            prior["levels"][level.key]["share"] = shares(prior, marginal.model)[level.key]
    return prior


def describe_draws(marginal: LatentGaussian, priors: LevelPriors, level: float) -> dict[str, Any]:
    design, tails, whole = (
        marginal.model.design,
        [(1 - level) / 2, (1 + level) / 2],
        priors.summarized(),
    )
    assert whole.coef_cov is not None
    variances = priors.variances
    parts = (
        priors.coef @ design.to_coef.T,
        np.einsum("jcc->jc", variances),
        [*map(correlation, variances)],
    )
    limits, ends, bounds = (np.quantile(draws, tails, axis=0) for draws in parts)
    prior = design.described(whole.coef[0], whole.coef_cov[0])
    prior = _named(marginal, prior, limits, whole.variances[0], ends, bounds, priors.phi.std())
    prior = with_auxiliary(marginal, prior, of_posterior(marginal, priors, level))
    rho = np.vstack([whole.rhos, np.quantile(priors.rhos, tails, axis=0)])
    return _with_fields(marginal, prior, rho)


def describe_points(
    marginal: LatentGaussian, priors: LevelPriors, coef: Mapping[str, Array], level: float
) -> dict[str, Any]:
    """The same for weighted priors, given a summary of the coefficients' posterior."""
    names, tails = marginal.model.design.names, [(1 - level) / 2, (1 + level) / 2]
    prior = {
        key: dict(zip(names, coef[column].tolist(), strict=True))
        for key, column in (("coef", "estimate"), ("coef_se", "sd"))
    }
    variances, average, weight = priors.variances, priors.average(), priors.weight
    parts = np.sqrt(np.einsum("jcc->jc", variances)), [*map(correlation, variances)], priors.rhos
    sds, bounds, rho = (interpolated_quantiles(np.array(part), weight, tails) for part in parts)
    limits = np.array([coef["lower"], coef["upper"]])
    phi_se = float(np.sqrt(weight @ (priors.phi - average.phi) ** 2))
    prior = _named(marginal, prior, limits, average.variances[0], sds**2, bounds, phi_se)
    figures = of_posterior(marginal, priors, level, float(coef["sd"][:1].sum()))
    prior = with_auxiliary(marginal, prior, figures)
    return _with_fields(marginal, prior, np.vstack([average.rhos, rho]))


def _named(
    marginal: LatentGaussian,
    prior: dict[str, Any],
    limits: Array,
    variances: Array,
    ends: Array,
    bounds: Array,
    phi_se: float,
) -> dict[str, Any]:
    """`limits`, `ends` and `bounds` are the two limits of coefficients, variances, correlations."""
    model, system, sides = marginal.model, marginal.system, ("", "_lower", "_upper")
    for side, values in zip(sides[1:], limits.tolist(), strict=True):
        prior[f"coef{side}"] = dict(zip(model.design.names, values, strict=True))
    three, levels = np.array([np.maximum(variances.diagonal(), 0), *ends]), dict[str, Any]()
    for level, columns in zip(system.levels, system.columns, strict=True):
        sds = (
            dict(zip(level.names, row, strict=True)) for row in np.sqrt(three[:, columns]).tolist()
        )
        count = len(level.labels) if level.is_plain else int(level.term.shown.sum())
        levels[level.key] = {"groups": count}
        levels[level.key] |= {f"sd{side}": sd for side, sd in zip(sides, sds, strict=True)}
        if any(len(block) > 1 for block in level.blocks):
            matrices = (np.array(m[columns, columns]) for m in (correlation(variances), *bounds))
            levels[level.key] |= {
                f"correlation{s}": m for s, m in zip(sides, matrices, strict=True)
            }
    prior |= {"levels": levels} if levels else {}
    if not system.rows.has_variance:
        return prior
    named, (phi, *limits_of_phi) = model.row_parameter, three[:, PHI]
    if named.power == 1:
        return prior | entries(named.name, phi, phi_se, *limits_of_phi)
    relative = phi_se / phi if phi > 0 else np.inf
    if named.power > 0:  # near zero, an sd's error is the root of the variance's
        relative = min(relative, 2 * np.sqrt(relative))
    return prior | spread_entries(named, phi, relative, limits_of_phi)


def boundary_notes(marginal: LatentGaussian, vanished: Mask, rho: Array) -> tuple[str, ...]:
    system, notes = marginal.system, []
    cure = "The default intervals allow for that; the method adm, and full Bayes, avoid it."
    for level, columns in zip(system.levels, system.columns, strict=True):
        for block in level.blocks:
            gone = vanished[columns].tolist()[block.start : block.stop]
            names = listing(level.names[c] for c in block) if any(gone) else ""
            if all(gone):
                notes.append(
                    f"The fitted variance of {level.key} ({names}) is zero: its groups differ no "
                    f"more than chance explains, and are pooled completely. {cure}"
                )
            elif any(gone):
                notes.append(
                    f"The fitted covariance of {level.key} ({names}) is singular: a variance is "
                    f"zero, or a correlation is ±1. {cure} Or drop a slope, or write || for |."
                )
    for term, value in zip(system.markov.serial, rho, strict=True):
        if abs(value) == 1:
            what = "do not change over time" if value > 0 else "only change their sign"
            notes.append(
                f"The fitted autocorrelation of {system.levels[term].key} is {value:g}: its "
                f"effects {what}. {cure}"
            )
    if vanished[PHI] and system.rows.may_vanish:
        notes.append("The counts vary no more than Poisson ones. Give `family=` poisson.")
    elif vanished[PHI]:
        notes.append(
            "The rows' own variance is fitted as zero: about their mean, with any effects, they "
            f"differ no more than chance explains. {cure}"
        )
    return tuple(notes)
