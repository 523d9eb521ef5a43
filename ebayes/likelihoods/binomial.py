"""y ~ Binomial(n, θ): successes out of trials."""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from ebayes.data.rows import Rows
from ebayes.likelihoods.counts import Counts, read_counts, tidied
from ebayes.numerics.arrays import Array
from ebayes.stein.transforms import PROPORTIONS


class BinomialLikelihood(Counts):
    name, arguments, alternatives = "Binomial", ("successes", "trials"), ("proportion",)
    support, transforms = (0.0, 1.0), PROPORTIONS

    def check(self, rows: Rows) -> None:
        successes = rows.columns["successes"]
        if "trials" not in rows.columns and not np.isnan(successes).all():
            raise rows.error("The successes need their trials. Give `trials=`.")
        y, n, ratio = read_counts(rows, self.arguments, rows.columns.get("trials", successes))
        n = tidied(n)
        rows.refuse(
            y > n,
            lambda i: f"{y[i]:.12g} successes in {n[i]:.12g} trials",
            "Check `successes=` and `trials=`.",
        )
        self.count, self.size, self.observed, self.informative = y, n, ratio, n > 0
        size = np.where(self.informative, n, np.nan)
        half = np.minimum(size, 1) / 2
        share = np.clip(y, half, size - half) / size  # none or all would claim an error of zero
        self.se = np.where(self.informative, np.sqrt(share * (1 - share) / size), np.inf)

    @staticmethod
    def link(theta: Array) -> Array:
        return logit(theta)

    @staticmethod
    def inverse_link(eta: Array) -> Array:
        return expit(np.clip(eta, -150, 34))

    @staticmethod
    def log_density(xp: Any, y: Any, n: Any, eta: Any) -> Any:
        choices = xp.gammaln(n + 1) - xp.gammaln(y + 1) - xp.gammaln(n - y + 1)
        return choices + y * eta - n * xp.softplus(eta)

    @staticmethod
    def random(rng: np.random.Generator, n: Array, theta: Array) -> Array:
        trials = np.maximum(np.round(n), 1)  # effective trials need not be whole
        return np.minimum(rng.binomial(trials.astype(np.int64), theta) * (n / trials), n)

    @staticmethod
    def sampling_variance(mean: Array) -> Array:
        return mean * (1 - mean)

    def events(self) -> Array:
        return np.minimum(self.count, self.size - self.count)
