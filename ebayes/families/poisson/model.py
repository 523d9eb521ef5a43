"""The gamma-Poisson model."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import kl_div

from ebayes.core.arrays import Array, blocks
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.priors import Priors
from ebayes.core.protocol import Summarize
from ebayes.core.rows import Rows
from ebayes.families.counts.checks import need_whole, read_counts
from ebayes.families.counts.model import Counts
from ebayes.families.counts.profile import Kernel, Terms
from ebayes.families.counts.rising import log_factorial
from ebayes.families.poisson import kernels
from ebayes.families.spellings import as_counts, read_per
from ebayes.stein.transforms import RATES

_MANY = 200_000  # from so many units on, their summary is worth a kernel of its own


class Poisson(Counts):
    """yᵢ ~ Poisson(θᵢ × exposureᵢ), θᵢ ~ Gamma with the mean mᵢ and one shape.

    Parameters
    ----------
    counts
        Numbers of events. Those that are not whole get a warning.
    exposure
        The time, traffic or expected count that each arose from; one by default. Estimates are
        rates per unit of it. A unit with no exposure, or a missing value, keeps its row and gets
        the prior mean.
    rate
        In place of the counts: the events for each unit of exposure, perhaps rounded.
    per
        Rates are per so much exposure, such as 100,000, as given and as reported.
    mean
        A formula for log mᵢ, or a known rate or column.
    prior
        The prior's shape: `gamma`, or `npmle` for any.
    data, unit, by
        As for `Normal`.
    """

    arguments = ("counts", "exposure")
    alternatives = ("rate",)
    extras = ("per",)
    conjugate = "gamma"
    spread_name = "shape"
    support = (0.0, np.inf)
    transforms = RATES
    law = kernels.GammaLaw
    log_kernel = staticmethod(kernels.log_kernel)
    terms = staticmethod(kernels.terms)

    def __init__(
        self,
        counts: Any = None,
        exposure: Any = None,
        *,
        rate: Any = None,
        per: float | None = None,
        data: Any = None,
        unit: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | None = None,
    ) -> None:
        self._has_exposure = exposure is not None
        self.per = read_per(per)
        self._read(data, unit, by, mean, prior, counts=counts, rate=rate, exposure=exposure)

    def _translate(self, rows: Rows) -> Rows:
        return as_counts(rows, "rate", "counts", "exposure", self.per)

    def _check(self, rows: Rows) -> None:
        counts = rows.columns["counts"]
        if self._has_exposure and "exposure" not in rows.columns and not np.isnan(counts).all():
            raise rows.error("The model has an exposure. Give `exposure=` for these counts too.")
        exposure = rows.columns["exposure"] if "exposure" in rows.columns else np.ones(len(rows))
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

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse_link(self, predictor: Array) -> Array:
        return np.exp(np.clip(predictor, -150, 150))

    @cached_property
    def pooled_rate(self) -> float:
        return float((self.count.sum() + 0.5) / self.size.sum())

    @property
    def wide_spread(self) -> float:
        return 1.0

    def sampling_variance(self, mean: Array) -> Array:
        return mean

    def overdispersion(self, mean: Array, size: Array, spread: Array | float) -> Array:
        return 1 + spread * mean * size

    def log_constant(self, count: Array, size: Array) -> Array:
        return -log_factorial(count)

    def compiled_terms(self) -> Kernel:
        from ebayes.families.poisson.compiled import terms

        return terms

    def compiled_summary(self, point: Priors, belief: Priors, level: float) -> Summarize | None:
        if len(self) < _MANY:
            return None
        from ebayes.families.poisson.shrinking import summary

        return summary(self, point, belief, level)

    def pseudo_data(self, predictor: Array) -> Terms:
        """Half an event, over an exposure so small that it only rules out absurd rates."""
        expected = np.exp(predictor) / self.highest_rate / 2
        return Terms(predictor / 2 - expected, 0.5 - expected, expected, np.zeros(()))

    @cached_property
    def highest_rate(self) -> float:
        count, size = self.table.count, self.table.size
        return 10 * float(max(np.max((count[at] + 1) / size[at]) for at in blocks(len(size))))

    def update(
        self, count: Array, size: Array, mean: Array, spread: Array, leverage: Array | float
    ) -> tuple[kernels.GammaLaw, Array]:
        """θ ~ Gamma(1/s + y, rate 1/(sm) + exposure), with the shrinkage B = 1/(1 + sλ)."""
        shrinkage = 1 / (1 + spread * mean * size)
        estimate = mean * (1 + spread * count) * shrinkage
        variance = estimate**2 * (spread / (1 + spread * count) + shrinkage**2 * leverage)
        return kernels.GammaLaw(estimate, variance), shrinkage

    def events(self, count: Array, size: Array) -> Array:
        return count

    def simulate(self, truth: Array, priors: Priors, rng: np.random.Generator) -> Array:
        return np.where(self.informative, rng.poisson(np.minimum(truth * self.size, 1e18)), np.nan)

    def halves(self, rng: np.random.Generator) -> tuple[Self, Self]:
        need_whole(self, "Splitting the data in half")
        count, half = rng.binomial(self.count.astype(np.int64), 0.5).astype(float), self.size / 2
        first, second = (
            self.with_columns(counts=y, exposure=half) for y in (count, self.count - count)
        )
        return first, second

    def discrepancies(self, first: Self, estimate: Array | None) -> tuple[float, float]:
        used = self.informative
        rate = (first.count[used] + 0.5) / first.size[used] if estimate is None else estimate[used]
        y, expected = self.count[used], np.maximum(rate, 0.5 / first.size.sum()) * self.size[used]
        return float(np.sum((y - expected) ** 2 / expected)), float(2 * kl_div(y, expected).sum())

    def spread_of(self, variance: Array) -> Array:
        return self.capped(variance / np.mean(self.known_means() ** 2))

    def variance_of(self, spread: Array) -> Array:
        return spread * float(np.mean(self.known_means() ** 2))

    def twin(self, hyperprior: Hyperprior, form: str) -> None:
        from ebayes.families.counts.twin import build
        from ebayes.families.poisson.twin import PARTS

        build(self, hyperprior, form, PARTS)
