"""A likelihood from outside the package: waiting times, each exponential with a unit's mean θ.

The total of n such times is Gamma(n, scale θ).
"""

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.models import Described, map_option


class WaitingTimes(Likelihood):
    name, arguments, support = "Exponential", ("total", "waits"), (0.0, np.inf)

    def check(self, rows):
        total = rows.columns["total"]
        waits = rows.columns.get("waits", np.ones(len(rows)))
        rows.refuse(
            (total <= 0) | (waits <= 0),
            lambda i: f"{waits[i]:g} waits last {total[i]:g} in all",
            "Give both above zero, and leave an unknown total empty.",
        )
        self.size, self.observed = waits, total / waits
        self.informative = np.isfinite(self.observed)
        self.se = self.noise_sd(self.observed)

    @staticmethod
    def link(theta):
        return np.log(theta)

    @staticmethod
    def inverse_link(eta):
        return np.exp(eta)

    @staticmethod
    def log_density(xp, total, waits, eta):
        return (waits - 1) * xp.log(total) - total * xp.exp(-eta) - waits * eta - xp.gammaln(waits)

    @staticmethod
    def random(rng, waits, theta):
        return rng.gamma(waits, theta)

    def noise_sd(self, theta):
        return theta / np.sqrt(self.size)

    def on_link_scale(self):
        return np.log(self.observed), self.size**-0.5


class Exponential(Described):
    kind = WaitingTimes

    def __init__(self, total, waits=None, neighbours=None, **shared):
        super().__init__({"total": total, "waits": waits}, map_option(neighbours), **shared)
