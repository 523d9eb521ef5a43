"""The rows, or one grouping's effects, if they had another variance and all else were as fitted.

Their true values depend on each other through the coefficients and the other effects, which are
integrated out. Risks and chances therefore come from the joint posterior of the whole model.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.priors import Priors
from ebayes.marginals.latent_gaussian.approximation import Approximation, GroupEffects
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian, mode_under
from ebayes.numerics import tall
from ebayes.numerics.arrays import ALL, Array, Selection
from ebayes.priors.levels import LevelPriors

_WIDEST = 1e6, 100.0
"""A variance that is as good as infinite, over the data's own: for normal data, and for counts."""
_MANY_ROWS, _FEW_NODES = 5000, 5  # with more rows, the curves are coarser and quicker


class _Joint(Marginal[Priors]):
    """Its priors are those of `alone`, the one-level model that takes the units' mean as known."""

    def __init__(self, alone: Marginal[Any], whole: LatentGaussian, fitted: LevelPriors) -> None:
        if len(whole.system.work.index) > _MANY_ROWS:
            self.grid_size = 16
            if whole.group_nodes > _FEW_NODES:
                whole = LatentGaussian(whole.model, whole.rows.used, _FEW_NODES)
        self.model, self.alone, self.whole = alone.model, alone, whole
        self._effects: Array | None = None
        self._last: tuple[float, Approximation] | None = None
        self.fitted = fitted.with_free_coef()
        self.exact_probabilities = alone.exact_probabilities
        self.widest = _WIDEST[not whole.rows.linear]
        self._log_marginals: dict[float, float] = {}

    @abstractmethod
    def _whole_prior(self, spread: float) -> LevelPriors: ...

    def _under(self, prior: Priors) -> Approximation:
        spread = float(prior.spread[0])
        if self._last is None or self._last[0] != spread:
            whole_prior, mode = self._whole_prior(spread), self._mode(spread)
            self._last = spread, Approximation(self.whole.system, whole_prior, mode)
        return self._last[1]

    def _mode(self, spread: float) -> Mode:
        """Each search starts from the last one's effects."""
        mode = mode_under(self.whole, self._whole_prior(spread), self._effects)
        self._effects = self.whole.system.times(mode.root, mode.latent[:, None])
        self._log_marginals[spread] = mode.value
        return mode

    def log_marginal(self, priors: Priors) -> Array:
        for spread in sorted(set(priors.spread.tolist()) - self._log_marginals.keys()):
            self._mode(spread)
        return np.array([self._log_marginals[spread] for spread in priors.spread.tolist()])

    def _above(self, mean: Array, variance: Array, bounds: Array) -> tuple[Array, Array]:
        return Gaussian(-mean, np.maximum(variance, 0)).cdf(-bounds), np.zeros(len(bounds))

    def population(self, priors: Priors) -> Distribution:
        return self.alone.population(priors)

    def draw_population(self, priors: Priors, rng: np.random.Generator) -> Array:
        return self.alone.draw_population(priors, rng)

    def log_likelihood(self, priors: Priors) -> Array:
        return self.alone.log_likelihood(priors)

    def rescaled(self, prior: Priors, variance: Array) -> Priors:
        rescaled: Priors = self.alone.rescaled(prior, variance)
        return rescaled

    def variance_of(self, spread: Array) -> Array:
        return self.alone.variance_of(spread)

    def hyperprior(self, choice: Any) -> Hyperprior:
        return self.alone.hyperprior(choice)


class JointRows(_Joint):
    """`whole` gives the rows a spread of their own, even if the fit did not."""

    def _whole_prior(self, spread: float) -> LevelPriors:
        most = self.widest * self.whole.system.phi_unit
        return replace(self.fitted, spread=np.array([min(spread, most)]), scale=None)

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Distribution, Array]:
        posterior = self._under(priors)
        center, variance = posterior.update[0].center, posterior.row_variance
        dist = self.whole.rows.distribution(center[None, units], variance[None, units])
        return dist, posterior.shrinkage()[None, units]

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """For copies of one prior."""
        return self._under(priors).draw(len(priors), rng, units)

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        if not self.whole.rows.linear:
            return super().probability_above(prior, weights, bounds, rng)
        posterior, system = self._under(prior), self.whole.system
        update = posterior.update[0]
        by_row = np.ascontiguousarray(weights.T)
        pushed = tall.gathered(system.index, posterior.pulled_values(), by_row, system.size)
        variance = posterior.variance_of_sums(pushed) + weights**2 @ update.own
        return self._above(weights @ update.center, variance, bounds)


class JointEffects(_Joint):
    """The term's covariance is a multiple of `shape`."""

    def __init__(
        self,
        alone: Marginal[Any],
        whole: LatentGaussian,
        fitted: LevelPriors,
        effects: GroupEffects,
        shape: Array,
    ) -> None:
        super().__init__(alone, whole, fitted)
        self.term, self.cells, self.columns = effects.term, effects.cells, effects.columns
        self.shape = shape / shape.diagonal().mean() if len(shape) > 1 else np.ones((1, 1))

    def _whole_prior(self, spread: float) -> LevelPriors:
        unwhiten, cov = (
            self.whole.system.unwhiten[self.columns, self.columns],
            self.fitted.cov.copy(),
        )
        most = self.widest / np.trace(unwhiten @ self.shape @ unwhiten.T)
        cov[0, self.columns, self.columns] = min(spread, most) * self.shape
        return replace(self.fitted, cov=cov)

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Distribution, Array]:
        effects = GroupEffects(self._under(priors), self.term, self.cells[units])
        shrinkage = self.alone.conditional(priors, units)[1]
        return Gaussian(effects.mean[None], effects.variance[None]), shrinkage

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        posterior, system = self._under(prior), self.whole.system
        in_user_units = np.zeros((system.size, len(weights)))
        in_user_units[system.effects[self.term].start + self.cells] = weights.T
        variance = posterior.variance_of_sums(system.times(system.whiten.T, in_user_units))
        mean = GroupEffects(posterior, self.term, self.cells).mean
        return self._above(weights @ mean, variance, bounds)
