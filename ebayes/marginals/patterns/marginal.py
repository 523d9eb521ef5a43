"""Yᵢ ~ N(θᵢ, Dᵢ) under a mixture of patterns, as a weighted sum over the components."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.data.errors import InputError
from ebayes.marginals.patterns import learning
from ebayes.marginals.patterns.components import Components, Explained, Weighed, relative
from ebayes.marginals.vector_normal.marginal import VectorNormal, cover, offset_of
from ebayes.numerics import simplex
from ebayes.numerics.arrays import ALL, Array, Mask, Positions, Selection, blocks, threaded
from ebayes.priors.mixture import log_weight_density
from ebayes.priors.patterns import PatternPriors

_NULL_UNITS = 9  # made-up units without an effect, which settle doubts towards the null
LEAST_UNITS, UNITS_PER_CATEGORY = 50, 5


class Learnt(NamedTuple):
    components: Components
    """Those with a share, and last a broad one for what the data have not shown."""
    prior: PatternPriors
    coef_cov: Array
    gap: float


class VectorMixture(VectorNormal):
    """Without `components`, it learns them from its own data when they are first needed."""

    exact_probabilities = False
    probability_above = Marginal.probability_above

    def __init__(self, model: Model, components: Components | None = None) -> None:
        super().__init__(model)
        self._components = components
        model.rows.refuse(
            model.informative & (model.se == 0),
            lambda _: "an error of zero has no density under the prior mixture",
            "Give the measurement's rounding error, or use the normal prior.",
        )

    @property
    def components(self) -> Components:
        return self._components or self.learnt.components

    def on(self, model: Model) -> "VectorMixture":
        return VectorMixture(model, self.components)

    @cached_property
    def learnt(self) -> Learnt:
        model, cells = self.model, self.cells
        least = max(LEAST_UNITS, UNITS_PER_CATEGORY * self.width)
        if (fewest := int(cells.seen.sum(axis=1).min())) < least:
            raise model.rows.error(
                f"The prior mixture needs at least {least} units with data in each category to "
                f"learn its patterns, but one has {fewest}. Add units, or leave out `prior=`."
            )
        model.need_units("The prior mixture", 3)
        coef, cov = learning.robust_mean(cells, self.basis, offset_of(model, ALL))
        residual = cells.y - offset_of(model, ALL) - coef @ self.basis.T
        every = learning.patterns(cells, residual, [*map(str, model.rows.category_names())])
        likelihood = np.zeros((len(every), len(self.basis) + _NULL_UNITS))
        likelihood[0] = 1

        def fill(at: slice) -> None:
            data = Weighed.of(cells.take(at), residual[:, at])
            likelihood[:, at] = relative(list(every.explained(data)))[0]

        threaded(fill, _runs(self, len(self.basis), 1))
        share, gap = simplex.solve(likelihood, 1e-7)
        kept = every.only(is_kept := (share > 0) | (np.arange(len(share)) == 0))
        broad = np.diag(np.sqrt((residual**2 * cells.seen).max(axis=1) / 4 + self.mean_noise))
        parts = (*kept.names, "unseen"), (*kept.factors, broad), (*kept.scales, np.ones(1))
        components = Components(*parts)
        prior = priors_of(components, coef.ravel(), np.r_[share[is_kept], 0][None])
        return Learnt(components, prior, cov, gap)

    def log_marginal(self, priors: Any) -> Array:
        return np.asarray(_unit_densities(self, priors).sum(axis=1))

    def log_likelihood(self, priors: Any) -> Array:
        """Each cell is taken given its unit's earlier ones, so that they add up to the unit's."""
        totals = [
            _unit_densities(self, priors, np.arange(self.width) <= c) for c in range(self.width)
        ]
        by_cell = np.diff(np.stack(totals, axis=2), prepend=0).reshape(len(priors), -1)
        return np.asarray(by_cell[:, self.model.informative])

    def conditional(self, priors: Any, units: Selection = ALL) -> tuple[Distribution, Array]:
        """A normal with the exact mean and variance; `PatternPosterior` has the whole shape."""
        whole, cells = cover(self.model, units)
        moments = np.empty((3, len(priors), len(whole), self.width))
        for rows, alike in _alike(priors):
            for at in runs(self, np.arange(len(whole)), len(rows)):
                each, _, center = explained(self, alike.take(slice(1)), whole[at])
                likelihood, (mean, variance) = relative(each)[0], stacked_moments(each)
                total = np.maximum(alike.share @ likelihood, 1e-300)[..., None]
                first, second, within = (
                    np.tensordot(alike.share, likelihood[..., None] * values, 1) / total
                    for values in (mean, mean**2, variance)
                )
                spread = within + np.maximum(second - first**2, 0)
                moments[:, rows[:, None], at] = (
                    center + first,
                    spread,
                    shrinkage_of(self, within, whole[at]),
                )
        mean, variance, shrinkage = moments.reshape(3, len(priors), -1)[..., cells]
        return Gaussian(mean, variance), shrinkage

    def draw(self, priors: Any, rng: np.random.Generator, units: Selection = ALL) -> Array:
        whole, cells = cover(self.model, units)
        draws = np.empty((len(priors), len(whole), self.width))
        for rows, alike in _alike(priors):
            for at in runs(self, np.arange(len(whole)), len(rows) * len(self.components) // 4):
                each, _, center = explained(self, alike.take(slice(1)), whole[at])
                draws[rows[:, None], at] = center + _effects(each, alike.share, rng)
        return draws.reshape(len(priors), -1)[:, cells]

    def draw_averaged(
        self, priors: Any, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        return self.draw(priors.sample(count, rng), rng, units)

    def draw_population(self, priors: Any, rng: np.random.Generator) -> Array:
        return self.on(self.model.with_data(np.full(len(self.model), np.nan))).draw(priors, rng)

    def rescaled(self, prior: Any, variance: Array) -> PatternPriors:
        share = prior.share if prior.spread[0] > 0 else np.eye(len(self.components))[-1:]
        unit = priors_of(self.components, np.empty(0), share).take(np.zeros(len(variance), int))
        stretch = np.minimum(variance, 1e9 * self.mean_noise.mean()) / unit.spread
        cov, weight = unit.cov * stretch[:, None, None], np.full(len(variance), 1 / len(variance))
        return replace(unit, weight=weight, spread=unit.spread * stretch, cov=cov, stretch=stretch)

    def hyperprior(self, choice: Any) -> Hyperprior:
        if isinstance(choice, Hyperprior):
            return choice
        if not (isinstance(choice, str) and choice == "default"):
            raise InputError("mixture has only its default hyperprior. Leave out `hyperprior=`.")
        coef = self.learnt.prior.coef[0]
        return Hyperprior("half-t", 1.0, 1.0, coef, np.zeros((len(coef), 0)))

    def log_hyperprior(self, hyperprior: Hyperprior, priors: Any) -> Array:
        return log_weight_density(priors.share)


def priors_of(components: Components, coef: Array, share: Array) -> PatternPriors:
    """Equally likely ones, one for each row of `share`."""
    cov, count = np.tensordot(share, components.covariances, 1), len(share)
    spread, coefs = np.einsum("jcc->j", cov) / cov.shape[1], np.tile(coef, (count, 1))
    weight = np.full(count, 1 / count)
    return PatternPriors(weight, coefs, spread, cov=cov, share=share, stretch=np.ones(count))


def stacked_moments(each: list[Explained]) -> tuple[Array, Array]:
    """Components × units × categories."""
    means, variances = zip(*(explained.moments() for explained in each), strict=True)
    return np.vstack(means), np.vstack(variances)


def _effects(each: list[Explained], share: Array, rng: np.random.Generator) -> Array:
    """A draw for each row of `share`, as draws × units × categories."""
    below = np.cumsum(share[..., None] * relative(each)[0], axis=1)
    picks = (below[:, :-1] < rng.random(below[:, :1].shape) * below[:, -1:]).sum(axis=1)
    effects, first = np.zeros((*picks.shape, each[0].axes.shape[1])), 0
    for axes, along, gain, _ in each:
        draw, unit = np.nonzero((first <= picks) & (picks < first + len(gain)))
        own = gain[picks[draw, unit] - first, unit % len(axes)]
        values = own * along[unit] + np.sqrt(own) * rng.standard_normal(own.shape)
        effects[draw, unit] = np.einsum("ikr,ir->ik", axes[unit % len(axes)], values)
        first += len(gain)
    return effects


def _runs(marginal: VectorMixture, count: int, components: int) -> list[slice]:
    return list(blocks(count, marginal.width * max(marginal.width, components), 1 << 19))


def runs(marginal: VectorMixture, units: Positions, count: int = 1) -> list[Positions]:
    return [units[at] for at in _runs(marginal, len(units), max(len(marginal.components), count))]


def explained(
    marginal: VectorMixture, prior: PatternPriors, units: Selection, seen: Mask | None = None
) -> tuple[list[Explained], Weighed, Array]:
    """For one prior and some whole units; with their prior means, as units × categories."""
    cells, mean = marginal.cells.take(units), marginal.means(prior, units)[:, 0]
    data = Weighed.of(cells, cells.y - mean, None if seen is None else cells.seen & seen[:, None])
    each = list(marginal.components.explained(data, float(prior.stretch[0])))
    return each, data, np.broadcast_to(mean, cells.y.shape).T


def _alike(priors: PatternPriors) -> Iterator[tuple[Positions, PatternPriors]]:
    """The sets of priors that differ only in their shares."""
    kinds = np.unique(np.c_[priors.coef, priors.stretch], axis=0, return_inverse=True)[1].ravel()
    for kind in range(kinds.max() + 1):
        yield (at := np.flatnonzero(kinds == kind)), priors.take(at)


def _unit_densities(marginal: VectorMixture, priors: Any, seen: Mask | None = None) -> Array:
    """Each unit's log density under each prior; of only these categories, if they are given."""
    densities = np.empty((len(priors), len(marginal.basis)))
    for rows, alike in _alike(priors):
        for units in runs(marginal, np.arange(len(marginal.basis))):
            each, data, _ = explained(marginal, alike.take(slice(1)), units, seen)
            likelihood, top = relative(each)
            mixed = np.log(np.maximum(alike.share @ likelihood, 1e-300))
            densities[np.ix_(rows, units)] = mixed + top + data.base
    return densities


def shrinkage_of(marginal: VectorMixture, within: Array, units: Selection) -> Array:
    """From the posterior variance within the components, as for a single normal prior."""
    cells = marginal.cells.take(units)
    return np.asarray((1 - within / np.where(cells.seen, cells.variance, np.inf).T).clip(0, 1))
