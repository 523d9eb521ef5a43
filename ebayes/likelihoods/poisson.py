"""y ~ Poisson(θ × exposure): events over an exposure."""

from typing import Any

import numpy as np
from scipy.special import gammainc, gammaincc

from ebayes.data.rows import Rows
from ebayes.likelihoods.counts import Counts, need_whole, read_counts
from ebayes.numerics.arrays import Array
from ebayes.stein.transforms import RATES


class PoissonLikelihood(Counts):
    name, arguments, alternatives = "Poisson", ("counts", "exposure"), ("rate",)
    support, transforms = (0.0, np.inf), RATES
    links = ("log", "identity")
    link_name, equation = "log", "countᵢ ~ Poisson(exposureᵢ × θᵢ)"

    def check(self, rows: Rows) -> None:
        counts, given = rows.columns["counts"], "exposure" in rows.columns
        if self.options["has_exposure"] and not given and not np.isnan(counts).all():
            raise rows.error("The model has an exposure. Give `exposure=` for these counts too.")
        exposure = rows.columns["exposure"] if given else np.ones(len(rows))
        self.count, self.size, self.observed = read_counts(rows, self.arguments, exposure)
        y, self.informative = self.count, self.size > 0
        rows.refuse(
            (y > 0) & (self.size == 0),
            lambda i: f"{y[i]:.12g} events, but no exposure",
            "Check `counts=` and `exposure=`.",
        )
        least = np.maximum(y, 0.5)  # no events would claim an error of zero
        with np.errstate(divide="ignore"):
            self.se = np.divide(np.sqrt(least, out=least), self.size, out=least)

    @staticmethod
    def log_density(xp: Any, y: Any, exposure: Any, eta: Any) -> Any:
        return y * (eta + xp.log(exposure)) - exposure * xp.exp(eta) - xp.gammaln(y + 1)

    @staticmethod
    def random(rng: np.random.Generator, exposure: Array, theta: Array) -> Array:
        return rng.poisson(np.minimum(theta * exposure, 1e18)).astype(float)

    @staticmethod
    def sampling_variance(mean: Array) -> Array:
        return mean

    def observe(self, pm: Any, xp: Any, size: Any, eta: Any, **data: Any) -> None:
        need_whole(self, "This twin")
        pm.Poisson("y", size * xp.exp(eta), **data)

    def tail(self, row: int, theta: Array, upper: bool) -> Array | None:
        if self.response.is_bent:
            return super().tail(row, theta, upper)
        y = self.count[row] + (not upper)
        return np.asarray((gammainc if upper else gammaincc)(y, self.size[row] * theta))

    def halved(self, rng: np.random.Generator) -> tuple[Array, Array]:
        need_whole(self, "Splitting the data in half")
        return rng.binomial(self.count.astype(np.int64), 0.5).astype(float), self.size / 2

    def events(self) -> Array:
        return self.count
