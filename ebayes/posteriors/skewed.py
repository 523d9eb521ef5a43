"""Beta and gamma distributions, given by their mean and variance."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv, gammainc, gammaincinv, ndtr

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.numerics.arrays import Array, Mask

_NORMAL_ABOVE = 1e9  # past this shape the skewness is below 1e-4, and SciPy slows down
_MANY = 4000  # so many quantiles are read from a table
_LOG_SHAPES, _SCORES = np.linspace(-2, 21, 369), np.linspace(-5, 5, 161)


class Skewed(Distribution):
    """A distribution that becomes normal as its shapes grow, and in the limit a point mass."""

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

    def _or_normal(self, values: Array, normal: Callable[[Gaussian], Array]) -> Array:
        skewed = self._parts[2]
        if skewed.all():
            return np.asarray(values)
        return np.where(skewed, values, normal(Gaussian(self.mean, self.var)))

    def cdf(self, x: Array) -> Array:
        values = self._cdf(*self._parts[:2], np.clip(x, *self.support))
        return self._or_normal(values, lambda normal: normal.cdf(x))

    def quantile(self, probability: float) -> Array:
        a, b, _ = self._parts
        values = (self._quantile if a.size < _MANY else self._by_table)(a, b, probability)
        if a.size >= _MANY and (rest := np.isnan(values)).any():
            values[rest] = self._quantile(a[rest], b[rest], probability)
        return self._or_normal(values, lambda normal: normal.quantile(probability))

    def inverse(self, probability: Array) -> Array:
        values = self._quantile(*self._parts[:2], probability)
        return self._or_normal(values, lambda normal: normal.inverse(probability))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._or_normal(self._draw(*self._parts[:2], rng), lambda normal: normal.draw(rng))


class Beta(Skewed):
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
        from ebayes.numerics.quantile_table import odds_ratio

        scaled = a * odds_ratio(a, b, probability)
        return scaled / (scaled + b)

    def _draw(self, a: Array, b: Array, rng: np.random.Generator) -> Any:
        return rng.beta(a, b)

    def third_moment(self) -> Array:
        return 2 * (1 - 2 * self.mean) * self.var**2 / (self.mean * (1 - self.mean) + self.var)


class Gamma(Skewed):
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
        from ebayes.numerics.quantile_table import odds_ratio

        return self.mean * odds_ratio(a, None, probability)

    def _draw(self, a: Array, b: Array, rng: np.random.Generator) -> Any:
        return rng.gamma(a, b)

    def at_scores(self, scores: Array) -> Array:
        """Many are read from one table, since a gamma's scale only multiplies its quantiles."""
        shape, _, is_skewed = self._parts
        if scores.size < _MANY or not is_skewed.all() or shape.min() < np.exp(_LOG_SHAPES[0]):
            return super().at_scores(scores)
        table, place = (
            _gamma_table(),
            np.interp(np.log(shape), _LOG_SHAPES, range(len(_LOG_SHAPES))),
        )
        row = np.minimum(place.astype(np.intp), len(table) - 2)
        own = table[row] + (place - row)[:, None] * (table[row + 1] - table[row])
        place = (scores.clip(_SCORES[0], _SCORES[-1] - 1e-9) - _SCORES[0]) / (
            _SCORES[1] - _SCORES[0]
        )
        below = place.astype(np.intp)
        low, high = (own.take(below + side + len(_SCORES) * np.arange(len(own))) for side in (0, 1))
        return np.asarray(
            self.mean * np.exp((low + (place - below) * (high - low)) / np.sqrt(shape))
        )

    def third_moment(self) -> Array:
        return 2 * self.var**2 / self.mean


@cache
def _gamma_table() -> Array:
    """√a·log(quantile / mean), which is smooth in log a and in the normal score."""
    shape = np.exp(_LOG_SHAPES)[:, None]
    return np.asarray(np.sqrt(shape) * np.log(gammaincinv(shape, ndtr(_SCORES)) / shape))
