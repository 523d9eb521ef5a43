"""The entries of `Fit.prior` for the auxiliary parameters, with their errors and limits."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ebayes.core.auxiliary import Auxiliary, parts
from ebayes.hyper.entries import entries
from ebayes.marginals.latent_gaussian.curvature import Errors
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.posterior import Adjusted
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import NUMPY
from ebayes.numerics.quadrature import interpolated_quantiles
from ebayes.priors.levels import PHI, LevelPriors

_STEP = 1e-4  # in standard errors


def _reported(
    marginal: LatentGaussian, coef: Array, phi: Array, psi: Array
) -> dict[Auxiliary, Array]:
    """Each block's values, with a row for each prior."""
    reported = {}
    for block, z in parts(marginal.rows.auxiliary, psi):
        values = np.column_stack(block.values(NUMPY, z))
        if block.is_location:
            values = values - (coef @ marginal.model.design.to_coef[0])[:, None]
        elif block.matrix is not None and block.name != "zero":  # φ is at the covariates' means
            center = marginal.model.design.predictors[block.name].center
            with np.errstate(divide="ignore"):
                values = np.column_stack([np.log(phi) - values @ center, values])
        reported[block] = values
    return reported


def at_peak(
    marginal: LatentGaussian, point: LevelPriors, errors: Errors, wide: Adjusted, level: float
) -> dict[Auxiliary, Array]:
    """Each block's estimates and their `errors`, and its two limits about the adjusted peak."""
    prior, z, figures = wide.prior, ndtri((1 + level) / 2), {}
    coef = marginal.under(prior).mean[marginal.system.count :].T
    about = _by_delta_method(marginal, replace(prior, coef=coef), wide.errors)
    reach = z * np.linalg.norm(wide.errors.psi, axis=1) * np.array([[-1], [1]])
    ends = _reported(marginal, coef.repeat(2, 0), prior.phi.repeat(2), prior.psis + reach)
    for block, (estimate, se) in _by_delta_method(marginal, point, errors).items():
        center, error = about[block]
        lower, upper = ends[block] if _is_number(block) else center + np.outer([-z, z], error)
        limits = np.minimum(lower, estimate), np.maximum(upper, estimate)
        figures[block] = np.vstack([estimate, se, *limits])
    return figures


def _by_delta_method(
    marginal: LatentGaussian, prior: LevelPriors, errors: Errors
) -> dict[Auxiliary, tuple[Array, Array]]:
    """The values under one prior, and their standard errors."""
    system, within = marginal.system, np.linalg.cholesky(errors.coef_cov).T
    of_phi = system.phi_unit * system.directions[:, PHI, PHI] @ errors.variances
    moved = _reported(
        marginal,
        prior.coef + _STEP * np.vstack([errors.coef.T, within]),
        prior.phi + _STEP * np.pad(of_phi, (0, len(within))),
        prior.psis + _STEP * np.pad(errors.psi.T, ((0, len(within)), (0, 0))),
    )
    with np.errstate(invalid="ignore"):  # the log of a variance of zero has an infinite error
        return {
            block: (values, np.fmin(np.linalg.norm(moved[block] - values, axis=0) / _STEP, np.inf))
            for block, (values,) in _reported(marginal, prior.coef, prior.phi, prior.psis).items()
        }


def of_posterior(
    marginal: LatentGaussian, priors: LevelPriors, level: float, intercept_sd: float = 0.0
) -> dict[Auxiliary, Array]:
    """The same from weighted priors. If they hold only its mean, `intercept_sd` is the whole sd."""
    if intercept_sd and any(block.is_location for block in marginal.rows.auxiliary):
        to_intercept = marginal.model.design.to_coef[0]
        gaps = (priors.coef - priors.weight @ priors.coef) @ to_intercept
        scores = ndtri((np.arange(41) + 0.5) / 41)
        scores *= np.sqrt(max(intercept_sd**2 - priors.weight @ gaps**2, 0)) / scores.std()
        moves = np.outer(np.tile(scores, len(priors)), to_intercept / (to_intercept @ to_intercept))
        priors = priors.take(np.arange(len(priors)).repeat(len(scores)))
        priors = replace(priors, weight=priors.weight / len(scores), coef=priors.coef + moves)
    figures, weight, tails = {}, priors.weight, [(1 - level) / 2, (1 + level) / 2]
    for block, values in _reported(marginal, priors.coef, priors.phi, priors.psis).items():
        sd = np.sqrt(weight @ (values - (mean := weight @ values)) ** 2)
        figures[block] = np.vstack([mean, sd, interpolated_quantiles(values, weight, tails)])
    return figures


def with_auxiliary(
    marginal: LatentGaussian, prior: dict[str, Any], figures: dict[Auxiliary, Array]
) -> dict[str, Any]:
    for block, rows in figures.items():
        if block.matrix is not None:
            terms = marginal.model.design.predictors[block.name].terms.names
            for end, row in zip(("", "_se", "_lower", "_upper"), rows.tolist(), strict=True):
                prior[block.name + end] = dict(zip(terms, row, strict=True))
        else:
            prior |= entries(block.name, *(rows[:, 0] if _is_number(block) else rows))
        for key in [key for key in prior if key.startswith("coef") and block.is_location]:
            prior[key] = {term: value for term, value in prior[key].items() if term != "Intercept"}
    return prior


def _is_number(block: Auxiliary) -> bool:
    """Whether it is one value that rises with its z, and so takes the limits of that."""
    return block.matrix is None and block.count == block.size == 1
