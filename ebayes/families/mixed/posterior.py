"""Each unit's posterior as an exact mixture of conjugate ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Selection, blocks, threaded
from ebayes.core.laws import Law
from ebayes.core.priors import Priors
from ebayes.families.mixed.priors import Mixtures, Parts
from ebayes.families.mixture import inverted
from ebayes.families.posterior import COLUMNS, MixturePosterior

if TYPE_CHECKING:
    from ebayes.families.mixed.model import Mixed

_COMPONENTS = 2_000_000  # about so many pairs of a unit and a component enter a summary
_DISTINCT = 400  # priors among the draws, each of which costs a pass over the data


@dataclass(frozen=True)
class MixedPosterior(MixturePosterior):
    model: "Mixed"
    softening: float = 0.0
    """Each component's variance is at least this, for what the data cannot tell from a spike.

    A spike without any width gets it only where that carries a value past one of its limits. Those
    limits are then quantiles, and yet a unit can still be exactly at the mean.
    """
    level: float | None = None
    """That of those limits. Without it, the softening is for the intervals alone."""

    @cached_property
    def _believed(self) -> tuple[Priors, Parts]:
        belief = cast(Mixtures, self.belief)
        parts, size = belief.parts(), max(len(self.model), self.fitted_units)
        if len(parts.priors) * size > _COMPONENTS and len(parts.priors) > 2 * belief.share.shape[1]:
            belief = belief.thinned(max(16, _COMPONENTS // (size * belief.share.shape[1])))
            parts = belief.parts()
        return belief, parts

    def _mixture(self, units: Selection) -> tuple[Array, Law, Array]:
        """The weights of the components that matter, their laws and their shrinkage."""
        belief, parts = self._believed
        weight = self.model.likelihoods(parts.priors, units)[0]
        weight *= parts.shares.T @ (belief.weight[:, None] / (parts.shares @ weight))
        kept = np.flatnonzero(weight.max(axis=1) > 1e-13)
        return weight[kept], *self.model.shifted.conditional(parts.priors.take(kept), units)

    def _softened(self, law: Law, factors: Array) -> Law:
        least = self.softening * factors if self.softening else 0
        return replace(law, var=np.maximum(law.var, least))

    @cached_property
    def _limits(self) -> Array:
        assert self.level is not None
        found = self.summary(self.level)
        return np.array([found["lower"], found["upper"]])

    def _zone(self, atom: Array, units: Selection) -> tuple[Array, Array]:
        """The ends of the part that holds an atom: below the limits, between them, or above."""
        lower, upper = self._limits[:, units]
        start = np.where(atom < lower, -np.inf, np.where(atom > upper, upper, lower))
        return start, np.where(atom < lower, lower, np.where(atom > upper, np.inf, upper))

    def summary(self, level: float) -> dict[str, Array]:
        model, center = self.model, self.center()
        columns = {name: np.empty(len(model)) for name in COLUMNS}
        point = None
        if self.point is not None and not self.point.equals(self.belief):
            point = model.conditional(self.point)[0].mean[0]

        def fill(at: slice) -> None:
            weight, law, factors = self._mixture(at)
            near = np.take_along_axis(law.mean, weight.argmax(axis=0)[None], axis=0)[0]
            mean = near + (weight * (law.mean - near)).sum(axis=0)
            estimate = mean if point is None else point[at]
            sd = np.sqrt((weight * (law.var + (law.mean - estimate) ** 2)).sum(axis=0))
            law = self._softened(law, factors)
            lower, upper = (quantile(weight, law, (1 + side * level) / 2) for side in (-1, 1))
            gap = model.observed[at] - center[at]
            with np.errstate(invalid="ignore", divide="ignore"):
                pulled = np.clip((model.observed[at] - estimate) / gap, 0, 1)
            shrinkage = np.where(
                model.informative[at] & (np.abs(gap) > 1e-9 * sd),
                pulled,
                (weight * factors).sum(axis=0).clip(0, 1),
            )
            found = estimate, sd, lower, upper, shrinkage
            for name, values in zip(COLUMNS, found, strict=True):
                columns[name][at] = values

        threaded(fill, blocks(len(model), len(self._believed[1].priors), 1 << 16))
        return columns

    def center(self) -> Array:
        prior = cast(Mixtures, self.plug_in()[0][2])
        coef = np.r_[prior.coef[0], prior.share[0] @ prior.shift[0]]
        return np.array(self.model.shifted.population(Priors.single(coef, 0)).mean[0])

    def cdf(self, values: Array) -> Array:
        found = np.empty(len(values))
        for at in self.model.runs(self._believed[1], ALL):
            (weight, law, factors), x = self._mixture(at), values[at]
            if self.softening and self.level is not None:
                start, stop = self._zone(law.mean, at)
                gathered = (law.var == 0) & (start <= x) & (x <= stop)
                x = np.where(gathered, np.where(x < law.mean, start, stop), x)
                law = self._softened(law, factors)
            found[at] = (weight * law.cdf(x)).sum(axis=0)
        return found

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        def softly(law: Law, factors: Array, at: Selection) -> Array:
            values, (start, stop) = self._softened(law, factors).draw(rng), self._zone(law.mean, at)
            return np.where((law.var == 0) & (start <= values) & (values <= stop), law.mean, values)

        belief = self._believed[0].thinned(_DISTINCT).sample(count, rng)
        soft = self.softening and self.level is not None
        return self.model.draw(belief, rng, units, softly if soft else None)

    def believing(self, priors: Priors) -> "MixedPosterior":
        return replace(self, belief=priors, softening=self.model.softening())


def quantile(weight: Array, law: Law, probability: float) -> Array:
    """The least value at which each column's mixture reaches a probability."""
    column = np.arange(weight.shape[1])
    if not law.var.any():
        order = np.argsort(law.mean[:, 0])  # the atoms keep their order in every unit
        reached = (weight[order].cumsum(axis=0) < probability).sum(axis=0)
        return np.asarray(law.mean[order[np.minimum(reached, len(order) - 1)], column])
    mean = (weight * law.mean).sum(axis=0)
    sd = np.sqrt((weight * (law.var + (law.mean - mean) ** 2)).sum(axis=0))

    def below(x: Array, at: Positions) -> Array:
        part = replace(law, mean=law.mean[:, at], var=law.var[:, at])
        return np.asarray(np.einsum("jn,jn->n", weight[:, at], part.cdf(x)))

    # A precise unit's component can be far narrower than a noisy unit's whole posterior.
    narrowest = np.sqrt(np.min(law.var / np.maximum(sd, 1e-150) ** 2, where=law.var > 0, initial=1))
    finest = float(np.clip(1e-4 * narrowest, 1e-16, 1e-7))
    found = inverted(below, mean, sd, law.support, probability, finest)
    # A quantile that falls on an atom is the atom itself.
    distance = np.where(law.var == 0, np.abs(law.mean - found), np.inf)
    nearest = distance.argmin(axis=0)
    return np.where(distance[nearest, column] <= 1e-6 * sd, law.mean[nearest, column], found)
