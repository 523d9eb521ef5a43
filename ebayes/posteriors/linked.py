"""True values that are normal on the scale of a link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.distributions import Distribution
from ebayes.core.links import Scale
from ebayes.numerics.arrays import Array

_NODES, _WEIGHTS = roots_hermitenorm(9)


@dataclass(frozen=True)
class Linked(Distribution):
    inner: Distribution
    kind: Scale

    @classmethod
    def of(cls, inner: Distribution, kind: Scale) -> "Linked":
        """Its mean and variance come from the Gauss-Hermite rule."""
        middle, first, second = kind.inverse_link(inner.mean), 0.0, 0.0
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            gap = kind.inverse_link(inner.at_scores(np.array(node))) - middle
            first, second = first + weight * gap, second + weight * gap**2
        return cls(middle + first, np.asarray(np.maximum(second - first**2, 0)), inner, kind)

    def __getitem__(self, at: Any) -> "Linked":
        return Linked(self.mean[at], self.var[at], self.inner[at], self.kind)

    def cdf(self, x: Array) -> Array:
        return linked_cdf(self.inner.cdf, self.kind, x)

    def quantile(self, probability: float) -> Array:
        return self.kind.inverse_link(self.inner.quantile(probability))

    def inverse(self, probability: Array) -> Array:
        return self.kind.inverse_link(self.inner.inverse(probability))

    def at_scores(self, scores: Array) -> Array:
        return self.kind.inverse_link(self.inner.at_scores(scores))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.kind.inverse_link(self.inner.draw(rng))


def linked_cdf(cdf: Callable[[Array], Array], kind: Scale, x: Array) -> Array:
    low, high = kind.support
    with np.errstate(divide="ignore"):
        inside = cdf(kind.link(np.clip(x, low, high)))
    return np.where(x < low, 0, np.where(x >= high, 1, inside))
