"""Kernels of the normal model when the sampling errors are independent."""

import numpy as np

from ebayes.core.arrays import ALL, Array, Mask, Selection, blocks
from ebayes.core.design import Design
from ebayes.core.laws import NormalLaw
from ebayes.core.priors import Priors
from ebayes.families.normal.likelihood import Likelihood

_TINY = 1e-300


class Independent:
    """Observations `x` with variances σ²·`variance`; an infinite variance is no information."""

    inflation = 1.0

    def __init__(self, y: Array, variance: Array, informative: Mask, df: float | None) -> None:
        self.df = df
        self.relative: Array | None = None
        """If given, unit i has the prior variance relative[i]·A."""
        self.x, self.variance = y, variance
        self.seen: Selection = ALL
        if not informative.all():
            self.seen = np.flatnonzero(informative)
            self.x, self.variance = (
                np.where(informative, y, 0),
                np.where(informative, variance, np.inf),
            )

    def likelihood(self, design: Design) -> Likelihood:
        x = self.x - design.offset if design.offset.any() else self.x
        x, variance, basis = x[self.seen], self.variance[self.seen], design.basis[self.seen]
        if self.relative is not None:
            root = np.sqrt(self.relative[self.seen])
            x, variance, basis = x / root, variance / root**2, basis / root[:, None]
        return Likelihood(x, variance, basis, self.df)

    def prior_variance(self, priors: Priors, units: Selection = ALL) -> Array:
        spread = priors.spread[:, None]
        return spread if self.relative is None else spread * self.relative[units]

    def _sampling_variance(self, priors: Priors, units: Selection) -> Array:
        variance = self.variance[units]
        return variance if priors.scale is None else priors.scale[:, None] * variance

    def log_likelihood(
        self, design: Design, priors: Priors, units: Selection | None = None
    ) -> Array:
        units = self.seen if units is None else units
        total = self.prior_variance(priors, units) + self._sampling_variance(priors, units)
        if priors.scale is None and (priors.spread == priors.spread[0]).all():
            total = total[:1]  # a grid's components share one logarithm
        total = np.maximum(total, _TINY)
        value = np.square(self.x[units] - design.predictor(priors.coef, units))
        with np.errstate(over="ignore"):
            value *= -0.5 / total
        value -= np.log(2 * np.pi * total) / 2
        return np.asarray(value)

    def log_marginal(self, design: Design, priors: Priors) -> Array:
        seen = np.arange(len(self.x))[self.seen]
        parts = blocks(len(seen), len(priors))
        chosen = (part if self.seen is ALL else seen[part] for part in parts)
        sums = [self.log_likelihood(design, priors, at).sum(axis=1) for at in chosen]
        return np.asarray(np.sum(sums, axis=0))

    def conditional(
        self, design: Design, priors: Priors, units: Selection = ALL
    ) -> tuple[NormalLaw, Array]:
        """θ ~ N(x − B(x − μ), AB), with B = D/(D + A)."""
        prior = self.prior_variance(priors, units)
        # Written so that D = 0, D = ∞ and A = 0 all come out right.
        with np.errstate(divide="ignore", over="ignore"):
            shrinkage = np.maximum(prior, _TINY) / self._sampling_variance(priors, units)
        shrinkage += 1
        np.reciprocal(shrinkage, out=shrinkage)
        mean = 1 - shrinkage
        mean *= self.x[units]
        mean += design.predictor(priors.coef, units) * shrinkage
        if priors.coef_cov is not None:
            prior = prior + shrinkage * design.leverage(priors.coef_cov, units)
        return NormalLaw(mean, prior * shrinkage), shrinkage

    def draw(
        self, design: Design, priors: Priors, rng: np.random.Generator, units: Selection
    ) -> Array:
        return self.conditional(design, priors, units)[0].draw(rng)

    def combination(self, design: Design, prior: Priors, weights: Array) -> NormalLaw:
        """The posterior of w·θ for each row w of `weights`."""
        law = self.conditional(design, prior)[0]
        return NormalLaw(weights @ law.mean[0], weights**2 @ law.var[0])

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        sd = np.sqrt(np.where(np.isfinite(self.variance), self.variance, 0))
        return sd * rng.standard_normal((count, len(sd)))

    def distance(self, residual: Array) -> float:
        """r′Σ⁻¹r over the units that have an error above zero."""
        used = self.variance > 0
        return float(np.sum(residual[used] ** 2 / self.variance[used]))

    def weigh(self, matrix: Array) -> Array:
        """Σ⁻¹ times a matrix, likewise."""
        return matrix / np.where(self.variance > 0, self.variance, np.inf)[:, None]

    def movable(self, residual: Array) -> Array:
        """The part of a residual that may be sampling error."""
        return np.where(self.variance > 0, residual.T, 0).T

    @property
    def rank(self) -> int:
        """How many observations have a sampling error that is finite and above zero."""
        return int(np.count_nonzero((self.variance > 0) & (self.variance < np.inf)))

    @property
    def total_precision(self) -> float:
        """The trace of Σ⁻¹ over those observations."""
        return float(np.sum(1 / self.variance[self.variance > 0]))
