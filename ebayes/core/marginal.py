"""What a likelihood and a prior provide together."""

from abc import ABC, abstractmethod
from typing import Any, Generic

import numpy as np

from ebayes.core.distributions import Distribution
from ebayes.core.hyperprior import TREND_SD, Hyperprior
from ebayes.core.model import Model
from ebayes.core.priors import P
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Positions, Selection, blocks


class Marginal(ABC, Generic[P]):
    """A model with its true values integrated out, under any candidates for its prior.

    The defaults are for units that are independent given the prior.
    """

    exact_probabilities = False
    """Whether `probability_above` has a closed form."""
    replicates_given_others = False
    """Whether `replicate` draws each unit given the other units' data."""
    grid_size = 48
    """How many variances a curve takes to cross the likelihood."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def on(self, model: Model) -> "Marginal[P]":
        """The same kind of marginal, for other data or another design."""
        return type(self)(model)

    def for_rows(self, rows: Rows) -> "Marginal[P]":
        return self.on(self.model.for_rows(rows))

    @abstractmethod
    def population(self, priors: P) -> Distribution:
        """That of each unit's true value before its data, one row for each prior."""

    @abstractmethod
    def log_likelihood(self, priors: P) -> Array:
        """The log marginal density of each informative unit given the others, for each prior."""

    @abstractmethod
    def conditional(self, priors: P, units: Selection = ALL) -> tuple[Distribution, Array]:
        """The units' posteriors and shrinkage factors, one row for each prior."""

    @abstractmethod
    def rescaled(self, prior: P, variance: Array) -> P:
        """A prior's shape about a known mean, stretched to each of several variances."""

    @abstractmethod
    def hyperprior(self, choice: Any) -> Hyperprior:
        """The user's choice, scaled to the data; refused if the posterior would be improper."""

    def log_hyperprior(self, hyperprior: Hyperprior, priors: P) -> Array:
        """Its density at each prior, up to a constant."""
        density = hyperprior.log_density_of_sds(hyperprior.sds(priors)).sum(axis=1)
        density -= ((priors.trends / TREND_SD) ** 2).sum(axis=1) / 2
        of_coef = hyperprior.log_density_of_coef(priors.coef, self.model.design.to_coef)
        return np.asarray(density + of_coef.get("coef", 0))

    def variance_of(self, spread: Array) -> Array:
        """The variance that `rescaled` turns into this spread."""
        return spread

    def log_marginal(self, priors: P) -> Array:
        parts = blocks(len(priors), len(self.model), 1 << 18)
        return np.concatenate([self.log_likelihood(priors.take(j)).sum(axis=1) for j in parts])

    def draw(self, priors: P, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """One joint draw of the true values for each prior."""
        return self.conditional(priors, units)[0].draw(rng)

    def draw_averaged(
        self, priors: P, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        """Joint draws, in which each unit follows `conditional`, averaged over the priors."""
        return self.draw(priors.sample(count, rng), rng, units)

    def draw_population(self, priors: P, rng: np.random.Generator) -> Array:
        """One joint draw of the true values for each prior, before the data."""
        return self.population(priors).draw(rng)

    def replicate(self, priors: P, rng: np.random.Generator) -> Array:
        """New data for each prior, from new true values, as `log_likelihood` has them."""
        return self.observe(self.draw_population(priors, rng), priors, rng)

    def observe(self, truth: Array, priors: P, rng: np.random.Generator) -> Array:
        """Data for each prior's true values, under whatever that prior says of the noise."""
        return self.model.likelihood.simulate(truth, rng, priors.scale)

    def held_out(
        self, priors: P, codes: Positions, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For each prior: `replicate`, and the log density of each set of rows given the others."""
        used = codes[self.model.informative]
        replicates, densities = [], []
        for part in blocks(len(priors), len(self.model), 1 << 18):
            some = priors.take(part)
            replicates.append(self.replicate(some, rng))
            densities += [np.bincount(used, d, codes.max() + 1) for d in self.log_likelihood(some)]
        return np.vstack(replicates), np.array(densities)

    def standardize(self, data: Array, prior: P) -> Array:
        """Observations, less their marginal mean, over their marginal sd.

        Where they are correlated, each is taken given those before it.
        """
        dist, likelihood = self.population(prior), self.model.likelihood
        raw = (
            data
            if likelihood.size is None
            else data / np.where(likelihood.informative, likelihood.size, np.nan)
        )
        scale = likelihood.inflation * (1 if prior.scale is None else prior.scale[0])
        sd = np.sqrt(dist.var[0] + scale * likelihood.noise_sd(dist.mean[0]) ** 2)
        return np.asarray((raw - dist.mean[0]) / np.where(sd > 0, sd, np.inf))

    def probability_above(
        self, prior: P, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The posterior P(w·θ > bound) for each row w of `weights`, and its error."""
        units = np.flatnonzero(weights.any(axis=0))
        if not len(units):
            return (bounds < 0).astype(float), np.zeros(len(bounds))
        count, hits = int(np.clip(500_000 // len(units), 200, 10_000)), np.zeros(len(bounds))
        for part in blocks(count, len(units), 1 << 20):
            truth = self.draw(prior.sample(part.stop - part.start, rng), rng, units)
            hits += (truth @ weights[:, units].T > bounds).sum(axis=0)
        return hits / count, share_error(hits, count)


def share_error(hits: Array, count: int) -> Array:
    """The standard error of a simulated share; no hits do not claim an error of zero."""
    smoothed = (hits + 1) / (count + 2)
    return np.asarray(np.sqrt(smoothed * (1 - smoothed) / count))
