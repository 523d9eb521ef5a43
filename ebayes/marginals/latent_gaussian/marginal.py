"""The model with grouping terms, as a marginal: its posterior and its draws under given priors."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.core.distributions import Distribution
from ebayes.core.hyperprior import Hyperprior, read_hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.shared_errors import own_variance, shared_errors
from ebayes.marginals.latent_gaussian.approximation import Approximation, GroupEffects
from ebayes.marginals.latent_gaussian.checks import check_levels
from ebayes.marginals.latent_gaussian.drawn_effects import draw_effects, predictors
from ebayes.marginals.latent_gaussian.held_out import HeldOutGroups
from ebayes.marginals.latent_gaussian.laplace import CoefPrior, Mode
from ebayes.marginals.latent_gaussian.noise import fitted_likelihood, observed
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.marginals.latent_gaussian.row_models import row_model
from ebayes.marginals.latent_gaussian.rows import (
    RowModel,
)
from ebayes.marginals.latent_gaussian.search import climb
from ebayes.marginals.latent_gaussian.system import System, Units
from ebayes.numerics.arrays import (
    ALL,
    Array,
    Mask,
    Positions,
    Selection,
)
from ebayes.priors.levels import LevelPriors
from ebayes.terms.placed import Placed


class LatentGaussian(Marginal[LevelPriors]):
    """Only the rows that are `used` bear on the effects; by default, all that have data.

    For counts, one of `nodes` means Laplace's method throughout. With None, quadrature serves
    wherever it can.
    """

    replicates_given_others = True
    units: Units | None = None
    without_effects: tuple[Array, float] | None = None
    """What the rows give under that name, if a fit has found it already."""

    def __init__(self, model: Model, used: Mask | None = None, nodes: int | None = None) -> None:
        self.nodes, self.group_nodes = nodes, nodes or default_nodes(model)
        self.model, self.rows = model, row_model(model, model.informative if used is None else used)
        self.records, self.known = self.rows.has_noise, dict[bytes, Approximation]()
        if model.likelihood.is_normal:
            model.rows.refuse(
                model.informative & (model.se == 0),
                lambda _: "an error of zero has no density in a model with grouping terms",
                "Give the measurement's rounding error.",
            )

    @cached_property
    def system(self) -> System:
        model, rows = self.model, self.rows
        has_scale = rows.linear or self.records or model.likelihood.response.is_bounded
        has_scale &= self.units is None
        scale = 1.0
        if has_scale and rows.used.any():
            scale = (self.without_effects or rows.without_effects(model))[1]
        shared = shared_errors(model.rows)
        return System(model.design, rows, scale, self.nodes == 1, shared, self.units)

    def state(self) -> dict[str, Any]:
        """What a saved fit keeps of it."""
        return {"basis": self.model.design.to_coef, "nodes": self.nodes}

    def on(self, model: Model, used: Mask | None = None) -> "LatentGaussian":
        return LatentGaussian(model, used, self.nodes)

    def under(self, prior: LevelPriors, known_mode: Mode | None = None) -> Approximation:
        """For one prior, whose mode may be known already. The last few are kept."""
        parts = (
            prior.coef,
            prior.cov,
            prior.phi,
            prior.rho,
            prior.psi,
            prior.errors,
            np.array(prior.coef_cov is None),
        )
        key = b"".join(part.tobytes() for part in parts if part is not None)
        if key not in self.known:
            recent = dict(list(self.known.items())[-2:])
            self.known = recent | {key: self.approximation(prior, known_mode)}
        return self.known.get(key) or self.under(prior)

    def approximation(self, prior: LevelPriors, known_mode: Mode | None) -> Approximation:
        return Approximation(self.system, prior, known_mode or mode_under(self, prior))

    def resolved(self, prior: LevelPriors) -> Array:
        """For each variance of plain groups, Σs and Σs² of the shares s of its effects' variance
        that the data resolve. A last column has the number of rows with data."""
        system, fitted, sums = self.system, self.under(prior), []
        for term, level in enumerate(level for level in system.levels if level.is_plain):
            groups, width = np.flatnonzero(level.sizes), len(level.names)
            cells = (groups[:, None] * width + np.arange(width)).ravel()
            learnt = GroupEffects(fitted, term, cells).learnt().reshape(-1, width)
            sums.append([learnt.sum(axis=0), (learnt**2).sum(axis=0)])
        return np.hstack([*sums, np.full((2, 1), self.rows.used.sum(), float)])

    def population(self, priors: LevelPriors) -> Distribution:
        design, model = self.model.design, self.model
        values = np.hstack([np.empty((len(model), 0)), *map(_as_spread, design.levels)])
        eta = design.predictor(priors.coef) + np.zeros(len(model))
        variance = np.einsum("ia,jab,ib->ji", values, priors.cov, values, optimize=True)
        rows = _blank_rows(model)
        each = zip(priors.psis, eta, variance, priors.phi, strict=True)
        updates = [rows.under(psi).update(*given) for psi, *given in each]
        center, within, pull, _ = np.array(updates).swapaxes(0, 1)
        return rows.distribution(center, within + pull**2 * variance)

    def conditional(
        self, priors: LevelPriors, units: Selection = ALL
    ) -> tuple[Distribution, Array]:
        moments = [
            (posterior.update[0].center, posterior.row_variance, posterior.shrinkage())
            for posterior in _each(self, priors)
        ]
        center, variance, shrinkage = np.array(moments)[..., units].swapaxes(0, 1)
        return self.rows.distribution(center, variance), shrinkage

    def log_marginal(self, priors: LevelPriors) -> Array:
        return np.array(
            [posterior.mode.unrestricted() for posterior in _each(self, priors.definite())]
        )

    def log_likelihood(self, priors: LevelPriors) -> Array:
        """Given the effects where the priors have draws of them, and otherwise the other rows."""
        if priors.effects is None:
            each = _each(self, priors.definite())
            densities = [one.rows.predictive(*one.left_out, one.mode.phi) for one in each]
        else:
            drawn = zip(
                priors.psis, np.add(*_drawn_predictors(self, priors)), priors.phi, strict=True
            )
            densities = [self.rows.under(psi).at(eta, phi).value for psi, eta, phi in drawn]
        return np.array(densities)[:, self.model.informative]

    def replicate(self, priors: LevelPriors, rng: np.random.Generator) -> Array:
        if priors.effects is None:
            each = _each(self, priors.take(slice(1)) if _are_copies(priors) else priors)
            center, variance = np.swapaxes([fitted.left_out for fitted in each], 0, 1)
            eta = rng.normal(center, variance**0.5, (len(priors), len(self.model)))
        else:
            eta = np.add(*_drawn_predictors(self, priors))
        truth = self.rows.under(priors.psis).before(eta, priors.phi[:, None], rng)
        return observed(self.model, self.rows, priors, rng, truth, eta)

    def observe(self, truth: Array, priors: LevelPriors, rng: np.random.Generator) -> Array:
        return observed(self.model, self.rows, priors, rng, truth)

    def held_out(
        self, priors: LevelPriors, codes: Positions, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The effects are integrated out, even if the priors have draws of them."""
        groups = None if codes.max() + 1 == len(codes) else HeldOutGroups(self.system, codes)
        replicates = np.empty((len(priors), len(codes)))
        densities, near = np.empty((len(priors), codes.max() + 1)), None
        for j in range(len(priors)):
            prior = priors.take(slice(j, j + 1)).definite()
            fitted = self.under(prior, mode_under(self, prior, near))
            replicates[j], near = self.replicate(prior, rng)[0], fitted.mean
            if groups is None:
                densities[j, codes] = fitted.rows.predictive(*fitted.left_out, fitted.mode.phi)
            else:
                densities[j] = groups.log_densities(fitted.mode)
        return replicates, densities

    def draw(self, priors: LevelPriors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        if priors.effects is not None:
            eta, shared = _drawn_predictors(self, priors)
            dist = self.rows.under(priors.psis).given(eta + shared, priors.phi[:, None])[0]
            return ((dist.draw(rng) if priors.spread.any() else dist.mean) - shared)[:, units]
        if _are_copies(priors):
            return self.under(priors.take(slice(1))).draw(len(priors), rng, units)
        return np.vstack([posterior.draw(1, rng, units) for posterior in _each(self, priors)])

    def draw_population(self, priors: LevelPriors, rng: np.random.Generator) -> Array:
        return draw_rows(self, priors, draw_effects(self.model.design, priors, rng), rng)

    def standardize(self, data: Array, prior: LevelPriors) -> Array:
        """With grouping terms, each row is taken given the others, as `replicate` draws it."""
        if not self.model.design.levels and self.model.prior.has_spread:
            return super().standardize(data, prior)
        model, posterior = self.model, self.under(prior)
        (eta, variance), blank = posterior.left_out, _blank_rows(model).under(prior.psis[0])
        update = blank.update(eta, variance, posterior.mode.phi)
        truth = blank.distribution(update.center, update.own + update.pull**2 * variance)
        noise = fitted_likelihood(model, self.rows, prior).noise_sd(truth.mean) ** 2
        noise = own_variance(model.rows, noise)
        raw = data if model.size is None else data / np.where(model.informative, model.size, np.nan)
        sd = np.sqrt(truth.var + noise)
        return np.asarray((raw - truth.mean) / np.where(sd > 0, sd, np.inf))

    def rescaled(self, prior: LevelPriors, variance: Array) -> LevelPriors:
        widest = 100 * self.rows.stride**2  # on the link scale, that is no prior
        variances = np.minimum(variance, widest)[:, None, None]
        return LevelPriors.of(np.empty((len(variance), 0)), variances, False)

    @cached_property
    def peak(self) -> Trial:
        """The adjusted one, roughly, by which the twin is scaled."""
        start = starting(self.system, self.rows.without_effects(self.model)[0])
        return climb(Objective(self.system, True, adjusted=True), *start, 1e-4).trial

    def hyperprior(self, choice: Any) -> Hyperprior:
        """Each sd has a half-Cauchy prior, whose scale is that sd at the adjusted peak."""
        model, system = self.model, self.system
        check_levels(model)
        center, scale = self.rows.without_effects(model)
        peak = self.peak
        sd = np.sqrt(np.diag(system.whiten @ peak.variances @ system.whiten.T))[peak.free]
        fewest = min([len(model), *(len(level.labels) for level in system.levels)])
        coef_sd = 10 * scale**0.5 if self.rows.linear else 3.0
        if self.rows.stride != 1:
            coef_sd = 10 * self.rows.stride
        df = 1.0 if fewest > 4 else 3.0
        hyperprior = read_hyperprior(choice, model.design.to_coef, center, coef_sd, sd, df)
        if hyperprior.sd_flat and fewest < model.design.size + 3:
            raise model.rows.error(
                "A flat hyperprior needs three more groups in each term than the mean has "
                "coefficients. Otherwise the posterior may be improper. Use the default hyperprior."
            )
        return hyperprior


def mode_under(
    marginal: LatentGaussian,
    prior: LevelPriors,
    near: Array | None = None,
    coef_prior: CoefPrior | None = None,
) -> Mode:
    """`near` is a column of whitened effects and coefficients, from which to search."""
    system, variances, is_free = marginal.system, prior.variances[0], prior.coef_cov is not None
    vectors, roots = system.axes(system.unwhiten @ variances @ system.unwhiten.T)
    start, phi = np.r_[np.zeros(system.count), prior.coef[0]], float(prior.phi[0])
    # Clipping would break a field's constraints, or take a row off the support of its link.
    if near is not None and not (
        system.markov.fields or marginal.model.likelihood.response.is_bounded
    ):
        standard = system.times(np.linalg.pinv(vectors * roots).astype(float), near)[:, 0]
        start[: system.count] = standard[: system.count].clip(-5, 5)
        if is_free:
            start[system.count :] = standard[system.count :]
    kind = is_free, is_free, marginal.group_nodes
    return Mode(
        system, vectors * roots, phi, start, *kind, prior.rhos[0], coef_prior, prior.psis[0]
    )


def starting(system: System, coef: Array) -> tuple[Array, Array]:
    """Variances that share out the data's own, and a latent vector."""
    share = 1 / max(len(system.blocks), 1) if system.rows.linear else 0.3
    return np.eye(system.width + 1) * share, np.concatenate([np.zeros(system.count), coef])


def default_nodes(model: Model) -> int:
    """Quadrature serves counts with one grouping that has one or two terms."""
    levels = model.design.levels
    if model.likelihood.is_normal or len(levels) != 1 or not levels[0].is_plain:
        return 1
    return {1: 25, 2: 9}.get(len(levels[0].names), 1)


def _blank_rows(model: Model) -> RowModel:
    """The rows before their data."""
    blank = model.with_data(np.full(len(model), np.nan))
    return row_model(blank, blank.informative)


def _as_spread(level: Placed) -> Array:
    """Its rows' values, times the sd of their standardised effects."""
    if level.is_plain:
        return level.values
    return np.asarray(level.values * np.sqrt(level.term.field.variances)[level.codes, None])


def _are_copies(priors: LevelPriors) -> bool:
    return all(
        (values == values[0]).all() for values in vars(priors).values() if values is not None
    )


def _each(marginal: LatentGaussian, priors: LevelPriors) -> Iterator[Approximation]:
    return (marginal.under(priors.take(slice(j, j + 1))) for j in range(len(priors)))


def _drawn_predictors(marginal: LatentGaussian, priors: LevelPriors) -> tuple[Array, Array]:
    """From draws of the effects: each row's η, and its shared error."""
    assert priors.effects is not None
    eta = predictors(marginal.model.design, priors.coef, priors.effects)
    if (shared := shared_errors(marginal.model.rows)) is None:
        return eta, np.zeros(())
    values = priors.effects[:, marginal.system.shared][:, shared.effects]
    return eta, np.einsum("jim,im->ji", values, shared.weights)


def draw_rows(
    marginal: LatentGaussian, priors: LevelPriors, effects: Array, rng: np.random.Generator
) -> Array:
    """True values before the data, given draws of the effects."""
    eta = predictors(marginal.model.design, priors.coef, effects)
    return marginal.rows.under(priors.psis).before(eta, priors.phi[:, None], rng)
