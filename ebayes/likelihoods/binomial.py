"""y ~ Binomial(n, θ): successes out of trials."""

from typing import Any

import numpy as np
from scipy.special import betainc, betaincc

from ebayes.data.rows import Rows
from ebayes.likelihoods.counts import Counts, need_whole, read_counts, tidied
from ebayes.numerics.arrays import Array
from ebayes.stein.transforms import PROPORTIONS


class BinomialLikelihood(Counts):
    name, arguments, alternatives = "Binomial", ("successes", "trials"), ("proportion",)
    support, transforms = (0.0, 1.0), PROPORTIONS
    links = ("logit", "probit", "cloglog", "log", "identity")
    link_name, equation = "logit", "successesᵢ ~ Binomial(trialsᵢ, θᵢ)"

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

    def observe(self, pm: Any, xp: Any, size: Any, eta: Any, **data: Any) -> None:
        need_whole(self, "This twin")
        pm.Binomial("y", xp.cast(size, "int64"), logit_p=eta, **data)

    def tail(self, row: int, theta: Array, upper: bool) -> Array | None:
        if self.response.is_bent:
            return super().tail(row, theta, upper)
        y = self.count[row] + (not upper)
        return np.asarray((betainc if upper else betaincc)(y, self.size[row] - y + 1, theta))

    def halved(self, rng: np.random.Generator) -> tuple[Array, Array]:
        need_whole(self, "Splitting the data in half")
        y, n = self.count.astype(np.int64), self.size.astype(np.int64)
        self.rows.refuse(n >= 1e9, lambda _: "too many trials to split", "Leave this unit out.")
        size = (n + rng.integers(2, size=len(n))) // 2
        return rng.hypergeometric(y, n - y, size).astype(float), size.astype(float)

    def events(self) -> Array:
        return np.minimum(self.count, self.size - self.count)
