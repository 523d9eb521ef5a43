"""Cochran's Q and I² for estimates with grouping terms."""

import numpy as np

from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.priors.levels import LevelPriors


def heterogeneity(marginal: LatentGaussian, point: LevelPriors) -> dict[str, float]:
    """I² is the share of all levels together, beside Higgins and Thompson's typical variance."""
    model, system, used = marginal.model, marginal.system, marginal.rows.used
    basis, weight = model.design.basis[used], model.likelihood.noise_sd(model.se)[used] ** -2
    gram, y = basis.T * weight @ basis, (marginal.rows.y - system.offset)[used]
    q = weight @ (y - basis @ np.linalg.solve(gram, (weight * y) @ basis)) ** 2
    if system.shared.stop > system.shared.start:  # then it is the generalised sum of squares
        start, none = np.zeros(system.size), 0 * point.variances[0]
        mode = Mode(system, none, 0.0, start, True, rho=point.rhos[0], psi=point.psis[0])
        q = mode.rows.score @ (marginal.rows.y - mode.eta) + mode.precision.square(mode.latent)
    trace = weight.sum() - np.trace(np.linalg.solve(gram, basis.T * weight**2 @ basis))
    values = np.hstack([np.empty((len(used), 0)), *(level.values for level in system.levels)])
    between = np.sum(values @ point.cov[0] * values) / len(values) + point.spread[0]
    ratio = between * max(trace, 0) / (len(y) - len(gram))
    return {"q": float(q), "i2": float(ratio / (1 + ratio))}
