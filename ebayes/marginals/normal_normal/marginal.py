"""y ~ N(θ, D), θ ~ N(μ, A), and so y ~ N(μ, A + D)."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.hyperprior import Hyperprior, default_df, read_hyperprior
from ebayes.core.model import Model, spreads
from ebayes.core.priors import Priors
from ebayes.data.rows import Rows
from ebayes.likelihoods.errors import CorrelatedErrors
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.likelihoods.ties import no_peak
from ebayes.marginals.normal_normal.profile import NormalProfile, log_density_of_scale
from ebayes.marginals.scalar import ScalarMarginal, UnitDensities
from ebayes.numerics.arrays import ALL, Array, Selection, blocks
from ebayes.numerics.densities import log_normal
from ebayes.priors.conjugate import NormalPrior
from ebayes.terms.design import Design

_TINY = 1e-300
Given: TypeAlias = Callable[[Rows, Array], Array]


class NormalNormal(ScalarMarginal):
    """With `relative`, unit i has the prior variance relative[i]·A. For `given`, see `Scale`."""

    exact_probabilities = True

    def __init__(
        self, model: Model, relative: Array | None = None, given: Given | None = None
    ) -> None:
        assert isinstance(model.likelihood, NormalLikelihood)
        self.model, self.relative, self.given = model, relative, given
        self.errors = model.likelihood.errors

    def on(self, model: Model) -> "NormalNormal":
        same = model.rows.labels is self.model.rows.labels
        return normal_normal(model, self.relative if same else None, self.given)

    @cached_property
    def profile(self) -> NormalProfile:
        return with_a_peak(unchecked_profile(self), self.model)

    def unit_densities(self) -> UnitDensities:
        used = self.model.informative
        y, variance = self.errors.x[used], self.errors.variance[used]

        def slopes(eta: Array, spread: Array) -> Array:
            score = (y - eta) / (total := spread + variance)
            value = log_normal(score**2 * total, np.log(total))
            return np.array([value, score, (score**2 - 1 / total) / 2])

        return UnitDensities(slopes, y, variance)

    def _variances(self, priors: Priors, units: Selection) -> tuple[Array, Array]:
        """A and D."""
        prior, noise = spreads(self.model, priors, units), self.errors.variance[units]
        return (
            prior if self.relative is None else prior * self.relative[units],
            noise if priors.scale is None else priors.scale[:, None] * noise,
        )

    def population(self, priors: Priors) -> Distribution:
        shape = len(priors), len(self.model)
        moments = self.model.design.predictor(priors.coef), self._variances(priors, ALL)[0]
        return Gaussian(*(np.broadcast_to(values, shape) for values in moments))

    def log_likelihood(self, priors: Priors, units: Selection | None = None) -> Array:
        units = self.errors.seen if units is None else units
        prior, noise = self._variances(priors, units)
        if (
            priors.scale is None
            and prior.shape[1] == 1
            and (priors.spread == priors.spread[0]).all()
        ):
            prior = prior[:1]  # a grid's components share one logarithm
        total = np.maximum(prior + noise, _TINY)
        residuals = self.errors.x[units] - self.model.design.predictor(priors.coef, units)
        residuals *= residuals
        with np.errstate(over="ignore"):
            residuals *= -0.5 / total
        residuals += log_normal(0, np.log(total))
        return np.asarray(residuals)

    def log_marginal(self, priors: Priors) -> Array:
        seen = np.arange(len(self.model))[self.errors.seen]
        parts = blocks(len(seen), len(priors))
        chosen = (part if self.errors.seen is ALL else seen[part] for part in parts)
        total = np.sum([self.log_likelihood(priors, at).sum(axis=1) for at in chosen], axis=0)
        scale = np.ones(len(priors)) if priors.scale is None else priors.scale
        return np.asarray(total + log_density_of_scale(scale, self.errors.df))

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Distribution, Array]:
        """θ ~ N(x − B(x − μ), AB), with B = D/(D + A)."""
        (prior, noise), design = self._variances(priors, units), self.model.design
        # Written so that D = 0, D = ∞ and A = 0 all come out right.
        with np.errstate(divide="ignore", over="ignore"):
            shrinkage = np.maximum(prior, _TINY) / noise
        shrinkage += 1
        np.reciprocal(shrinkage, out=shrinkage)
        mean = 1 - shrinkage
        mean *= self.errors.x[units]
        mean += design.predictor(priors.coef, units) * shrinkage
        if priors.coef_cov is not None:
            prior = prior + shrinkage * design.leverage(priors.coef_cov, units)
        return Gaussian(mean, prior * shrinkage), shrinkage

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A linear function of normal values is normal, so this is exact."""
        dist = self.conditional(prior)[0]
        below = Gaussian(-weights @ dist.mean[0], weights**2 @ dist.var[0])
        return below.cdf(-bounds), np.zeros(len(bounds))

    def rescaled(self, prior: Priors, variance: Array) -> Priors:
        return super().rescaled(prior, np.minimum(variance, 1e40 * self.profile.data_variance))

    def peak(self) -> Priors:
        spread = self.profile.peak(restricted=False)
        return Priors.single(self.profile.coef_at(spread), spread)

    def hyperprior(self, choice: Any) -> Hyperprior:
        model = self.model
        model.need_units("Full Bayes", 1)
        profile, spare = self.profile, model.spare_units()
        size, scale = profile.data_variance, profile.plausible_sd()
        place = profile.coef_at(size), 10 * size**0.5, scale, default_df(spare), profile.floor
        hyperprior = read_hyperprior(choice, model.design.to_coef, *place)
        if not hyperprior.sd_flat or spare >= 4:
            return hyperprior
        # The posterior is proper from two spare units on, but the variance's mean needs four.
        model.need_units("A flat hyperprior", 2, ", or use the default hyperprior")
        note = (
            "With a flat hyperprior and so few units, the variance has no posterior mean. "
            "Read its interval instead, or use the default hyperprior."
        )
        return replace(hyperprior, notes=(note,))


class CorrelatedNormal(NormalNormal):
    """A rotation leaves the prior's covariance A·I alone, so each step rotates there and back."""

    def __init__(self, model: Model, errors: CorrelatedErrors) -> None:
        super().__init__(model)
        self.axes, design = errors.axes, model.design
        offset = np.broadcast_to(design.offset, len(model)) @ self.axes
        design = replace(design, offset=offset, basis=self.axes.T @ design.basis, constant=False)
        self.rotated = NormalNormal(model.with_design(design))
        self.rotated.errors = errors.rotated

    @cached_property
    def profile(self) -> NormalProfile:
        return self.rotated.profile

    def log_marginal(self, priors: Priors) -> Array:
        return self.rotated.log_marginal(priors)

    def log_likelihood(self, priors: Priors, units: Selection | None = None) -> Array:
        errors, scale = self.rotated.errors, 1 if priors.scale is None else priors.scale[:, None]
        weight = 1 / (priors.spread[:, None] + scale * errors.variance)
        residual = errors.x - self.rotated.model.design.predictor(priors.coef)
        axes = self.axes[errors.seen if units is None else units]
        precision, score = weight @ (axes**2).T, (weight * residual) @ axes.T
        return np.asarray(log_normal(score**2 / precision, -np.log(precision)))

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Distribution, Array]:
        (dist, shrinkage), axes = self.rotated.conditional(priors.definite()), self.axes[units]
        var = dist.var @ (axes**2).T
        if priors.coef_cov is not None:
            pull = axes @ (shrinkage[:, :, None] * self.rotated.model.design.basis)
            var += np.einsum("jip,jip->ji", pull @ priors.coef_cov, pull)
        return Gaussian(dist.mean @ axes.T, var), shrinkage @ (axes**2).T

    def standardize(self, data: Array, prior: Priors) -> Array:
        from scipy.linalg import qr, solve_triangular

        used, scale = self.model.informative, 1 if prior.scale is None else prior.scale[0]
        axes, standardized = self.axes[np.ix_(used, used)], np.full(data.shape, np.nan)
        total = np.maximum(prior.spread[0] + scale * self.rotated.errors.variance[used], _TINY)
        # The root of a covariance that may be singular, without forming that covariance.
        root = qr((axes * total**0.5).T, mode="r")[0].T
        residual = (data - self.population(prior).mean[0])[:, used]
        standardized[:, used] = solve_triangular(
            root * np.sign(np.diag(root)), residual.T, lower=True
        ).T
        return standardized

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.rotated.draw(priors, rng) @ self.axes[units].T

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return self.rotated.probability_above(prior, weights @ self.axes, bounds, rng)


def normal_normal(
    model: Model, relative: Array | None = None, given: Given | None = None
) -> NormalNormal:
    plain = NormalNormal(model, relative, given)
    errors = plain.errors
    return CorrelatedNormal(model, errors) if isinstance(errors, CorrelatedErrors) else plain


def of_estimates(rows: Rows, design: Design, given: Given | None = None) -> NormalNormal:
    """For data that have been turned into the columns `y`, and `se` or `var`."""
    return NormalNormal(Model(NormalLikelihood(rows, {}), NormalPrior(), design), given=given)


def unchecked_profile(marginal: NormalNormal) -> NormalProfile:
    x, variance, basis = informative_data(marginal)
    if marginal.relative is None:
        return NormalProfile(x, variance, basis, marginal.errors.df, marginal.errors.extremes)
    root = np.sqrt(marginal.relative[marginal.errors.seen])
    return NormalProfile(x / root, variance / root**2, basis / root[:, None], marginal.errors.df)


def informative_data(marginal: NormalNormal) -> tuple[Array, Array, Array]:
    """The observations less any known mean, their variances, and their rows of the basis."""
    errors, design = marginal.errors, marginal.model.design
    x = errors.x - design.offset if design.offset.any() else errors.x
    return x[errors.seen], errors.variance[errors.seen], design.basis[errors.seen]


def with_a_peak(profile: NormalProfile, model: Model) -> NormalProfile:
    """Refuses data whose likelihood has no peak but the one that tied zero errors make."""
    if np.isinf(profile.floor):
        exact = np.count_nonzero(model.se == 0)
        if 1 < exact < profile.k or profile.k > len(model):
            raise no_peak(model.rows, model.se)
        profile.floor = 0.0  # one exact value, or no others; or errors that may be so small
    return profile
