"""The units of a user's PyMC model, known by draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.marginals.normal_normal.marginal import NormalNormal
from ebayes.marginals.vector_normal.marginal import VectorNormal
from ebayes.numerics.arrays import ALL, Array, Selection
from ebayes.priors.conjugate import VectorPriors


@dataclass(frozen=True)
class ImportedPosterior(Hierarchical):
    model: Model
    theta: Array
    estimate: Array
    prior_mean: Array
    variance: Array
    """Each unit's, about its estimate, if the hyperparameters are as they were fitted."""

    def summary(self, level: float) -> dict[str, Array]:
        ordered = np.sort(self.theta, axis=0)
        tails = [(1 - level) / 2, (1 + level) / 2]
        position = np.clip(np.multiply(tails, len(ordered)) - 0.5, 0, len(ordered) - 1)
        below, share = np.minimum(position.astype(int), len(ordered) - 2), position[:, None]
        lower, upper = ordered[below] + (share - below[:, None]) * (
            ordered[below + 1] - ordered[below]
        )
        ordered -= self.estimate
        sd = np.sqrt(np.einsum("jn,jn->n", ordered, ordered) / len(ordered))
        columns = {"estimate": self.estimate, "sd": sd, "lower": lower, "upper": upper}
        if not self.model.informative.any():
            return columns
        marginal, prior = self._roughly()
        return columns | {"shrinkage": marginal.conditional(prior)[1][0]}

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
        raise InputError(
            "predict does not apply to a model from PyMC. Use pm.sample_posterior_predictive on "
            "the fit's idata."
        )
