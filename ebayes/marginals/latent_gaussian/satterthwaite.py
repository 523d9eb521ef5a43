"""Satterthwaite's (1946) degrees of freedom for the coefficients of a linear mixed model.

A coefficient's variance v is taken as a multiple of χ², so df = 2v²/var(v). That variance is by the
delta method, from the observed information (Kuznetsova, Brockhoff and Christensen 2017).
"""

import numpy as np

from ebayes.marginals.latent_gaussian.curvature import errors_at, moved
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.numerics.arrays import Array
from ebayes.priors.levels import LevelPriors

_STEP = 1e-5  # in standard errors


def degrees_of_freedom(marginal: LatentGaussian, point: LevelPriors, method: str) -> Array:
    system, to_coef = marginal.system, marginal.model.design.to_coef
    objective = Objective(system, restricted=method != "ml", adjusted=method == "adm")
    whitened = system.unwhiten @ point.variances[0] @ system.unwhiten.T
    peak = Trial(objective, whitened, marginal.under(point).mode.latent, *point.rhos, *point.psis)

    def variances(trial: Trial) -> Array:
        return np.diag(to_coef @ np.linalg.solve(trial.mode.coef_information(), to_coef.T))

    errors, v = errors_at(peak, observed=True), variances(peak)
    steps = _STEP * np.vstack([errors.variances, errors.rho, errors.psi]).T
    of_v = sum(((variances(moved(peak, step)) - v) / _STEP) ** 2 for step in steps)
    with np.errstate(divide="ignore"):
        return np.asarray(2 * v**2 / of_v)
