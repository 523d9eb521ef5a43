"""The beta distribution and the beta-binomial likelihood.

With the mean m = expit η and the spread s, α = m/s and β = (1 − m)/s.
"""

from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv, expit, log_expit

from ebayes.core.arrays import Array
from ebayes.families.counts.laws import SkewedLaw
from ebayes.families.counts.profile import Terms
from ebayes.families.counts.rising import log_rising, rising_slopes


class BetaLaw(SkewedLaw):
    support = (0.0, 1.0)

    def _parameters(self) -> tuple[Array, Array, Array]:
        total = np.maximum(self.mean * (1 - self.mean) / self.var - 1, 1e-12)
        a, b = self.mean * total, (1 - self.mean) * total
        return a, b, np.where((a > 0) & (b > 0), np.minimum(a, b), np.inf)

    def _cdf(self, a: Array, b: Array, x: Array) -> Any:
        return betainc(a, b, x)

    def _quantile(self, a: Array, b: Array, probability: float | Array) -> Any:
        return betaincinv(a, b, probability)

    def _by_table(self, a: Array, b: Array, probability: float) -> Array:
        from ebayes.families.counts.quantile_table import odds_ratio

        scaled = a * odds_ratio(a, b, probability)
        return scaled / (scaled + b)

    def _draw(self, a: Array, b: Array, rng: np.random.Generator) -> Any:
        return rng.beta(a, b)

    def third_moment(self) -> Array:
        return 2 * (1 - 2 * self.mean) * self.var**2 / (self.mean * (1 - self.mean) + self.var)


def log_kernel(y: Array, n: Array, predictor: Array, spread: Array) -> Array:
    """y·log m + R(y, s/m), the same for the failures, less R(n, s)."""
    predictor = np.clip(predictor, -150, 150)
    value = y * log_expit(predictor) + (n - y) * log_expit(-predictor) - log_rising(n, spread)
    value += log_rising(y, spread / expit(predictor))
    return np.asarray(value + log_rising(n - y, spread / expit(-predictor)))


def terms(y: Array, n: Array, predictor: Array, spread: Array) -> Terms:
    m, rest = expit(predictor), expit(-predictor)
    up, up_first, up_second = rising_slopes(y, spread / m)
    down, down_first, down_second = rising_slopes(n - y, spread / rest)
    score = rest * up_first - m * down_first
    return Terms(
        log_kernel(y, n, predictor, spread),
        score,
        curvature=rest**2 * up_second + m**2 * down_second - (rest - m) * score,
        slope=up / m + down / rest - rising_slopes(n, spread)[0],
    )


def half_a_success(predictor: Array) -> Terms:
    m, rest = expit(predictor), expit(-predictor)
    return Terms(np.log(m * rest) / 2, (rest - m) / 2, m * rest, np.zeros(()))
