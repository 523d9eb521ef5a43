"""The gamma distribution and the gamma-Poisson (negative binomial) likelihood.

With the mean m = exp η and the spread s, the shape is 1/s; λ = m × exposure.
"""

from typing import Any

import numpy as np
from scipy.special import gammainc, gammaincinv

from ebayes.core.arrays import Array
from ebayes.families.counts.laws import SkewedLaw
from ebayes.families.counts.profile import Terms
from ebayes.families.counts.rising import curvature, log_rising, rising_slopes


class GammaLaw(SkewedLaw):
    support = (0.0, np.inf)

    def _parameters(self) -> tuple[Array, Array, Array]:
        scale = self.var / self.mean
        shape = self.mean / scale
        return shape, scale, shape

    def _cdf(self, a: Array, b: Array, x: Array) -> Any:
        return gammainc(a, x / b)

    def _quantile(self, a: Array, b: Array, probability: float | Array) -> Any:
        return gammaincinv(a, probability) * b

    def _by_table(self, a: Array, b: Array, probability: float) -> Array:
        from ebayes.families.counts.quantile_table import odds_ratio

        return self.mean * odds_ratio(a, None, probability)

    def _draw(self, a: Array, b: Array, rng: np.random.Generator) -> Any:
        return rng.gamma(a, b)

    def third_moment(self) -> Array:
        return 2 * self.var**2 / self.mean


def log_kernel(y: Array, exposure: Array, predictor: Array, spread: Array) -> Array:
    """y·log λ + R(y, s) − (y + 1/s)·log(1 + sλ)."""
    log_expected = np.minimum(predictor + np.log(exposure), 300)
    expected = np.exp(log_expected)
    t = np.maximum(spread * expected, 1e-300)
    grown = np.log1p(t)
    return np.asarray(y * (log_expected - grown) - expected * (grown / t) + log_rising(y, spread))


def terms(y: Array, exposure: Array, predictor: Array, spread: Array) -> Terms:
    expected = np.exp(predictor) * exposure
    t = spread * expected
    shrinkage = 1 / (1 + t)
    slope = expected * (expected * (curvature(t) + shrinkage) - y * shrinkage)
    # For large t the first two terms cancel, and the plain form is the accurate one.
    large = np.maximum(t, 1)
    plain = (expected / large) ** 2 * (np.log1p(large) - t * shrinkage) - expected * y * shrinkage
    return Terms(
        log_kernel(y, exposure, predictor, spread),
        score=(y - expected) * shrinkage,
        curvature=expected * (1 + spread * y) * shrinkage**2,
        slope=np.where(t > 1, plain, slope) + rising_slopes(y, spread)[0],
    )
