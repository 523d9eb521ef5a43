"""Two-parameter distributions of true values, given by their mean and variance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtr, ndtri

from ebayes.numerics.arrays import Array


@dataclass(frozen=True)
class Distribution(ABC):
    """An array of distributions. A variance of zero is a point mass."""

    mean: Array
    var: Array
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    @abstractmethod
    def cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def quantile(self, probability: float, /) -> Array: ...

    @abstractmethod
    def inverse(self, probability: Array, /) -> Array:
        """Each one's quantile at its own probability."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array: ...

    def __getitem__(self, at: Any) -> Self:
        return replace(self, mean=self.mean[at], var=self.var[at])

    def at_scores(self, scores: Array) -> Array:
        """Each one's quantiles at its own column of normal scores."""
        grid = np.linspace(-5, 5, 81)
        if len(scores) <= len(grid):
            return self.inverse(ndtr(scores))
        # A table saves time. Its logarithms are nearly straight in the score.
        table = np.log(np.maximum(self.inverse(ndtr(grid)[:, None]), 1e-300))
        place = np.interp(scores, grid, np.arange(len(grid)))
        below = np.minimum(place.astype(np.intp), len(grid) - 2)
        low, high = (np.take_along_axis(table, below + side, axis=0) for side in (0, 1))
        return np.asarray(np.exp(low + (place - below) * (high - low)))

    def moved(self, values: Array, source: Array, goal: Array) -> Array:
        """`values` shifted by goal − source, without leaving the support."""
        shifted = values + (goal - source)
        return np.where((shifted > self.support[0]) & (shifted < self.support[1]), shifted, values)


class Gaussian(Distribution):
    @staticmethod
    def standard_quantile(probability: float) -> float:
        return float(ndtri(probability))

    def cdf(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            smooth = ndtr((x - self.mean) / np.sqrt(self.var))
        return np.where(self.var > 0, smooth, x >= self.mean)

    def quantile(self, probability: float) -> Array:
        return self.mean + self.standard_quantile(probability) * np.sqrt(self.var)

    def inverse(self, probability: Array) -> Array:
        return np.asarray(self.mean + ndtri(probability) * np.sqrt(self.var))

    def at_scores(self, scores: Array) -> Array:
        return self.mean + np.sqrt(self.var) * scores

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mean + np.sqrt(self.var) * rng.standard_normal(self.mean.shape)
