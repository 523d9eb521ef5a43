"""y ~ N(θ, (noise sd)²) for records under a link other than the identity.

`NormalLikelihood` is kept for the linear model, whose every formula is exact.
"""

from typing import Any

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal


class GaussianLikelihood(Likelihood):
    name, link_name, noise, is_concave = "Gaussian", "identity", "sd", False
    equation = "yᵢ ~ Normal(θᵢ, (sd of the noise)²)"

    @staticmethod
    def log_density(xp: Any, y: Any, sd: Any, eta: Any) -> Any:
        return log_normal(((y - eta) / sd) ** 2, 2 * xp.log(sd))

    @staticmethod
    def random(rng: np.random.Generator, sd: Array, theta: Array) -> Array:
        return rng.normal(theta, sd)
