"""The skewness that the normal approximation to the effects leaves out.

To first order, the third cumulant of a linear function a of the effects is Σ ℓ‴ᵢ·cov(a, ηᵢ)³ (Rue,
Martino and Chopin 2009). The sums here run over the rows that a bears on directly.
"""

import numpy as np

from ebayes.data.codes import crossed
from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array


def of_rows(fitted: Approximation) -> Array:
    """That of each η. Rows with all their effects in common are taken to move as one."""
    system, (eta, variance) = fitted.system, fitted.predictor
    if not system.levels:
        return np.zeros(len(eta))
    cell = crossed(list(system.index[:, : system.entries].T))
    return np.asarray(np.bincount(cell, -fitted.mode.changes[0] * variance**1.5)[cell], float)


def third_cumulants(fitted: Approximation, to_coef: Array) -> Array:
    """Those of the effects and the coefficients, in the user's units."""
    system, mode = fitted.system, fitted.mode
    covariance = mode.inverse(fitted.count).times(mode.index, mode.t)  # of η and its own entries
    to_user = system.widened(system.whiten @ mode.root)
    to_user[system.entries :, system.entries :] = to_coef
    covariance = tall.times(covariance, to_user.T.copy())
    third = np.ascontiguousarray(-mode.changes[0][:, None])
    return np.asarray(tall.gathered(mode.index, covariance**3, third, system.size)[:, 0])
