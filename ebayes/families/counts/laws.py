"""Beta and gamma distributions, given by their mean and variance."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.core.arrays import Array, Mask
from ebayes.core.laws import Law, NormalLaw

_NORMAL_ABOVE = 1e9  # past this shape the skewness is below 1e-4, and SciPy slows down
_MANY = 4000  # so many quantiles are read from a table


class SkewedLaw(Law):
    """A law that becomes normal as its shapes grow, and in the limit a point mass."""

    @abstractmethod
    def _parameters(self) -> tuple[Array, Array, Array]:
        """SciPy's two parameters, and the smallest shape."""

    @abstractmethod
    def _cdf(self, a: Array, b: Array, x: Array) -> Any: ...

    @abstractmethod
    def _quantile(self, a: Array, b: Array, probability: float | Array) -> Any: ...

    @abstractmethod
    def _by_table(self, a: Array, b: Array, probability: float) -> Array:
        """The quantile through `quantile_table`, or NaN."""

    @abstractmethod
    def _draw(self, a: Array, b: Array, rng: np.random.Generator) -> Any: ...

    @abstractmethod
    def third_moment(self) -> Array:
        """The third central moment."""

    @cached_property
    def _parts(self) -> tuple[Array, Array, Mask]:
        with np.errstate(all="ignore"):
            a, b, shape = self._parameters()
        skewed = (self.var > 0) & (shape < _NORMAL_ABOVE)
        if skewed.all():
            return a, b, skewed
        return np.where(skewed, a, 1), np.where(skewed, b, 1), skewed

    @property
    def _normal(self) -> NormalLaw:
        return NormalLaw(self.mean, self.var)

    def cdf(self, x: Array) -> Array:
        a, b, skewed = self._parts
        values = self._cdf(a, b, np.clip(x, *self.support))
        return np.asarray(values if skewed.all() else np.where(skewed, values, self._normal.cdf(x)))

    def quantile(self, probability: float) -> Array:
        a, b, skewed = self._parts
        values = self._tabulated(a, b, probability)
        if skewed.all():
            return values
        return np.where(skewed, values, self._normal.quantile(probability))

    def inverse(self, probability: Array) -> Array:
        a, b, skewed = self._parts
        return np.where(
            skewed, self._quantile(a, b, probability), self._normal.inverse(probability)
        )

    def _tabulated(self, a: Array, b: Array, probability: float) -> Array:
        if a.size < _MANY:
            return np.asarray(self._quantile(a, b, probability))
        values = self._by_table(a, b, probability)
        if (rest := np.isnan(values)).any():
            values[rest] = self._quantile(a[rest], b[rest], probability)
        return values

    def draw(self, rng: np.random.Generator) -> Array:
        a, b, skewed = self._parts
        values = self._draw(a, b, rng)
        return np.asarray(
            values if skewed.all() else np.where(skewed, values, self._normal.draw(rng))
        )
