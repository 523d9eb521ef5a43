"""The posterior of the normal prior's parameters, by quadrature."""

from dataclasses import replace

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.hyperprior import Hyperprior
from ebayes.core.priors import Priors
from ebayes.hyper.weighted import integrate, spread_grid
from ebayes.marginals.normal_normal.profile import NormalProfile
from ebayes.numerics.arrays import Array
from ebayes.numerics.grams import in_batches

# Flat in A is improper with few units. It fades out at this multiple of the data's variance.
FADE = 1000


def flat_hyperposterior(profile: NormalProfile, penalty: Hyperprior | None = None) -> Priors:
    """The likelihood of A as a distribution, which the adjusted intervals average over.

    A `penalty` gives the coefficients a prior.
    """
    return _posterior(profile, penalty, flat=True)


def bayes_hyperposterior(profile: NormalProfile, hyperprior: Hyperprior) -> Priors:
    return _posterior(profile, hyperprior, flat=False)


def _posterior(profile: NormalProfile, hyperprior: Hyperprior | None, flat: bool) -> Priors:
    def nodes(excess: Array) -> tuple[Priors, Array]:
        return _nodes(profile, hyperprior, flat, excess)

    def log_density(excess: Array) -> Array:
        parts = (nodes(part)[1] for part in in_batches(excess, profile.p))
        return np.asarray(np.logaddexp.reduce(np.vstack([*parts]), axis=1))

    smallest = profile.floor or profile.smallest
    spread, log_width = spread_grid(
        log_density,
        low=1e-3 * smallest / np.sqrt(profile.k),
        high=(100 * FADE if flat else 1e14) * profile.data_variance,
        points=24 if flat else 120,
        cheap=flat and profile.df is None,
    )
    return integrate(nodes, spread, log_width, smallest if flat else None, profile.k)


def _nodes(
    profile: NormalProfile, hyperprior: Hyperprior | None, flat: bool, excess: Array
) -> tuple[Priors, Array]:
    """Given A = (floor + excess)·σ², b is integrated exactly, and log σ² by Gauss and Hermite."""
    ratio = profile.floor + excess
    fit = profile.regression(ratio)
    scale, log_mass = np.ones((1, len(ratio))), np.zeros((1, 1))
    if profile.df is not None:
        z, weight = roots_hermitenorm(15)
        step = np.sqrt(2 / profile.dimension(True))
        scale = profile.scale(fit, True) * np.exp(step * z[:, None])
        log_mass = (np.log(weight) + z**2 / 2)[:, None]
    spread = ratio * scale
    log_mass = log_mass + profile.log_density(fit, scale, True)

    coef, coef_cov = profile.coefficients(fit)
    coef_cov = coef_cov * scale[:, :, None, None]
    coef = np.broadcast_to(coef, coef_cov.shape[:-1])
    if flat or hyperprior is None:
        log_mass -= spread / (FADE * profile.data_variance)
    else:
        log_mass += hyperprior.log_density(excess * scale) + np.log(scale)
    if hyperprior is not None and profile.p and not hyperprior.coef_flat:
        total = coef_cov + hyperprior.coef_root @ hyperprior.coef_root.T
        inverse, gap = np.linalg.inv(total), hyperprior.coef_shift - coef
        log_mass -= np.linalg.slogdet(total)[1] / 2
        log_mass -= np.einsum("...p,...pq,...q->...", gap, inverse, gap) / 2
        gain = coef_cov @ inverse
        coef = coef + np.einsum("...pq,...q->...p", gain, gap)
        coef_cov = coef_cov - gain @ coef_cov

    def listed(values: Array) -> Array:
        return values.swapaxes(0, 1).reshape(spread.size, *values.shape[2:])

    priors = Priors(np.ones(spread.size), listed(coef), listed(spread), listed(coef_cov))
    return (priors if profile.df is None else replace(priors, scale=listed(scale))), log_mass.T
