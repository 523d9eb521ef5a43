"""Joint draws of the variances, the coefficients and the effects, from a fit that has none."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.marginals.latent_gaussian.laplace import CoefPrior
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian, mode_under
from ebayes.numerics.correlations import moved_covariance
from ebayes.numerics.fields import EDGE
from ebayes.priors.levels import LevelPriors

_DISTINCT = 400  # variances among the draws, each of which costs a sparse factor


def joint_draws(
    marginal: LatentGaussian,
    priors: LevelPriors,
    count: int,
    rng: np.random.Generator,
    coef_prior: CoefPrior | None = None,
) -> LevelPriors:
    """`priors` are a weighted set, or one with its errors, or one that is taken as known."""
    system, is_known = marginal.system, len(priors) == 1 and priors.coef_cov is None
    if priors.errors is not None:
        priors = _about(marginal, priors, rng)
    picks = rng.choice(len(priors), count, p=priors.weight)
    latent, near = np.empty((system.size, count)), None
    for j in np.unique(picks):
        prior, at = priors.take(slice(j, j + 1)), np.flatnonzero(picks == j)
        prior = prior if is_known else prior.with_free_coef()
        fitted = Approximation(system, prior, mode_under(marginal, prior, near, coef_prior))
        latent[:, at], near = fitted.mean + fitted.noise(len(at), rng), fitted.mean
    effects, coef = np.split(system.times(system.whiten, latent).T, [system.count], axis=1)
    drawn = priors.definite().take(picks)
    return replace(drawn, weight=np.full(count, 1 / count), coef=coef, effects=effects)


def _about(marginal: LatentGaussian, prior: LevelPriors, rng: np.random.Generator) -> LevelPriors:
    """Its errors are taken as normal in the logarithm of the variances, and the logit of each ρ."""
    assert prior.errors is not None
    system, z = marginal.system, rng.standard_normal((_DISTINCT, prior.errors.shape[1]))
    whitened, changes = (
        system.unwhiten @ matrix @ system.unwhiten.T
        for matrix in (prior.variances[0], np.tensordot(z, prior.errors[0], 1))
    )
    variances = system.whiten @ moved_covariance(whitened, changes) @ system.whiten.T
    rho = None
    if prior.rho_errors is not None:
        lowest = system.markov.lowest
        share = (prior.rhos - lowest) / (1 - lowest)
        change = z @ prior.rho_errors[0] / (1 - lowest) / (share * (1 - share))
        rho = lowest + (1 - lowest) * expit(logit(share) + change).clip(EDGE, 1 - EDGE)
    psi = None if prior.psi_errors is None else prior.psis + z @ prior.psi_errors[0]
    return LevelPriors.of(prior.coef.repeat(len(z), axis=0), variances, marginal.records, rho, psi)
