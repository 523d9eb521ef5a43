"""y ~ Gamma(shape, rate = shape / θ): positive amounts, such as costs and times.

The mean is θ and the variance θ²/shape, so every record has the same coefficient of variation.
"""

from typing import Any

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.numerics.arrays import Array


class GammaLikelihood(Likelihood):
    name, support = "Gamma", (0.0, np.inf)
    link_name, noise, links = "log", "shape", ("log", "identity")
    equation = "yᵢ ~ Gamma(noise shape, rate = noise shape / θᵢ)"

    @staticmethod
    def log_density(xp: Any, y: Any, shape: Any, eta: Any) -> Any:
        # With r = y/θ, it is shape·(log r − r + 1), which is small near the fit, and a constant.
        log_ratio = xp.log(y) - eta
        constant = shape * (xp.log(shape) - 1) - xp.gammaln(shape) - xp.log(y)
        return shape * (log_ratio - xp.exp(log_ratio) + 1) + constant

    @staticmethod
    def random(rng: np.random.Generator, shape: Array, theta: Array) -> Array:
        # A very small shape can give a draw that rounds to zero, which no gamma record may be.
        return np.asarray(np.maximum(rng.gamma(shape, theta / shape), 1e-300))

    @staticmethod
    def sampling_variance(theta: Array) -> Array:
        return theta**2
