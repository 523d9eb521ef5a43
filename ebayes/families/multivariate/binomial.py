"""Vectors of proportions, on the scale of Brier, Zacks and Marlow: η = 2·arcsin√θ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.arrays import ALL, Array, Positions, Selection
from ebayes.core.errors import counted
from ebayes.core.laws import Law
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior, Settings
from ebayes.families.binomial.proportions import Proportions
from ebayes.families.chances import simulated_chances
from ebayes.families.counts.checks import fraction_notes, fractional, read_proportions
from ebayes.families.multivariate.matching import matched, probability
from ebayes.families.multivariate.model import Vectors
from ebayes.families.multivariate.normal import MultiNormal
from ebayes.families.posterior import MixturePosterior
from ebayes.families.reconciled import Reconciled, Wrapped
from ebayes.families.spellings import read_per
from ebayes.stein.transforms import PROPORTIONS

FEW_TRIALS = 10
_TRANSFORM = PROPORTIONS["brier-zacks"]


def _moments(angle: Array, sd: Array) -> tuple[Array, Array]:
    """The probability's mean and variance, by the Gauss-Hermite rule."""
    nodes, weights = roots_hermitenorm(9)
    middle, first, second = probability(angle), np.zeros(angle.shape), np.zeros(angle.shape)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        gap = probability(angle + node * sd) - middle
        first, second = first + weight * gap, second + weight * gap**2
    return middle + first, np.maximum(second - first**2, 0)


def _cdf(angle: Law | Posterior, x: Array) -> Array:
    inside = angle.cdf(2 * np.arcsin(np.sqrt(np.clip(x, 0, 1))))
    return np.where(x < 0, 0, np.where(x >= 1, 1, inside))


@dataclass(frozen=True)
class AngleLaw(Law):
    angle: Law
    support = (0.0, 1.0)

    @classmethod
    def of(cls, angle: Law) -> "AngleLaw":
        return cls(*_moments(angle.mean, np.sqrt(angle.var)), angle)

    def cdf(self, x: Array) -> Array:
        return _cdf(self.angle, x)

    def quantile(self, share: float) -> Array:
        return probability(self.angle.quantile(share))

    def inverse(self, share: Array) -> Array:
        return probability(self.angle.inverse(share))

    def draw(self, rng: np.random.Generator) -> Array:
        return probability(self.angle.draw(rng))


class MultiBinomial(Proportions, Vectors):
    """Xᵢc ~ Binomial(nᵢc, θᵢc), with a multivariate normal prior on the angles 2·arcsin√θᵢc.

    The likelihood is taken as normal on that scale, as in Brier, Zacks and Marlow (1984). The
    prior is reported there, and the units as probabilities.

    Parameters
    ----------
    successes, trials
        N × K counts, in any form that `MultiNormal` takes. A cell without trials is
        predicted from the unit's other categories.
    proportion
        In place of the successes: their share of the trials, perhaps rounded.
    per
        Proportions are per so many trials, such as 100, as given and as reported.
    mean
        A formula for the angles, or known proportions.
    data, unit, category, by, prior
        As for `MultiNormal`.
    """

    arguments = ("successes", "trials")
    transforms = PROPORTIONS
    forms = (*Vectors.forms, "exact")

    def __init__(
        self,
        successes: Any = None,
        trials: Any = None,
        *,
        proportion: Any = None,
        per: float | None = None,
        data: Any = None,
        unit: Any = None,
        category: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | None = None,
    ) -> None:
        self._category = category
        self.per = read_per(per)
        self._read(
            data, unit, by, mean, prior, successes=successes, proportion=proportion, trials=trials
        )

    def _check(self, rows: Rows) -> None:
        self.count, self.size, self.observed, self.se = read_proportions(rows)
        self.informative = self.size > 0

    @property
    def is_whole(self) -> bool:
        return not fractional(self).any()

    def cautions(self) -> tuple[str, ...]:
        return (*super().cautions(), *fraction_notes(self))

    def _angles(self, count: Array) -> Array:
        return np.where(self.informative, _TRANSFORM.forward(count, self.size), np.nan)

    @cached_property
    def working(self) -> MultiNormal:
        variance = 1 / np.where(self.informative, self.size, np.nan)
        rows = replace(self.rows, columns={"y": self._angles(self.count), "var": variance})
        return MultiNormal.from_rows(rows, self.design)

    def presented(self, posterior: MixturePosterior, settings: Settings) -> Posterior:
        if not settings.adjusted:
            return AnglePosterior(self, posterior, level=settings.level)
        belief, plain = posterior.belief, replace(posterior, belief=posterior.plug_in()[0][2])
        for _ in range(2):
            belief = self.matched(belief).adjusted_belief(belief.average())
        return AnglePosterior(self, plain, belief, settings.level)

    def matched(self, belief: Priors) -> MultiNormal:
        return matched(self.working, self.count, self.size, belief.average())

    def approximation_notes(self) -> tuple[str, ...]:
        few = self.informative & (self.size < FEW_TRIALS)
        if not few.any():
            return ()
        return (
            f"With under {FEW_TRIALS} trials in {counted(int(few.sum()), 'cell')}, the normal "
            "approximation is poor. Sampling with the form exact avoids it, and compare shows the "
            "difference.",
        )

    def link(self, mean: Array) -> Array:
        return 2 * np.arcsin(np.sqrt(mean))

    def population(self, priors: Priors) -> Law:
        return AngleLaw.of(self.working.population(priors))

    def log_likelihood(self, priors: Priors) -> Array:
        return self.working.log_likelihood(priors)

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Law, Array]:
        angle, shrinkage = self.working.conditional(priors, units)
        return AngleLaw.of(angle), shrinkage

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return probability(self.working.draw(priors, rng, units))

    def draw_population(self, priors: Priors, rng: np.random.Generator) -> Array:
        return probability(self.working.draw_population(priors, rng))

    def standardize(self, data: Array, prior: Priors) -> Array:
        return self.working.standardize(self._angles(np.where(self.informative, data, 0)), prior)

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return simulated_chances(self, prior, weights, bounds, rng)


@dataclass(frozen=True)
class _About(Wrapped):
    """One posterior's errors about another's estimates. Its own become the column `center`."""

    estimates: Posterior

    def summary(self, level: float) -> dict[str, Array]:
        own = self.inner.summary(level)
        other = own if self.estimates is self.inner else self.estimates.summary(level)
        return other | {k: own[k] for k in ("sd", "lower", "upper")} | {"center": own["estimate"]}


@dataclass(frozen=True)
class AnglePosterior(Posterior):
    """The estimate is sin²(η̂/2), as in the paper, and `sd` the root mean square error about it."""

    model: MultiBinomial
    inner: Posterior
    belief: Priors | None = None
    """If given, errors and draws come from the binomial likelihood under these priors."""
    level: float | None = None
    """If given, limits at this level hold the estimate, on the scale of the angles."""

    @cached_property
    def _exact(self) -> Posterior:
        if self.belief is None:
            return self.inner
        return MixturePosterior(self.model.matched(self.belief), self.belief, self.belief.average())

    @cached_property
    def _errors(self) -> Posterior:
        if self.level is None:
            return _About(self._exact, self.inner)
        return Reconciled(_About(self._exact, self.inner), self.model.working, self.level)

    def summary(self, level: float) -> dict[str, Array]:
        found = self._errors.summary(level)
        mean, var = _moments(found.pop("center"), found["sd"])
        found |= {name: probability(found[name]) for name in ("estimate", "lower", "upper")}
        return found | {"sd": np.sqrt(var + (mean - found["estimate"]) ** 2)}

    def plug_in(self) -> list[tuple[Positions, Model, Priors]]:
        ((at, _, prior),) = self.inner.plug_in()
        return [(at, self.model, prior)]

    def priors(self) -> Priors:
        return self._errors.priors()

    def center(self) -> Array:
        return probability(self.inner.center())

    def cdf(self, values: Array) -> Array:
        return _cdf(self._errors, values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return probability(self._errors.draw(count, rng, units))

    def for_rows(self, rows: Rows) -> Posterior:
        model = self.model.with_rows(rows, self.model.design.for_rows(rows))
        angles = replace(rows, columns={**rows.columns, **model.working.rows.columns})
        return replace(self, model=model, inner=self.inner.for_rows(angles))
