"""The normal prior with errors that are Student's t, as a mixture of normal ones."""

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.model import Model, spreads
from ebayes.core.priors import Priors
from ebayes.likelihoods.student import StudentErrors
from ebayes.marginals.normal_normal.marginal import Given, NormalNormal, normal_normal
from ebayes.marginals.scalar import UnitDensities
from ebayes.numerics.arrays import ALL, Array, Selection, blocks


def weighed(
    errors: StudentErrors, residual: Array, spread: Array, units: Selection
) -> tuple[Array, Array, Array]:
    """The log marginal density; and each node's posterior share and precision, 1/(A + D)."""
    share, variance = (part[:, units] for part in errors.mixture)
    if residual.ndim > 1:
        share, variance = share[:, None], variance[:, None]
    precision = 1 / (spread + variance)
    half = residual**2 / 2
    # Measured from the widest node, so that a wild unit does not underflow.
    mass = np.exp((precision[0] - precision) * half) * (np.sqrt(precision) * share)
    total = mass.sum(axis=0)
    mass /= total
    return np.log(total) - precision[0] * half - np.log(2 * np.pi) / 2, mass, precision


def slopes(errors: StudentErrors, residual: Array, spread: Array) -> Array:
    """The log density of each unit that has data, and its slopes in the mean and in A."""
    derivatives, seen = np.empty((3, len(residual))), np.arange(len(errors.x))[errors.seen]
    for at in blocks(len(residual), 13, 1 << 15):
        units = at if errors.seen is ALL else seen[at]
        value, mass, precision = weighed(errors, residual[at], spread[at], units)
        mass *= precision
        first, second = mass.sum(axis=0), np.einsum("kn,kn->n", mass, precision)
        derivatives[:, at] = value, residual[at] * first, (residual[at] ** 2 * second - first) / 2
    return derivatives


class NormalStudent(NormalNormal):
    """A unit's posterior is given as the normal with its exact mean and variance.

    Whatever is inherited takes the errors as the normal ones with the same 95% intervals.
    """

    errors: StudentErrors

    def unit_densities(self) -> UnitDensities:
        _, y, variance, _ = super().unit_densities()
        return UnitDensities(lambda eta, spread: slopes(self.errors, y - eta, spread), y, variance)

    def on(self, model: Model) -> NormalNormal:
        return of_errors(model, self.given)

    def log_likelihood(self, priors: Priors, units: Selection | None = None) -> Array:
        units = self.errors.seen if units is None else units
        return weighed(self.errors, *_given(self, priors, units), units)[0]

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Distribution, Array]:
        (residual, spread), seen = _given(self, priors, units), self.model.informative[units]
        _, mass, precision = weighed(self.errors, residual, spread, units)
        typical = (mass * precision).sum(axis=0)
        scatter = (mass * (precision - typical) ** 2).sum(axis=0)
        kept = (mass * precision * self.errors.mixture[1][:, None, units]).sum(axis=0)
        shrinkage = np.where(seen, kept, 1)
        # Measured from the prior mean, so that a spike stays exactly there.
        mean = self.model.design.predictor(priors.coef, units) + seen * spread * typical * residual
        # This is the posterior mean's slope in the prior mean, and the variance over A.
        pull = shrinkage + seen * residual**2 * spread * scatter
        if priors.coef_cov is not None:
            spread = spread + pull * self.model.design.leverage(priors.coef_cov, units)
        return Gaussian(mean, spread * pull), shrinkage

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """Exact, by way of each unit's own variance."""
        (residual, spread), seen = _given(self, priors, units), self.model.informative[units]
        mass = weighed(self.errors, residual, spread, units)[1]
        node = (np.cumsum(mass[:-1], axis=0) < rng.random(residual.shape)).sum(axis=0)
        noise = np.take_along_axis(self.errors.mixture[1][:, units], node, 0)
        shrinkage = np.where(seen, noise / (spread + noise), 1)
        mean = self.model.design.predictor(priors.coef, units) + (1 - shrinkage) * residual
        return Gaussian(mean, spread * shrinkage).draw(rng)

    def draw_averaged(
        self, priors: Priors, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        return self.conditional(priors.sample(count, rng), units)[0].draw(rng)


def _given(marginal: NormalStudent, priors: Priors, units: Selection) -> tuple[Array, Array]:
    model = marginal.model
    residual = marginal.errors.x[units] - model.design.predictor(priors.coef, units)
    return np.broadcast_to(residual, (len(priors), residual.shape[-1])), spreads(
        model, priors, units
    )


def of_errors(model: Model, given: Given | None = None) -> NormalNormal:
    """The marginal of the normal prior, for whatever errors the model has."""
    plain = normal_normal(model, None, given)
    return NormalStudent(model, None, given) if isinstance(plain.errors, StudentErrors) else plain
