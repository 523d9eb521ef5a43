"""y = θ + noise sd × t(df): records with outliers (Lange, Little and Taylor 1989).

The likelihood has a false peak at the normal fit, where a few wild rows inflate the sd until they
no longer look wild. So the search begins at 4 degrees of freedom.
"""

from typing import Any

import numpy as np

from ebayes.core.auxiliary import Auxiliary
from ebayes.core.likelihood import Likelihood
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import NUMPY

_MOST_DF = 1000  # which is as good as normal, and keeps the digits of log Γ


class DegreesOfFreedom(Auxiliary):
    """Above 1, so that θ is the mean."""

    name = "noise_df"
    hyperprior = "log(df − 1) ~ Normal(log 3, 1.5²), nearly, with df under 1,000"

    def values(self, xp: Any, z: Any) -> list[Any]:
        return [1 + 1 / (xp.exp(-1.5 * z[..., 0]) / 3 + 1 / (_MOST_DF - 1))]

    def notes(self, z: Array) -> tuple[str, ...]:
        note = "The noise has no heavier tails than a normal one. Give `family=` normal."
        return (note,) if self.values(NUMPY, z)[0] > _MOST_DF / 2 else ()


class StudentLikelihood(Likelihood):
    name, link_name, noise, links = "Student", "identity", "sd", ("identity", "log")
    shapes, is_concave = (DegreesOfFreedom(),), False
    equation = "yᵢ ~ θᵢ + (sd of the noise) × t(noise df)"

    @staticmethod
    def log_density(xp: Any, y: Any, sd: Any, eta: Any, *shapes: Any) -> Any:
        (df,) = shapes
        constant = xp.gammaln((df + 1) / 2) - xp.gammaln(df / 2) - xp.log(np.pi * df * sd**2) / 2
        return constant - (df + 1) / 2 * xp.log1p((y - eta) ** 2 / (df * sd**2))

    @staticmethod
    def random(rng: np.random.Generator, sd: Array, theta: Array, *shapes: Array) -> Array:
        return np.asarray(theta + sd * rng.standard_t(shapes[0], theta.shape))

    @staticmethod
    def moments(xp: Any, sd: Any, theta: Any, df: Any) -> tuple[Any, Any]:
        """The variance may be infinite, so that of a normal row which is as precise stands in."""
        return theta, sd**2 * (df + 3) / (df + 1) + 0 * theta
