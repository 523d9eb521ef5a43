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

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mean + np.sqrt(self.var) * rng.standard_normal(self.mean.shape)
