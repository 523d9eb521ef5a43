"""y ~ Beta(precision × θ, precision × (1 − θ)): scores between 0 and 1.

This is the regression of Ferrari and Cribari-Neto (2004), in which θ is the mean.
"""

from typing import Any

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.numerics.arrays import Array


class BetaLikelihood(Likelihood):
    name, support, is_concave = "Beta", (0.0, 1.0), False
    link_name, noise, links = "logit", "precision", ("logit", "probit", "cloglog")
    equation = "yᵢ ~ Beta(noise precision × θᵢ, noise precision × (1 − θᵢ))"

    @staticmethod
    def log_density(xp: Any, y: Any, precision: Any, eta: Any) -> Any:
        a, b = precision * xp.sigmoid(eta), precision * xp.sigmoid(-eta)
        log_beta = xp.gammaln(a) + xp.gammaln(b) - xp.gammaln(precision)
        return (a - 1) * xp.log(y) + (b - 1) * xp.log1p(-y) - log_beta

    @staticmethod
    def random(rng: np.random.Generator, precision: Array, theta: Array) -> Array:
        # A draw can round to 0 or 1, which no score may be.
        return np.clip(rng.beta(precision * theta, precision * (1 - theta)), 1e-300, 1 - 1e-16)

    @staticmethod
    def moments(xp: Any, precision: Any, theta: Any) -> tuple[Any, Any]:
        return theta, theta * (1 - theta) / (1 + precision)
