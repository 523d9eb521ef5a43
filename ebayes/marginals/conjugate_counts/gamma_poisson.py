"""y ~ Poisson(θ × exposure), θ ~ Gamma with the mean m = exp η and the shape 1/s.

λ is m × exposure.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.likelihoods.counts import Counts
from ebayes.marginals.conjugate_counts.profile import Derivatives, Differentiate
from ebayes.numerics.arrays import ALL, Array, blocks
from ebayes.numerics.rising import (
    TAYLOR_BELOW,
    curvature_series,
    log_factorial,
    log_rising,
    rising_slope,
)
from ebayes.posteriors.skewed import Gamma

_KEPT = 100_000  # counts


class GammaPoisson:
    wide_spread = 1.0

    def __init__(self, counts: Counts) -> None:
        self.counts, self._kept = counts, dict[Any, tuple[Array, float, Array]]()

    def _rising(self, function: Callable[[Array, Array], Array], y: Array, spread: Array) -> Array:
        """R(y, s) or its slope. A search for the effects asks for it again and again at one s."""
        if np.size(spread) != 1 or y.size > _KEPT:
            return function(y, spread)
        kept, value = self._kept.get(function), float(np.ravel(spread)[0])
        if kept is None or kept[0] is not y or kept[1] != value:
            kept = self._kept[function] = y, value, function(y, np.array([value]))
        return kept[2]

    @cached_property
    def pooled_rate(self) -> float:
        return float((self.counts.count.sum() + 0.5) / self.counts.size.sum())

    def overdispersion(self, mean: Array, size: Array, spread: Array | float) -> Array:
        return 1 + spread * mean * size

    def log_constant(self, count: Array, size: Array) -> Array:
        return -log_factorial(count)

    def log_kernel(self, y: Array, exposure: Array, predictor: Array, spread: Array) -> Array:
        """y·log λ + R(y, s) − (y + 1/s)·log(1 + sλ)."""
        log_expected = np.minimum(predictor + np.log(exposure), 300)
        expected = np.exp(log_expected)
        t = np.maximum(spread * expected, 1e-300)
        grown = np.log1p(t)
        value: Array = y * (log_expected - grown) - expected * (grown / t)
        return value + self._rising(log_rising, y, spread)

    def derivatives(
        self, y: Array, exposure: Array, predictor: Array, spread: Array
    ) -> Derivatives:
        expected = np.exp(predictor) * exposure
        t = spread * expected
        shrinkage = 1 / (1 + t)
        large = np.maximum(t, TAYLOR_BELOW)
        slope = (expected / large) ** 2 * (np.log1p(large) - t * shrinkage)
        if (is_small := t < TAYLOR_BELOW).any():  # there those two terms cancel
            series = curvature_series(np.minimum(t, TAYLOR_BELOW)) + shrinkage
            slope = np.where(is_small, expected * (expected * series), slope)
        slope = slope - expected * y * shrinkage
        return Derivatives(
            self.log_kernel(y, exposure, predictor, spread),
            score=(y - expected) * shrinkage,
            curvature=expected * (1 + spread * y) * shrinkage**2,
            slope=slope + self._rising(rising_slope, y, spread),
        )

    def compiled_derivatives(self) -> Differentiate:
        from ebayes.marginals.conjugate_counts.fast import gamma_poisson

        return gamma_poisson

    def pseudo_data(self, predictor: Array) -> Derivatives:
        """Half an event, over an exposure so small that it only rules out absurd rates."""
        expected = np.exp(predictor) / self.highest_rate / 2
        return Derivatives(predictor / 2 - expected, 0.5 - expected, expected, np.zeros(()))

    @cached_property
    def highest_rate(self) -> float:
        used = ALL if self.counts.informative.all() else self.counts.informative
        count, size = self.counts.count[used], self.counts.size[used]
        return 10 * float(max(np.max((count[at] + 1) / size[at]) for at in blocks(len(size))))

    def update(
        self, count: Array, size: Array, mean: Array, spread: Array, leverage: Array | float
    ) -> tuple[Gamma, Array]:
        """θ ~ Gamma(1/s + y, rate 1/(sm) + exposure), with the shrinkage B = 1/(1 + sλ)."""
        shrinkage = 1 / (1 + spread * mean * size)
        estimate = mean * (1 + spread * count) * shrinkage
        variance = estimate**2 * (spread / (1 + spread * count) + shrinkage**2 * leverage)
        return Gamma(estimate, variance), shrinkage

    def spread_of(self, variance: Array, means: Array) -> Array:
        return np.asarray(variance / np.mean(means**2))

    def variance_of(self, spread: Array, means: Array) -> Array:
        return np.asarray(spread * np.mean(means**2))
