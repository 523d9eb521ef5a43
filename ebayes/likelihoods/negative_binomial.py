"""y ~ Poisson(θ × Gamma(shape, rate = shape)): counts with the variance θ + θ²/shape.

It has the same evidence as `Poisson` with a gamma prior. There each row's gamma is part of its true
value, and here it is noise.
"""

from typing import Any

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.numerics.arrays import Array


def _bounded(shape: Any) -> Any:
    """At most a million, past which log Γ has too few digits. An infinite shape is then valid."""
    return 1 / (1 / shape + 1e-6)


class NegativeBinomialLikelihood(Likelihood):
    name, support, is_discrete = "Negative binomial", (0.0, np.inf), True
    link_name, noise, links = "log", "shape", ("log", "identity")
    equation = "yᵢ ~ NegativeBinomial(mean θᵢ, noise shape)"

    @staticmethod
    def log_density(xp: Any, y: Any, shape: Any, eta: Any) -> Any:
        k = _bounded(shape)
        choices = xp.gammaln(y + k) - xp.gammaln(k) - y * xp.log(k) - xp.gammaln(y + 1)
        return choices + y * eta - (y + k) * xp.log1p(xp.exp(eta) / k)

    @staticmethod
    def random(rng: np.random.Generator, shape: Array, theta: Array) -> Array:
        rate = rng.gamma(_bounded(shape), theta / _bounded(shape))
        return np.asarray(rng.poisson(np.minimum(rate, 1e18)), float)

    @staticmethod
    def moments(xp: Any, shape: Any, theta: Any) -> tuple[Any, Any]:
        return theta, theta + theta**2 / shape
