"""The posterior of a model with grouping terms, as a mixture over weighted variances."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ebayes.core.posterior import Hierarchical, Level
from ebayes.core.priors import Priors
from ebayes.data.rows import Rows
from ebayes.marginals.latent_gaussian import skewness
from ebayes.marginals.latent_gaussian.approximation import Approximation, GroupEffects
from ebayes.marginals.latent_gaussian.draws import joint_draws
from ebayes.marginals.latent_gaussian.laplace import CoefPrior
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian, mode_under
from ebayes.marginals.latent_gaussian.posterior import LatentPosterior
from ebayes.numerics.arrays import ALL, Array, Positions, Selection
from ebayes.posteriors.mixed import Mixed
from ebayes.posteriors.reconciled import Wrapped
from ebayes.priors.levels import LevelPriors

_KEPT = 30_000_000  # factors with more entries than this in all are found again for each use


class _Moments(NamedTuple):
    """Of the rows, and of the effects and the coefficients in the user's units."""

    row_mean: Array
    row_variance: Array
    row_skewness: Array
    shrinkage: Array
    mean: Array
    variance: Array
    skewness: Array


class Conditionals:
    """The posterior under each of a few priors, with the coefficients under their hyperprior."""

    def __init__(
        self, marginal: LatentGaussian, priors: LevelPriors, coef_prior: CoefPrior
    ) -> None:
        self.marginal, self.priors, self.coef_prior = marginal, priors, coef_prior
        self._kept: list[Approximation] = []

    def __iter__(self) -> Iterator[Approximation]:
        if self._kept:
            yield from self._kept
            return
        system, near, kept = self.marginal.system, None, []
        entries = len(system.algebra.pattern.rows) + system.crossed**2 + 4 * system.index.size
        for j in range(len(self.priors)):
            prior = self.priors.take(slice(j, j + 1)).with_free_coef()
            mode = mode_under(self.marginal, prior, near, self.coef_prior)
            fitted = Approximation(system, prior, mode)
            near = None if system.rows.linear else fitted.mean
            if entries * len(self.priors) <= _KEPT:
                kept.append(fitted)
            yield fitted
        self._kept = kept

    @cached_property
    def moments(self) -> _Moments:
        """With a row for each prior."""
        to_coef = self.marginal.model.design.to_coef
        each = (_moments(fitted, to_coef) for fitted in self)
        return _Moments(*map(np.array, zip(*each, strict=True)))

    def rows(self, start: int) -> Mixed:
        rows, moments = self.marginal.rows, self.moments
        parts = moments.row_mean, moments.row_variance, moments.row_skewness
        mean, variance, skew = (part[:, start:] for part in parts)
        return Mixed(self.priors.weight, mean, variance, None if rows.linear else skew, rows.shaped)

    def latent(self, at: Selection) -> Mixed:
        moments = self.moments
        skew = None if self.marginal.rows.linear else moments.skewness[:, at]
        return Mixed(self.priors.weight, moments.mean[:, at], moments.variance[:, at], skew)

    def coefficients(self) -> Mixed:
        return self.latent(slice(self.marginal.system.count, None))

    def draw(
        self,
        mixed: Mixed,
        scores: Callable[[Approximation, int], Array],
        count: int,
        rng: np.random.Generator,
        units: Selection,
    ) -> Array:
        """Each draw takes one prior, under which `scores` ties the units to each other."""
        picks = rng.choice(len(self.priors), count, p=self.priors.weight)
        draws = np.empty((count, len(mixed.mean[0, units])))
        for j, fitted in enumerate(self):
            if len(at := np.flatnonzero(picks == j)):
                draws[at] = mixed.under(j, units).at_scores(scores(fitted, len(at)))
        return draws


def _moments(fitted: Approximation, to_coef: Array) -> _Moments:
    system = fitted.system
    mean = system.times(system.whiten, fitted.mean)[:, 0]
    mean[system.count :] = to_coef @ mean[system.count :]
    coef_cov = to_coef @ np.linalg.solve(fitted.mode.coef_information(), to_coef.T)
    of_effects = (
        GroupEffects(fitted, term, np.arange(at.stop - at.start)).variance
        for term, at in enumerate(system.effects)
    )
    unused = np.ones(system.shared.stop - system.shared.start)
    variance = np.concatenate([*of_effects, unused, coef_cov.diagonal()])
    of_rows = of_latent = np.empty(0)
    if not system.rows.linear:
        of_rows = skewness.of_rows(fitted)
        of_latent = skewness.third_cumulants(fitted, to_coef) / np.maximum(variance, 1e-200) ** 1.5
    rows = fitted.update[0].center, fitted.row_variance, of_rows, fitted.shrinkage()
    return _Moments(*rows, mean, variance, of_latent)


@dataclass(frozen=True)
class AveragedLevels(Wrapped):
    """`inner` has all the weighted priors. The few of `conditionals` stand for them."""

    inner: LatentPosterior
    conditionals: Conditionals

    @cached_property
    def _mixed(self) -> Mixed:
        return self.conditionals.rows(self.inner.start)

    def summary(self, level: float) -> dict[str, Array]:
        columns, shrinkage = self._mixed.summary(level), self.conditionals.moments.shrinkage
        columns["shrinkage"] = self._mixed.weight @ shrinkage[:, self.inner.start :]
        return columns | self.inner.errors_of_records(columns["estimate"])

    def cdf(self, values: Array) -> Array:
        return self._mixed.cdf(values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        rows = np.arange(self.inner.start, len(self.inner.marginal.model))[units]
        return self.conditionals.draw(
            self._mixed, lambda fitted, size: fitted.scores(size, rng, rows), count, rng, units
        )

    def drawn_priors(self, count: int, rng: np.random.Generator) -> Priors:
        inner = self.inner
        return joint_draws(inner.marginal, inner.priors, count, rng, self.conditionals.coef_prior)

    def for_rows(self, rows: Rows) -> Hierarchical:
        inner, known = self.inner.for_rows(rows), self.conditionals
        return AveragedLevels(inner, Conditionals(inner.marginal, known.priors, known.coef_prior))

    def levels(self) -> dict[str, Level]:
        levels = {}
        for term, (key, level) in enumerate(self.inner.levels().items()):
            cells = self.inner.cells(term)
            posterior = _AveragedEffects(level.posterior, self.conditionals, term, cells)
            levels[key] = replace(level, posterior=posterior)
        return levels

    def state(self) -> dict[str, Any]:
        known = self.conditionals
        prior = {"coef_mean": known.coef_prior.mean, "coef_precision": known.coef_prior.precision}
        return self.inner.state() | prior | {"kind": "averaged levels", "few": known.priors}


@dataclass(frozen=True)
class _AveragedEffects(Wrapped):
    conditionals: Conditionals
    term: int
    cells: Positions

    @cached_property
    def _mixed(self) -> Mixed:
        first = self.conditionals.marginal.system.effects[self.term].start
        return self.conditionals.latent(first + self.cells)

    def summary(self, level: float) -> dict[str, Array]:
        return self.inner.summary(level) | self._mixed.summary(level)

    def cdf(self, values: Array) -> Array:
        return self._mixed.cdf(values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        def scores(fitted: Approximation, size: int) -> Array:
            effects = GroupEffects(fitted, self.term, self.cells[units])
            sd = np.sqrt(np.maximum(effects.variance, 1e-300))
            return np.asarray((effects.draw(size, rng) - effects.mean) / sd)

        return self.conditionals.draw(self._mixed, scores, count, rng, units)
