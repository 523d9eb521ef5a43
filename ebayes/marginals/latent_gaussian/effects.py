"""The posterior of one grouping's effects, as the units of a model of their own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.likelihoods.vectors import MultiNormalLikelihood
from ebayes.marginals.latent_gaussian.approximation import Approximation, GroupEffects
from ebayes.marginals.latent_gaussian.joint import JointEffects
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.unpooled import exact_draw
from ebayes.marginals.normal_normal.marginal import of_estimates
from ebayes.marginals.vector_normal.marginal import VectorNormal
from ebayes.numerics.arrays import ALL, Array, Positions, Selection
from ebayes.priors.conjugate import VectorPrior, VectorPriors
from ebayes.priors.levels import LevelPriors
from ebayes.terms.design import fixed_design
from ebayes.terms.placed import Placed

_ENOUGH_EVENTS = 10  # in a group, from which its raw effect is about normal


@dataclass(frozen=True)
class EffectsPosterior(Hierarchical):
    """`marginal` is the one-level model of the raw effects, and `whole` that of all the rows."""

    marginal: Marginal[Any]
    whole: LatentGaussian
    point: LevelPriors
    priors: LevelPriors
    off_boundary: Callable[[], LevelPriors]
    """A prior near the fitted one, whose variances are all above zero."""
    estimate: Array
    effects: GroupEffects

    @cached_property
    def _distribution(self) -> Gaussian:
        effects = self.effects
        return Gaussian(effects.mean, effects.variance + (effects.moves**2).sum(axis=1))

    def summary(self, level: float) -> dict[str, Array]:
        model, variances = self.marginal.model, self.point.cov[0].diagonal()[self.effects.columns]
        signal = np.tile(variances, len(model) // len(variances))
        shrinkage = np.where(np.isnan(model.se), 1, 1 / (1 + signal / model.se**2))
        return summary_of(self._distribution, self.estimate, level) | {"shrinkage": shrinkage}

    def cdf(self, values: Array) -> Array:
        return self._distribution.cdf(values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.effects.draw(count, rng)[:, units]

    def plug_in(self) -> PlugIn:
        point = _of_term(self.point, self.effects.columns)
        return [(np.arange(len(self.estimate)), self.marginal, point)]

    def hyperposterior(self) -> Priors:
        return _of_term(self.priors, self.effects.columns)

    def joint(self, alone: Marginal[Any]) -> Marginal[Any]:
        if len(alone.model) != len(self.estimate):
            return alone
        columns = self.effects.columns
        shape = self.point.cov[0, columns, columns]
        if np.linalg.matrix_rank(shape) < len(shape) > 1:
            shape = self.off_boundary().cov[0, columns, columns]
        return JointEffects(alone, self.whole, self.point, self.effects, shape)

    def for_checks(self) -> PlugIn:
        """The raw effect of a group with few events is far from normal, so a draw stands in."""
        term, cells = self.effects.term, self.effects.cells
        level, model = self.whole.system.levels[term], self.marginal.model
        if self.whole.rows.linear or not level.is_plain:
            return self.plug_in()
        prior, width = self.off_boundary(), len(level.names)
        fitted = self.whole.under(prior)
        # Which groups those are must not turn on their own outcomes.
        weight = _weights_without(fitted, term)
        is_few = np.bincount(level.codes, weight, len(level.labels)) < _ENOUGH_EVENTS * width
        is_drawn = ~np.isnan(model.se) & (is_few[cells // width] | ~model.informative)
        if not is_drawn.any():
            return self.plug_in()
        drawn = exact_draw(fitted, term, np.random.default_rng(0)).ravel()[cells]
        sd = np.sqrt(prior.cov[0].diagonal()[self.effects.columns])[cells % width]
        values = np.where(is_drawn, [drawn, 0.01 * sd], [model.observed, model.se])
        marginal = one_level(level, cells[::width] // width, values[0], values[1])
        return [(np.arange(len(cells)), marginal, _of_term(prior, self.effects.columns))]

    def for_rows(self, rows: Rows) -> Hierarchical:
        raise InputError("New groups are predicted through their rows. Use the whole fit.")


def summary_of(dist: Distribution, estimate: Array, level: float) -> dict[str, Array]:
    sd = np.sqrt(dist.var + (dist.mean - estimate) ** 2)
    lower, upper = (dist.quantile((1 + side * level) / 2) for side in (-1, 1))
    return {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}


def one_level(level: Placed, shown: Positions, raw: Array, se: Array) -> Marginal[Any]:
    """An infinite raw effect is shown as it is, and set aside."""
    width, design = len(level.names), fixed_design(np.zeros(len(raw)))
    frame, labels = pd.DataFrame(index=range(len(raw))), level.labels[shown].repeat(width)
    rows = Rows(frame, labels, {"y": raw, "se": se, "faint": 1.0 * np.isinf(raw)}, named=True)
    if width == 1:
        return of_estimates(rows, design)
    likelihood = MultiNormalLikelihood(replace(rows, categories=pd.Index(level.names)), {})
    return VectorNormal(Model(likelihood, VectorPrior(), design))


def _weights_without(fitted: Approximation, term: int) -> Array:
    """Each row's, if this term's effects were zero."""
    system, latent = fitted.system, fitted.mean.copy()
    latent[system.effects[term]] = 0
    noise = fitted.mode.phi if system.has_noise else 0.0
    return (
        fitted.rows.information(system.offset + fitted.eta(latent)[:, 0], noise)
        * fitted.rows.stride**2
    )


def _of_term(priors: LevelPriors, columns: slice) -> Priors:
    """The errors of a group's raw effects are taken apart, so each goes with its variance alone."""
    cov = priors.cov[:, columns, columns] * np.eye(columns.stop - columns.start)
    none = np.empty((len(priors), 0))
    if cov.shape[1] == 1:
        return Priors(priors.weight, none, cov[:, 0, 0])
    return VectorPriors.of(none, cov)
