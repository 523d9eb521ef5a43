"""The units of a user's PyMC model, known by draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, Level, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.marginals.normal_normal.marginal import NormalNormal
from ebayes.marginals.vector_normal.marginal import VectorNormal
from ebayes.numerics.arrays import ALL, Array, Selection, blocks
from ebayes.priors.conjugate import VectorPriors


def sd_and_limits(draws: Array, about: Array, level: float) -> Array:
    """Three rows, with a column for each of the draws' own."""
    tails, figures = [(1 - level) / 2, (1 + level) / 2], np.empty((3, len(about)))
    for part in blocks(len(about), len(draws), 1 << 20):
        figures[0, part] = np.sqrt(np.mean((draws[:, part] - about[part]) ** 2, axis=0))
        figures[1:, part] = np.quantile(draws[:, part], tails, axis=0, method="hazen")
    return figures


@dataclass(frozen=True)
class ImportedPosterior(Hierarchical):
    model: Model
    theta: Array
    estimate: Array
    prior_mean: Array
    variance: Array
    """Each unit's, about its estimate, if the hyperparameters are as they were fitted."""
    exact: Array | None = None
    """The sds, and the limits at `level`, with less simulation error than the draws alone give."""
    level: float = 0.95
    others: Mapping[str, "ImportedPosterior"] = field(default_factory=dict)
    """Those of the other variables that could have been the units."""

    def summary(self, level: float) -> dict[str, Array]:
        is_known = self.exact is not None and level == self.level
        figures = self.exact if is_known else sd_and_limits(self.theta, self.estimate, level)
        assert figures is not None
        columns = dict(
            zip(("estimate", "sd", "lower", "upper"), (self.estimate, *figures), strict=True)
        )
        if not self.model.informative.any():
            return columns
        marginal, prior = self._roughly()
        return columns | {"shrinkage": marginal.conditional(prior)[1][0]}

    def levels(self) -> dict[str, Level]:
        model: Any = self.model
        each, unknown = {model.source.units: self, **self.others}, np.empty(0, np.intp)
        return {
            name: Level(each[name].model, each[name], unknown, unknown)
            for name in model.source.effects
        }

    def cdf(self, values: Array) -> Array:
        return np.asarray(np.mean(self.theta <= values, axis=0))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.theta[rng.integers(len(self.theta), size=count)][:, units]

    def center(self) -> Array:
        return self.prior_mean

    def _roughly(self) -> tuple[Marginal[Any], Priors]:
        model, none = self.model.with_known_mean(self.prior_mean), np.empty(0)
        squares = (self.estimate - self.prior_mean) ** 2 + self.variance
        squares = squares.reshape(-1, model.rows.width)
        if model.rows.categories is None:
            return NormalNormal(model), Priors.single(none, float(squares.mean()))
        return VectorNormal(model), VectorPriors.of(none, np.diag(squares.mean(axis=0))[None])

    def plug_in(self) -> PlugIn:
        """A normal model of the raw values, with these units' spread. It serves the risk curves."""
        return [(np.arange(len(self.model)), *self._roughly())]

    def for_rows(self, rows: Rows) -> Hierarchical:
        raise InputError("A model from PyMC takes new rows as its pm.Data, in `fit.predict`.")
