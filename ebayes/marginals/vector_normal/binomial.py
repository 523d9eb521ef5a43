"""Vectors of proportions, on the scale of Brier, Zacks and Marlow: η = 2·arcsin√θ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.special import roots_hermitenorm, softmax, xlogy

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.links import Scale
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.rows import Rows
from ebayes.likelihoods.vectors import MultiBinomialLikelihood, MultiNormalLikelihood
from ebayes.marginals.vector_normal.marginal import VectorNormal
from ebayes.numerics.arrays import ALL, Array, Selection, blocks
from ebayes.posteriors.averaged import AveragedPosterior
from ebayes.posteriors.linked import Linked, linked_cdf
from ebayes.posteriors.reconciled import Reconciled, Wrapped
from ebayes.priors.conjugate import VectorPriors
from ebayes.stein.transforms import PROPORTIONS

probability = MultiBinomialLikelihood.inverse_link
_ANGLES = Scale(MultiBinomialLikelihood.link, probability, (0.0, 1.0))
_TRANSFORM = PROPORTIONS["brier-zacks"]
_ROUNDS = 3


class VectorBinomial(Marginal[VectorPriors]):
    """`working` takes the counts' angles as normal, as the paper does."""

    def __init__(self, model: Model) -> None:
        assert isinstance(model.likelihood, MultiBinomialLikelihood)
        self.model, self.counts = model, (counts := model.likelihood)
        variance = 1 / np.where(model.informative, counts.size, np.nan)
        rows = replace(model.rows, columns={"y": self._angles(counts.count), "var": variance})
        angles = MultiNormalLikelihood(rows, {})
        self.working = VectorNormal(Model(angles, model.prior, model.design))

    def _angles(self, count: Array) -> Array:
        used, size = self.model.informative, self.counts.size
        return np.where(used, _TRANSFORM.forward(np.where(used, count, 0), size), np.nan)

    def matched(self, priors: VectorPriors) -> VectorNormal:
        return _matched(self.working, self.counts, priors.average())

    def population(self, priors: VectorPriors) -> Distribution:
        return Linked.of(self.working.population(priors), _ANGLES)

    def log_likelihood(self, priors: VectorPriors) -> Array:
        return self.working.log_likelihood(priors)

    def conditional(
        self, priors: VectorPriors, units: Selection = ALL
    ) -> tuple[Distribution, Array]:
        angle, shrinkage = self.working.conditional(priors, units)
        return Linked.of(angle, _ANGLES), shrinkage

    def draw(self, priors: VectorPriors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return probability(self.working.draw(priors, rng, units))

    def draw_population(self, priors: VectorPriors, rng: np.random.Generator) -> Array:
        return probability(self.working.draw_population(priors, rng))

    def standardize(self, data: Array, prior: VectorPriors) -> Array:
        return self.working.standardize(self._angles(data), prior)

    def rescaled(self, prior: VectorPriors, variance: Array) -> VectorPriors:
        return self.working.rescaled(prior, variance)

    def hyperprior(self, choice: Any) -> Hyperprior:
        return self.working.hyperprior(choice)


@dataclass(frozen=True)
class _About(Wrapped):
    """One posterior's errors about another's estimates. Its own become the column `center`."""

    estimates: Hierarchical

    def summary(self, level: float) -> dict[str, Array]:
        estimates = self.inner.summary(level)
        other = estimates if self.estimates is self.inner else self.estimates.summary(level)
        return (
            other
            | {k: estimates[k] for k in ("sd", "lower", "upper")}
            | {"center": estimates["estimate"]}
        )


@dataclass(frozen=True)
class AnglePosterior(Hierarchical):
    """The estimate is sin²(η̂/2), as in the paper, and `sd` the root mean square error about it."""

    marginal: VectorBinomial
    inner: Hierarchical
    priors: VectorPriors | None = None
    """If given, errors and draws come from the binomial likelihood under these priors."""
    level: float | None = None
    """If given, limits at this level hold the estimate, on the scale of the angles."""

    @cached_property
    def _exact(self) -> Hierarchical:
        if self.priors is None:
            return self.inner
        matched = self.marginal.matched(self.priors)
        return AveragedPosterior(matched, self.priors, self.priors.average())

    @cached_property
    def _errors(self) -> Hierarchical:
        if self.level is None:
            return _About(self._exact, self.inner)
        angles = self.marginal.working.model.likelihood
        return Reconciled(_About(self._exact, self.inner), angles, self.level)

    def summary(self, level: float) -> dict[str, Array]:
        errors = self._errors.summary(level)
        on_link = Linked.of(Gaussian(errors.pop("center"), errors["sd"] ** 2), _ANGLES)
        errors |= {name: probability(errors[name]) for name in ("estimate", "lower", "upper")}
        return errors | {"sd": np.sqrt(on_link.var + (on_link.mean - errors["estimate"]) ** 2)}

    def plug_in(self) -> PlugIn:
        ((at, _, prior),) = self.inner.plug_in()
        return [(at, self.marginal, prior)]

    def hyperposterior(self) -> Priors:
        return self._errors.hyperposterior()

    def center(self) -> Array:
        return probability(self.inner.center())

    def cdf(self, values: Array) -> Array:
        return linked_cdf(self._errors.cdf, _ANGLES, values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return probability(self._errors.draw(count, rng, units))

    def for_rows(self, rows: Rows) -> Hierarchical:
        marginal = VectorBinomial(self.marginal.model.for_rows(rows))
        angles = rows.with_columns(**marginal.working.model.rows.columns)
        return replace(self, marginal=marginal, inner=self.inner.for_rows(angles))


Vectors: TypeAlias = VectorNormal | VectorBinomial


def _matched(
    marginal: VectorNormal, counts: MultiBinomialLikelihood, prior: VectorPriors
) -> VectorNormal:
    """Normal pseudo-data that act as the exact counts do, by expectation propagation (Minka 2001).

    The paper's transform is biased towards one half. Shrinking does not remove that bias but does
    narrow the intervals, so those that trust it cover too seldom. The default ones use these
    pseudo-data, for which the transformed counts in `marginal` are the first guess.
    """
    model, count, size = marginal.model, counts.count, counts.size
    used, (nodes, weights) = np.flatnonzero(model.informative), roots_hermitenorm(11)
    for _ in range(_ROUNDS):
        dist, y, noise = marginal.conditional(prior)[0], model.observed.copy(), model.se**2
        for part in blocks(len(used), len(nodes)):
            at = used[part]
            mean, sd = dist.mean[0, at], np.sqrt(np.maximum(dist.var[0, at], 1e-9 * noise[at]))
            # The posterior's moments with the exact likelihood in place of the pseudo-datum.
            angle = mean + sd * nodes[:, None]
            p = np.clip(probability(angle), 1e-12, 1 - 1e-12)
            exact = xlogy(count[at], p) + xlogy(size[at] - count[at], 1 - p)
            mass = softmax(
                np.log(weights)[:, None] + exact + (angle - y[at]) ** 2 / noise[at] / 2, 0
            )
            shift = nodes @ mass
            narrowing = 1 / np.maximum(nodes**2 @ mass - shift**2, 0.1) - 1
            precision = np.maximum(1 / noise[at] + narrowing / sd**2, size[at] / 20)
            pull = (y[at] - mean) / noise[at] + shift * sd * (sd**-2 + precision - 1 / noise[at])
            y[at], noise[at] = mean + pull / precision, 1 / precision
        model = model.with_rows(model.rows.with_columns(y=y, var=noise), model.design)
        marginal = VectorNormal(model)
    return marginal
