"""The beta-binomial model."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, expit, logit

from ebayes.core.arrays import Array
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.rows import Rows
from ebayes.families.binomial import kernels
from ebayes.families.binomial.proportions import Proportions
from ebayes.families.counts.checks import read_proportions
from ebayes.families.counts.model import Counts
from ebayes.families.counts.profile import Kernel, Terms
from ebayes.families.counts.rising import log_factorial
from ebayes.families.spellings import read_per
from ebayes.stein.transforms import PROPORTIONS


class Binomial(Proportions, Counts):
    """yᵢ ~ Binomial(nᵢ, θᵢ), θᵢ ~ Beta with the mean mᵢ and one concentration α + β.

    Parameters
    ----------
    successes, trials
        A unit with no trials, or a missing value, keeps its row and gets the prior mean. Numbers
        that are not whole get a warning.
    proportion
        In place of the successes: their share of the trials, perhaps rounded.
    per
        Proportions are per so many trials, such as 100, as given and as reported.
    mean
        A formula for logit mᵢ, or a known proportion or column.
    prior
        The prior's shape: `beta`, or `npmle` for any.
    data, unit, by
        As for `Normal`.
    """

    arguments = ("successes", "trials")
    conjugate = "beta"
    spread_name = "concentration"
    transforms = PROPORTIONS
    law = kernels.BetaLaw
    log_kernel = staticmethod(kernels.log_kernel)
    terms = staticmethod(kernels.terms)

    def __init__(
        self,
        successes: Any = None,
        trials: Any = None,
        *,
        proportion: Any = None,
        per: float | None = None,
        data: Any = None,
        unit: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | None = None,
    ) -> None:
        self.per = read_per(per)
        self._read(
            data, unit, by, mean, prior, successes=successes, proportion=proportion, trials=trials
        )

    def _check(self, rows: Rows) -> None:
        self.count, self.size, self.observed, self.se = read_proportions(rows)
        self.informative = self.size > 0

    def link(self, mean: Array) -> Array:
        return logit(mean)

    def inverse_link(self, predictor: Array) -> Array:
        return expit(np.clip(predictor, -150, 34))

    @cached_property
    def pooled_rate(self) -> float:
        return float((self.count.sum() + 0.5) / (self.size.sum() + 1))

    @property
    def wide_spread(self) -> float:
        return 2 * min(self.pooled_rate, 1 - self.pooled_rate)

    def sampling_variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def overdispersion(self, mean: Array, size: Array, spread: Array | float) -> Array:
        return (1 + size * spread) / (1 + spread)

    def log_constant(self, count: Array, size: Array) -> Array:
        if size.max(initial=0) < min(size.size, 1000):
            return log_factorial(size) - log_factorial(count) - log_factorial(size - count)
        return np.asarray(-np.log1p(size) - betaln(count + 1, size - count + 1))

    def compiled_terms(self) -> Kernel:
        from ebayes.families.binomial.compiled import terms

        return terms

    def pseudo_data(self, predictor: Array) -> Terms:
        return kernels.half_a_success(predictor)

    def update(
        self, count: Array, size: Array, mean: Array, spread: Array, leverage: Array | float
    ) -> tuple[kernels.BetaLaw, Array]:
        """θ ~ Beta(α + y, β + n − y), with the shrinkage B = 1/(1 + ns)."""
        shrinkage = 1 / (1 + size * spread)
        estimate = np.minimum((mean + spread * count) * shrinkage, 1)
        most = estimate * (1 - estimate)
        variance = most * spread / (1 + spread * (size + 1))
        # The mean's own error, in the form that is exact when its distribution is a beta.
        error = (shrinkage * mean * (1 - mean)) ** 2 * leverage
        variance += error * (most - variance) / np.maximum(most + error, 1e-300)
        return kernels.BetaLaw(estimate, variance), shrinkage

    def events(self, count: Array, size: Array) -> Array:
        return np.minimum(count, size - count)

    def spread_of(self, variance: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.capped(1 / (self._largest_variance() / variance - 1))

    def variance_of(self, spread: Array) -> Array:
        return self._largest_variance() * spread / (1 + spread)

    def _largest_variance(self) -> float:
        return float(np.mean(self.sampling_variance(self.known_means())))

    def twin(self, hyperprior: Hyperprior, form: str) -> None:
        from ebayes.families.binomial.twin import PARTS
        from ebayes.families.counts.twin import build

        build(self, hyperprior, form, PARTS)
