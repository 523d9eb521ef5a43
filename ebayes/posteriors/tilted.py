"""A normal distribution with some skewness, for what Laplace's method leaves out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ebayes.core.distributions import Distribution
from ebayes.numerics.arrays import Array


@dataclass(frozen=True)
class Tilted(Distribution):
    """A shifted log-normal: mean + sd·(exp(δz − δ²/2) − 1)/√(exp δ² − 1), turned round if δ < 0.

    Its skewness is about 3δ.
    """

    skewness: Array

    def __getitem__(self, at: Any) -> "Tilted":
        return Tilted(self.mean[at], self.var[at], self.skewness[at])

    @cached_property
    def _shape(self) -> tuple[Array, Array]:
        """δ, and what multiplies the bracket."""
        delta = np.copysign(np.clip(np.abs(self.skewness) / 3, 1e-8, 0.4), self.skewness)
        return delta, np.copysign(np.sqrt(self.var / np.expm1(delta**2)), delta)

    def at_scores(self, scores: Array) -> Array:
        delta, scale = self._shape
        return np.asarray(self.mean + scale * np.expm1(delta * (scores - delta / 2)))

    def cdf(self, x: Array) -> Array:
        delta, scale = self._shape
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.log1p(np.maximum((x - self.mean) / scale, -1)) / delta + delta / 2
        return np.where(self.var > 0, ndtr(scores), x >= self.mean)

    def quantile(self, probability: float) -> Array:
        return self.inverse(np.asarray(probability))

    def inverse(self, probability: Array) -> Array:
        return self.at_scores(ndtri(probability))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.at_scores(rng.standard_normal(self.mean.shape))
