"""Each unit's posterior as an exact mixture of its components' ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.priors import Priors
from ebayes.marginals.mixture.components import Components
from ebayes.marginals.mixture.marginal import Mixture
from ebayes.numerics.arrays import ALL, Array, Positions, Selection, blocks, threaded
from ebayes.posteriors.averaged import COLUMNS, AveragedPosterior
from ebayes.posteriors.quantiles import PATIENCE, inverted
from ebayes.priors.mixture import Distinct, Mixtures

_COMPONENTS = 2_000_000  # about so many pairs of a unit and a component enter a summary
NEAR_SPIKE = 4.0
"""A value within so many standard errors of a fitted spike may be where the spike truly is."""
_DISTINCT = 400  # priors among the draws, each of which costs a pass over the data


@dataclass(frozen=True)
class MixturePosterior(AveragedPosterior):
    marginal: Mixture
    priors: Mixtures
    point: Mixtures | None = None
    softening: float = 0.0
    """Each component's variance is at least this, for what the data cannot tell from a spike.

    A spike without any width gets it only where that carries a value past one of its limits. Those
    limits are then quantiles, and yet a unit can still be exactly at the mean.
    """
    level: float | None = None
    """That of those limits. Without it, the softening is for the intervals alone."""

    @property
    def components(self) -> Components:
        return self.marginal.components

    @cached_property
    def _thinned(self) -> tuple[Mixtures, Distinct]:
        priors = self.priors
        parts, size = priors.parts(), max(len(self.model), self.fitted_units)
        if len(parts.priors) * size > _COMPONENTS and len(parts.priors) > 2 * priors.share.shape[1]:
            priors = priors.thinned(max(16, _COMPONENTS // (size * priors.share.shape[1])))
            parts = priors.parts()
        return priors, parts

    def _mixture(self, units: Selection) -> tuple[Array, Distribution, Array]:
        """The weights of the components that matter, their distributions and their shrinkage."""
        priors, parts = self._thinned
        weight = self.components.likelihoods(parts.priors, units)[0]
        weight *= parts.shares.T @ (priors.weight[:, None] / (parts.shares @ weight))
        kept = np.flatnonzero(weight.max(axis=1) > 1e-13)
        return weight[kept], *self.components.shifted.conditional(parts.priors.take(kept), units)

    @cached_property
    def _limits(self) -> Array:
        assert self.level is not None
        summary = self.summary(self.level)
        return np.array([summary["lower"], summary["upper"]])

    def summary(self, level: float) -> dict[str, Array]:
        model, center = self.model, self.center()
        columns = {name: np.empty(len(model)) for name in COLUMNS}
        point = None
        if self.point is not None and not self.point.equals(self.priors):
            point = self.marginal.conditional(self.point)[0].mean[0]

        def fill(at: slice) -> None:
            weight, dist, factors = self._mixture(at)
            near = np.take_along_axis(dist.mean, weight.argmax(axis=0)[None], axis=0)[0]
            mean = near + (weight * (dist.mean - near)).sum(axis=0)
            estimate = mean if point is None else point[at]
            sd = np.sqrt((weight * (dist.var + (dist.mean - estimate) ** 2)).sum(axis=0))
            dist = _softened(dist, self.softening, factors)
            lower, upper = (quantile(weight, dist, (1 + side * level) / 2) for side in (-1, 1))
            gap = model.observed[at] - center[at]
            with np.errstate(invalid="ignore", divide="ignore"):
                pulled = np.clip((model.observed[at] - estimate) / gap, 0, 1)
            shrinkage = np.where(
                model.informative[at] & (np.abs(gap) > 1e-9 * sd),
                pulled,
                (weight * factors).sum(axis=0).clip(0, 1),
            )
            figures = estimate, sd, lower, upper, shrinkage
            for name, values in zip(COLUMNS, figures, strict=True):
                columns[name][at] = values

        threaded(fill, blocks(len(model), len(self._thinned[1].priors), 1 << 16))
        return columns

    def center(self) -> Array:
        prior = self.point or self.priors.average()
        coef = np.r_[prior.coef[0], prior.share[0] @ prior.shift[0]]
        return np.array(self.components.shifted.population(Priors.single(coef, 0)).mean[0])

    def cdf(self, values: Array) -> Array:
        chances = np.empty(len(values))
        for at in self.components.runs(self._thinned[1], ALL):
            (weight, dist, factors), x = self._mixture(at), values[at]
            if self.softening and self.level is not None:
                start, stop = _zone(self._limits[:, at], dist.mean)
                gathered = (dist.var == 0) & (start <= x) & (x <= stop)
                x = np.where(gathered, np.where(x < dist.mean, start, stop), x)
                dist = _softened(dist, self.softening, factors)
            chances[at] = (weight * dist.cdf(x)).sum(axis=0)
        return chances

    def about_spike(self, values: Array) -> Array | None:
        model, prior = self.model, self.point or self.priors.average()
        if not (self.components.prior.spike and model.design.size):
            return None
        # The units on the spike place it, as they would any regression.
        basis, null = model.design.basis, max(prior.share[0] @ (prior.width[0] == 0), 0.05)
        precision = null / np.where(model.informative, model.se, np.inf) ** 2
        error = np.sqrt(model.design.leverage(np.linalg.pinv(basis.T * precision @ basis)[None])[0])
        gap = values - self.center()
        if np.any(np.abs(gap) > NEAR_SPIKE * error):
            return None
        # The spike may truly be at these values. It is put there, if the coefficients can do that.
        move = np.linalg.lstsq(basis, gap)[0]
        hair = 1e-9 * np.maximum(np.abs(values), error)  # the spike's place has rounding error
        if np.any(np.abs(basis @ move - gap) > hair / 2):
            return None
        coef = np.broadcast_to(prior.coef + move, self.priors.coef.shape)
        cdf = replace(self, priors=replace(self.priors.definite(), coef=coef)).cdf
        return np.array([1 - cdf(values + hair), cdf(values - hair)])

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        def softly(dist: Distribution, factors: Array, at: Selection) -> Array:
            values = _softened(dist, self.softening, factors).draw(rng)
            (start, stop) = _zone(self._limits[:, at], dist.mean)
            gathered = (dist.var == 0) & (start <= values) & (values <= stop)
            return np.where(gathered, dist.mean, values)

        priors = self._thinned[0].thinned(_DISTINCT).sample(count, rng)
        soft = self.softening and self.level is not None
        return self.components.draw(priors, rng, units, softly if soft else None)

    def averaged_over(self, priors: Priors) -> "MixturePosterior":
        assert isinstance(priors, Mixtures)
        return replace(self, priors=priors, softening=self.components.softening())


def quantile(weight: Array, dist: Distribution, probability: float) -> Array:
    """The least value at which each column's mixture reaches a probability."""
    column = np.arange(weight.shape[1])
    if not dist.var.any():
        order = np.argsort(dist.mean[:, 0])  # the atoms keep their order in every unit
        reached = (weight[order].cumsum(axis=0) < probability).sum(axis=0)
        return np.asarray(dist.mean[order[np.minimum(reached, len(order) - 1)], column])
    if not (isinstance(dist, Gaussian) and dist.var.all()):
        return _searched(weight, dist, probability)
    quantiles, left = _by_steps(weight, dist, probability)
    if len(left):
        quantiles[left] = _searched(weight[:, left], dist[:, left], probability)
    return quantiles


def _softened(dist: Distribution, softening: float, factors: Array) -> Distribution:
    return replace(dist, var=np.maximum(dist.var, softening * factors if softening else 0))


def _zone(limits: Array, atom: Array) -> tuple[Array, Array]:
    """The ends of the part that holds an atom: below the limits, between them, or above."""
    lower, upper = limits
    start = np.where(atom < lower, -np.inf, np.where(atom > upper, upper, lower))
    return start, np.where(atom < lower, lower, np.where(atom > upper, np.inf, upper))


def _by_steps(weight: Array, dist: Gaussian, probability: float) -> tuple[Array, Positions]:
    """For normal components, by Halley's method; and the columns in which that has not settled."""
    side, tail = (1, probability) if probability < 0.5 else (-1, 1 - probability)
    mean, sd = side * dist.mean, np.sqrt(dist.var)
    # No component alone may hold more than the tail, which bounds the quantile closely.
    alone, enough = np.full(weight.shape, np.inf), weight > tail
    alone[enough] = ndtri(tail / weight[enough])
    each = mean + sd * ndtri(tail)
    low, high = each.min(axis=0), np.minimum(np.min(mean + sd * alone, axis=0), each.max(axis=0))
    quantiles, left, steep, x = np.empty(len(low)), np.arange(len(low)), 1 / sd, high
    for count in range(40):
        t = (x - mean) * steep
        height = weight * steep * np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
        excess, slope = np.einsum("jn,jn->n", weight, ndtr(t)) - tail, height.sum(axis=0)
        bend = np.einsum("jn,jn,jn->n", height, t, steep)
        with np.errstate(all="ignore"):
            step = excess / np.maximum(slope + excess * bend / (2 * slope), slope / 2)
            # The error after a step is about its cube, on the scale of the narrowest component.
            rest = np.flatnonzero(~(np.abs(step) * steep.max(axis=0) < 3e-3))
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        quantiles[left] = x = x - step
        sound = (low < x) & (x < high) & (count < PATIENCE or count % 2 == 1)
        x = np.where(sound, x, (low + high) / 2)[rest]
        left, low, high = left[rest], low[rest], high[rest]
        weight, mean, steep = (array.take(rest, axis=1) for array in (weight, mean, steep))
        if not len(left):
            break
    return side * quantiles, left


def _searched(weight: Array, dist: Distribution, probability: float) -> Array:
    column, mean = np.arange(weight.shape[1]), (weight * dist.mean).sum(axis=0)
    sd = np.sqrt((weight * (dist.var + (dist.mean - mean) ** 2)).sum(axis=0))

    def below(x: Array, at: Positions) -> Array:
        return np.asarray(np.einsum("jn,jn->n", weight[:, at], dist[:, at].cdf(x)))

    # A precise unit's component can be far narrower than a noisy unit's whole posterior.
    least = np.min(dist.var / np.maximum(sd, 1e-150) ** 2, where=dist.var > 0, initial=1)
    finest = float(np.clip(1e-4 * np.sqrt(least), 1e-16, 1e-7))
    quantiles = inverted(below, mean, sd, dist.support, probability, finest)
    # A quantile that falls on an atom is the atom itself.
    distance = np.where(dist.var == 0, np.abs(dist.mean - quantiles), np.inf)
    nearest = distance.argmin(axis=0)
    return np.where(distance[nearest, column] <= 1e-6 * sd, dist.mean[nearest, column], quantiles)
