"""The posterior of a twin that samples the true values themselves."""

from dataclasses import dataclass

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Selection
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior


@dataclass(frozen=True)
class DrawnPosterior(Posterior):
    approximate: Posterior
    """The same draws of the prior under the family's usual likelihood. It serves new units."""
    theta: Array

    def summary(self, level: float) -> dict[str, Array]:
        lower, upper = np.quantile(self.theta, [(1 - level) / 2, (1 + level) / 2], axis=0)
        moments = {"estimate": self.theta.mean(axis=0), "sd": self.theta.std(axis=0)}
        return self.approximate.summary(level) | moments | {"lower": lower, "upper": upper}

    def plug_in(self) -> list[tuple[Positions, Model, Priors]]:
        return self.approximate.plug_in()

    def priors(self) -> Priors:
        return self.approximate.priors()

    def center(self) -> Array:
        return self.approximate.center()

    def cdf(self, values: Array) -> Array:
        return np.asarray(np.mean(self.theta <= values, axis=0))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.theta[:, units][rng.integers(len(self.theta), size=count)]

    def for_rows(self, rows: Rows) -> Posterior:
        return self.approximate.for_rows(rows)
