"""Quantities whose posterior is a mixture, of one distribution for each of some priors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.numerics.arrays import ALL, Array, Selection, blocks
from ebayes.posteriors import quantiles
from ebayes.posteriors.linked import Linked
from ebayes.posteriors.tilted import Tilted


@dataclass(frozen=True)
class Mixed:
    """The moments are priors × quantities. Without a skewness, they are normal."""

    weight: Array
    mean: Array
    variance: Array
    skewness: Array | None = None
    shaped: Callable[[Distribution], Distribution] | None = None
    """Gives the quantities' own distributions, if those are not the ones with these moments."""

    def under(self, priors: Any, units: Selection) -> Distribution:
        mean, variance = self.mean[priors, units], self.variance[priors, units]
        dist: Distribution = Gaussian(mean, variance)
        if self.skewness is not None:
            dist = Tilted(mean, variance, self.skewness[priors, units])
        return dist if self.shaped is None else self.shaped(dist)

    def _runs(self) -> Iterator[tuple[slice, Distribution]]:
        for units in blocks(self.mean.shape[1], len(self.weight), 1 << 18):
            yield units, self.under(ALL, units)

    def summary(self, level: float) -> dict[str, Array]:
        columns = np.empty((4, self.mean.shape[1]))
        for units, dist in self._runs():
            overall = quantiles.matched(dist, self.weight)
            limits = _limits(dist, self.weight, ((1 - level) / 2, (1 + level) / 2))
            columns[:, units] = overall.mean, np.sqrt(overall.var), *limits
        return dict(zip(("estimate", "sd", "lower", "upper"), columns, strict=True))

    def cdf(self, values: Array) -> Array:
        return np.concatenate([self.weight @ dist.cdf(values[at]) for at, dist in self._runs()])


def _limits(dist: Distribution, weight: Array, tails: tuple[float, float]) -> list[Array]:
    if isinstance(dist, Linked):
        return [dist.kind.inverse_link(ends) for ends in _limits(dist.inner, weight, tails)]
    overall = quantiles.matched(dist, weight)
    if type(dist) is Gaussian:
        return quantiles.normal_quantiles(dist, weight, overall, tails)
    limits, units = [], np.flatnonzero(overall.var > 0)
    for tail in tails:
        limits.append(overall.mean.copy())
        limits[-1][units] = quantiles.solve(dist, weight, overall, units, tail)
    return limits
