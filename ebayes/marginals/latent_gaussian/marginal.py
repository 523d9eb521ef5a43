"""The model with grouping terms, as a marginal: its posterior and its draws under given priors."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.core.distributions import Distribution
from ebayes.core.hyperprior import Hyperprior, read_hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.data.design import Design
from ebayes.data.grouping import Grouping
from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.marginals.latent_gaussian.checks import check_levels, plain_fit
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.rows import (
    EstimateRows,
    RecordRows,
    RowModel,
    row_model,
)
from ebayes.marginals.latent_gaussian.search import Objective, Trial, climb
from ebayes.marginals.latent_gaussian.system import System
from ebayes.marginals.link_normal import integrated
from ebayes.numerics.arrays import (
    ALL,
    Array,
    Mask,
    Selection,
    matrix_root,
)
from ebayes.numerics.densities import NUMPY, log_normal
from ebayes.priors.levels import LevelPriors


class LatentGaussian(Marginal[LevelPriors]):
    """Only the rows that are `used` bear on the effects; by default, all that have data."""

    def __init__(self, model: Model, used: Mask | None = None) -> None:
        self.model, self.rows = model, row_model(model, model.informative if used is None else used)
        self.records, self.known = isinstance(self.rows, RecordRows), dict[bytes, Approximation]()
        model.rows.refuse(
            model.informative & (model.se == 0),
            lambda _: "an error of zero has no density in a model with grouping terms",
            "Give the measurement's rounding error.",
        )

    @cached_property
    def system(self) -> System:
        scale = (
            plain_fit(self.model, self.rows)[1] if self.rows.linear and self.rows.used.any() else 1
        )
        return System(self.model.design, self.rows, scale)

    def under(self, prior: LevelPriors, found: Mode | None = None) -> Approximation:
        """For one prior, whose mode may have been `found` already. The last few are kept."""
        parts = (
            prior.coef,
            prior.variances,
            prior.rho,
            prior.errors,
            np.array(prior.coef_cov is None),
        )
        key, system = b"".join(own.tobytes() for own in parts if own is not None), self.system
        if key not in self.known:
            if found is None:
                vectors, roots = system.axes(
                    system.unwhiten @ prior.variances[0] @ system.unwhiten.T
                )
                start, free = (
                    np.r_[np.zeros(system.count), prior.coef[0]],
                    prior.coef_cov is not None,
                )
                phi, nodes = float(prior.variances[0, -1, -1]), default_nodes(system)
                found = Mode(system, vectors * roots, phi, start, free, free, nodes, prior.rhos[0])
            recent = dict(list(self.known.items())[-2:])
            self.known = recent | {key: Approximation(system, prior, found)}
        return self.known.get(key) or self.under(prior)

    def population(self, priors: LevelPriors) -> Distribution:
        design, model = self.model.design, self.model
        values = np.hstack([np.empty((len(model), 0)), *map(_as_spread, design.levels)])
        eta = design.predictor(priors.coef) + np.zeros(len(model))
        variance = np.einsum("ia,jab,ib->ji", values, priors.cov, values, optimize=True)
        blank = model.with_data(np.full(len(model), np.nan))
        rows = row_model(blank, blank.informative)
        found = list(map(rows.update, eta, variance, priors.variances[:, -1, -1]))
        center, own, pull, _ = np.array(found).swapaxes(0, 1)
        return rows.distribution(center, own + pull**2 * variance)

    def conditional(
        self, priors: LevelPriors, units: Selection = ALL
    ) -> tuple[Distribution, Array]:
        found = [
            (own.update[0].center, own.row_variance, own.shrinkage()) for own in _each(self, priors)
        ]
        center, variance, shrinkage = np.array(found)[..., units].swapaxes(0, 1)
        return self.rows.distribution(center, variance), shrinkage

    def log_marginal(self, priors: LevelPriors) -> Array:
        return np.array([own.mode.unrestricted() for own in _each(self, priors.definite())])

    def log_likelihood(self, priors: LevelPriors) -> Array:
        """Given the effects where the priors have draws of them, and otherwise the other rows."""
        if priors.effects is None:
            each = _each(self, priors.definite())
            found = [predictive(self.rows, *own.left_out, own.mode.phi) for own in each]
        else:
            eta = predictors(self.model.design, priors.coef, priors.effects)
            found = [own.value for own in map(self.rows.at, eta, priors.variances[:, -1, -1])]
        return np.array(found)[:, self.model.informative]

    def replicate(self, priors: LevelPriors, rng: np.random.Generator) -> Array:
        if priors.effects is None:
            eta = np.array(
                [rng.normal(e, v**0.5) for e, v in (a.left_out for a in _each(self, priors))]
            )
        else:
            eta = predictors(self.model.design, priors.coef, priors.effects)
        truth = self.rows.before(eta, priors.spread[:, None], rng)
        return self.model.likelihood.simulate(truth, rng, priors.scale)

    def draw(self, priors: LevelPriors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        if priors.take(slice(1)).equals(priors.take(slice(-1, None))):  # copies of one prior
            return self.under(priors.take(slice(1))).draw(len(priors), rng, units)
        return np.vstack([own.draw(1, rng, units) for own in _each(self, priors)])

    def draw_population(self, priors: LevelPriors, rng: np.random.Generator) -> Array:
        return self.draw_rows(priors, draw_effects(self.model.design, priors, rng), rng)

    def draw_rows(self, priors: LevelPriors, effects: Array, rng: np.random.Generator) -> Array:
        """True values before the data, given draws of the effects."""
        eta = predictors(self.model.design, priors.coef, effects)
        return self.rows.before(eta, priors.spread[:, None], rng)

    def standardize(self, data: Array, prior: LevelPriors) -> Array:
        if prior.scale is None:
            return super().standardize(data, prior)
        dist = self.population(prior)
        return np.asarray((data - dist.mean[0]) / np.sqrt(dist.var[0] + prior.scale[0]))

    def rescaled(self, prior: LevelPriors, variance: Array) -> LevelPriors:
        variances = np.minimum(variance, 100)[:, None, None]  # on the link scale, that is no prior
        return LevelPriors.of(np.empty((len(variance), 0)), variances, False)

    @cached_property
    def peak(self) -> Trial:
        """The adjusted one, roughly, by which the twin is scaled."""
        start = starting(self.system, plain_fit(self.model, self.rows)[0])
        return climb(Objective(self.system, True, adjusted=True), *start, 1e-4).trial

    def hyperprior(self, choice: Any) -> Hyperprior:
        """Each sd has a half-Cauchy prior, whose scale is that sd at the adjusted peak."""
        model, system = self.model, self.system
        check_levels(model)
        center, scale = plain_fit(model, self.rows)
        peak = self.peak
        sd = np.sqrt(np.diag(system.whiten @ peak.variances @ system.whiten.T))[peak.free]
        fewest = min([len(model), *(len(level.labels) for level in system.levels)])
        coef_sd, df = 10 * scale**0.5 if self.rows.linear else 3.0, 1.0 if fewest > 4 else 3.0
        found = read_hyperprior(choice, model.design.to_coef, center, coef_sd, sd, df)
        if found.sd_flat and fewest < model.design.size + 3:
            raise model.rows.error(
                "A flat hyperprior needs three more groups in each term than the mean has "
                "coefficients. Otherwise the posterior may be improper. Use the default hyperprior."
            )
        return found


def starting(system: System, coef: Array) -> tuple[Array, Array]:
    """Variances that share out the data's own, and a latent vector."""
    share = 1 / max(len(system.blocks), 1) if system.rows.linear else 0.3
    return np.eye(system.width + 1) * share, np.r_[np.zeros(system.count), coef]


def default_nodes(system: System) -> int:
    """Quadrature serves counts with one grouping that has one or two terms."""
    if system.rows.linear or len(system.levels) != 1 or system.ties.fields:
        return 1
    return {1: 25, 2: 9}.get(system.width, 1)


def _as_spread(level: Grouping) -> Array:
    """Its rows' values, times the sd of their standardised effects."""
    if level.structure is None:
        return level.values
    return np.asarray(level.values * np.sqrt(level.structure.field.variances)[level.codes, None])


def draw_effects(design: Design, priors: LevelPriors, rng: np.random.Generator) -> Array:
    """Before the data; a row for each prior, with each grouping's effects in turn."""
    found, start, rhos = [np.empty((len(priors), 0))], 0, iter(priors.rhos.T)
    for level in design.levels:
        own = slice(start, start := start + len(level.names))
        if (tied := level.structure) is None:
            standard = rng.standard_normal((len(priors), len(level.labels), len(level.names)))
        else:
            rho = next(rhos) if tied.kind == "ar1" else np.zeros(len(priors))
            standard = np.empty((len(priors), len(level.labels), 1))
            for value, count in zip(*np.unique(rho, return_counts=True), strict=True):
                standard[rho == value, :, 0] = tied.field.at(value).draw(count, rng).T
        found.append(
            (standard @ matrix_root(priors.cov[:, own, own]).swapaxes(1, 2)).reshape(
                len(priors), -1
            )
        )
    return np.hstack(found)


def effects_by_level(design: Design, effects: Array) -> dict[str, Array]:
    """Rows of effects, as draws × groups × terms for each grouping."""
    shapes = {level.key: (len(level.labels), len(level.names)) for level in design.levels}
    parts = np.split(effects, np.cumsum([math.prod(own) for own in shapes.values()]), axis=1)
    return {
        k: part.reshape(-1, *own) for (k, own), part in zip(shapes.items(), parts, strict=False)
    }


def predictors(design: Design, coef: Array, effects: Array) -> Array:
    eta = design.predictor(coef) + np.zeros(len(design.basis))
    for level, own in zip(design.levels, effects_by_level(design, effects).values(), strict=True):
        for term, values in enumerate(level.values.T):
            eta += own[:, level.codes, term] * values
    return eta


def predictive(rows: RowModel, eta: Array, variance: Array, phi: float) -> Array:
    """The log density of each row's data, if its η is normal."""
    if isinstance(rows, EstimateRows):
        total = np.where(rows.used, rows.noise + phi + variance, 1)
        return np.asarray(rows.used * log_normal((rows.y - eta) ** 2 / total, np.log(total)))
    here = rows.at(eta, phi)
    weight = np.maximum(here.curvature, 1e-6)
    rough = eta + np.clip(here.score / weight, -4, 4), weight**-0.5

    def log_density(nodes: Array) -> Array:
        return rows.at(nodes[:, 0], phi).value[:, None]

    return np.asarray(integrated(NUMPY, log_density, rough, eta[None], variance)[0][0])


def _each(marginal: LatentGaussian, priors: LevelPriors) -> Iterator[Approximation]:
    return (marginal.under(priors.take(slice(j, j + 1))) for j in range(len(priors)))
