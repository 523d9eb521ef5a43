"""y ~ Binomial(n, θ), θ ~ Beta(α, β). With the mean m = expit η, α = m/s and β = (1 − m)/s."""

import numpy as np
from scipy.special import betaln, expit, log_expit

from ebayes.likelihoods.counts import Counts
from ebayes.marginals.conjugate_counts.profile import Derivatives, Differentiate
from ebayes.numerics.arrays import Array
from ebayes.numerics.rising import log_factorial, log_rising, rising_slope, rising_slopes
from ebayes.posteriors.skewed import Beta


class BetaBinomial:
    def __init__(self, counts: Counts) -> None:
        self.pooled_rate = float((counts.count.sum() + 0.5) / (counts.size.sum() + 1))
        self.wide_spread = 2 * min(self.pooled_rate, 1 - self.pooled_rate)
        """At this spread, true values vary about as much as their mean. Priors scale with it."""

    def overdispersion(self, mean: Array, size: Array, spread: Array | float) -> Array:
        """The factor by which a spread multiplies a count's variance."""
        return (1 + size * spread) / (1 + spread)

    def log_constant(self, count: Array, size: Array) -> Array:
        """The part of the log marginal probability that is not in `log_kernel`."""
        if size.max(initial=0) < min(size.size, 1000):
            return log_factorial(size) - log_factorial(count) - log_factorial(size - count)
        return np.asarray(-np.log1p(size) - betaln(count + 1, size - count + 1))

    def log_kernel(self, y: Array, n: Array, predictor: Array, spread: Array) -> Array:
        """y·log m + R(y, s/m), the same for the failures, less R(n, s)."""
        predictor = np.clip(predictor, -150, 150)
        value = y * log_expit(predictor) + (n - y) * log_expit(-predictor) - log_rising(n, spread)
        value += log_rising(y, spread / expit(predictor))
        return np.asarray(value + log_rising(n - y, spread / expit(-predictor)))

    def derivatives(self, y: Array, n: Array, predictor: Array, spread: Array) -> Derivatives:
        m, rest = expit(predictor), expit(-predictor)
        up, up_first, up_second = rising_slopes(y, spread / m)
        down, down_first, down_second = rising_slopes(n - y, spread / rest)
        score = rest * up_first - m * down_first
        return Derivatives(
            self.log_kernel(y, n, predictor, spread),
            score,
            curvature=rest**2 * up_second + m**2 * down_second - (rest - m) * score,
            slope=up / m + down / rest - rising_slope(n, spread),
        )

    def compiled_derivatives(self) -> Differentiate:
        from ebayes.marginals.conjugate_counts.fast import beta_binomial

        return beta_binomial

    def pseudo_data(self, predictor: Array) -> Derivatives:
        """Half a success and half a failure."""
        m, rest = expit(predictor), expit(-predictor)
        return Derivatives(np.log(m * rest) / 2, (rest - m) / 2, m * rest, np.zeros(()))

    def update(
        self, count: Array, size: Array, mean: Array, spread: Array, leverage: Array | float
    ) -> tuple[Beta, Array]:
        """θ ~ Beta(α + y, β + n − y), with the shrinkage B = 1/(1 + ns)."""
        shrinkage = 1 / (1 + size * spread)
        estimate = np.minimum((mean + spread * count) * shrinkage, 1)
        most = estimate * (1 - estimate)
        variance = most * spread / (1 + spread * (size + 1))
        # The mean's own error, in the form that is exact when its distribution is a beta.
        error = (shrinkage * mean * (1 - mean)) ** 2 * leverage
        variance += error * (most - variance) / np.maximum(most + error, 1e-300)
        return Beta(estimate, variance), shrinkage

    def spread_of(self, variance: Array, means: Array) -> Array:
        """That at which true values have this variance about these means, on average."""
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (np.mean(means * (1 - means)) / variance - 1))

    def variance_of(self, spread: Array, means: Array) -> Array:
        return np.asarray(np.mean(means * (1 - means)) * spread / (1 + spread))
