"""The posterior of a twin that samples the true values themselves."""

from dataclasses import dataclass

import numpy as np

from ebayes.core.posterior import Hierarchical
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Selection
from ebayes.posteriors.reconciled import Wrapped

MOST_UNIT_DRAWS = 25_000_000


@dataclass(frozen=True)
class DrawnPosterior(Wrapped):
    """That of a twin that samples the true values. `inner`, its approximation, serves new units."""

    theta: Array

    def summary(self, level: float) -> dict[str, Array]:
        lower, upper = np.quantile(self.theta, [(1 - level) / 2, (1 + level) / 2], axis=0)
        moments = {"estimate": self.theta.mean(axis=0), "sd": self.theta.std(axis=0)}
        return self.inner.summary(level) | moments | {"lower": lower, "upper": upper}

    def cdf(self, values: Array) -> Array:
        return np.asarray(np.mean(self.theta <= values, axis=0))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.theta[:, units][rng.integers(len(self.theta), size=count)]

    def for_rows(self, rows: Rows) -> Hierarchical:
        return self.inner.for_rows(rows)
