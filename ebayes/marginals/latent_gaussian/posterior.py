"""The posterior of the rows and of each level's effects, and of new rows among them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model, subset
from ebayes.core.posterior import Hierarchical, Level, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.design import fixed_design
from ebayes.data.errors import InputError
from ebayes.data.grouping import Grouping, first_rows
from ebayes.data.rows import Rows
from ebayes.likelihoods.vectors import MultiNormalLikelihood
from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.marginals.latent_gaussian.marginal import (
    LatentGaussian,
    default_nodes,
    draw_effects,
    effects_by_level,
    predictive,
    predictors,
)
from ebayes.marginals.latent_gaussian.rows import row_model
from ebayes.marginals.latent_gaussian.search import Objective, Trial, adjusted_peak
from ebayes.marginals.normal_normal.marginal import of_estimates
from ebayes.marginals.vector_normal.marginal import VectorNormal
from ebayes.numerics import tall
from ebayes.numerics.arrays import ALL, Array, Positions, Selection
from ebayes.posteriors.drawn import DrawnPosterior
from ebayes.priors.conjugate import VectorPrior, VectorPriors
from ebayes.priors.levels import LevelPriors


@dataclass(frozen=True)
class LatentPosterior(Hierarchical):
    """Estimates come from `point`, and their errors from `priors`, which may be the same one."""

    marginal: LatentGaussian
    priors: LevelPriors
    point: LevelPriors
    start: int = 0
    """The marginal's earlier rows are those of the fit, and the ones from here on are new."""

    @cached_property
    def _errors(self) -> Approximation:
        return self.marginal.under(self.priors.summarized())

    @cached_property
    def _estimates(self) -> Approximation:
        return self.marginal.under(self.point)

    def summary(self, level: float) -> dict[str, Array]:
        shown, own = slice(self.start, None), self._estimates
        estimate = own.update[0].center if own.rows.linear else own.distribution.mean
        dist, estimate = self._errors.distribution[shown], estimate[shown]
        found = _columns(dist, estimate, level) | {"shrinkage": own.shrinkage()[shown]}
        noise = self.point.scale
        return found if noise is None else found | {"se": np.full(len(estimate), noise[0] ** 0.5)}

    def cdf(self, values: Array) -> Array:
        return self._errors.distribution[self.start :].cdf(values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self._errors.draw(count, rng, np.arange(self.start, len(self.marginal.model))[units])

    def plug_in(self) -> PlugIn:
        model, marginal, point = self.marginal.model, self.marginal, self.point
        if self.start:
            model = subset(model, np.arange(self.start, len(model)))
            design = model.design
            if design.size and np.linalg.matrix_rank(design.basis[model.informative]) < design.size:
                # Rows that could not fit the coefficients take them as part of a known mean.
                known = fixed_design(design.predictor(point.coef)[0] + np.zeros(len(model)))
                model = model.with_design(replace(known, levels=design.levels))
                point = replace(point.definite(), coef=point.coef[:, :0])
            marginal = LatentGaussian(model)
        return [(np.arange(len(model)), marginal, point)]

    def hyperposterior(self) -> Priors:
        return self.priors

    def center(self) -> Array:
        return self.marginal.model.likelihood.inverse_link(
            self._estimates.predictor[0][self.start :]
        )

    def for_rows(self, rows: Rows) -> Hierarchical:
        """New rows count only if they tell of a group, an area or a period that had no data."""
        model = self.marginal.model
        new, fresh = model.for_rows(rows), np.zeros(len(rows), bool)
        for known, level in zip(model.design.levels, new.design.levels, strict=True):
            fresh |= level.codes >= len(known.labels)
            if known.structure is not None:
                fresh |= ~np.isin(level.codes, known.codes[self.marginal.rows.used])
        used = np.r_[self.marginal.rows.used, fresh & new.informative]
        return replace(self, marginal=LatentGaussian(_joined(model, new), used), start=len(model))

    def levels(self) -> dict[str, Level]:
        system, found = self.marginal.system, {}
        spread = self._errors
        if self.priors.coef_cov is None and len(self.priors) == 1:  # it may be singular
            spread = self.marginal.under(adjusted_prior(self.marginal, self.point))
        for term, level in enumerate(system.levels):
            sizes = np.bincount(level.codes[self.start :], minlength=len(level.labels))
            whole = level.structure is not None and not self.start and level.structure.shown
            shown = np.flatnonzero(sizes + whole)
            cells = (shown[:, None] * len(level.names) + np.arange(len(level.names))).ravel()
            estimate, own = (
                GroupEffects(own, term, cells) for own in (self._estimates, self._errors)
            )
            marginal = _one_level(level, shown, *GroupEffects(spread, term, cells).unpooled())
            point, priors = (
                _of_term(own, system.columns[term]) for own in (self.point, self.priors)
            )
            posterior: Hierarchical = EffectsPosterior(marginal, point, priors, estimate.mean, own)
            if self.priors.effects is not None and not self.start:
                draws = effects_by_level(self.marginal.model.design, self.priors.effects)[level.key]
                posterior = DrawnPosterior(posterior, draws[:, shown].reshape(len(draws), -1))
            first = first_rows(level.codes[self.start :], len(sizes))[shown]
            found[level.key] = Level(marginal.model, posterior, sizes[shown], first)
        return found


class GroupEffects:
    """Some of one grouping's effects under one prior, in the user's units, group by group."""

    def __init__(self, whole: Approximation, term: int, cells: Positions) -> None:
        self.whole, self.term, self.cells, system = whole, term, cells, whole.system
        self.mean, self.moves = self._own(whole.mean)[:, 0], self._own(whole.moves)
        self.columns, self._level = system.columns[term], system.levels[term]

    def _own(self, latent: Array) -> Array:
        system, own = self.whole.system, self.whole.system.columns[self.term]
        if not latent.size:
            return np.zeros((len(self.cells), 0))
        found = system.whiten[own, own] @ system.by_group(latent, self.term)
        return np.asarray(found.reshape(-1, latent.shape[1])[self.cells])

    @cached_property
    def variance(self) -> Array:
        """At known variances."""
        system, own = self.whole.system, self.columns
        group, term = np.divmod(self.cells, width := own.stop - own.start)
        index = system.effects[self.term].start + group[:, None] * width + np.arange(width)
        values = system.whiten[own, own][term]
        return np.maximum(self.whole.variance(index.astype(np.int32), values, own), 0)

    def learnt(self) -> Array:
        """The share of each effect's prior variance that the data have resolved."""
        root = (self.whole.system.whiten @ self.whole.mode.root)[self.columns]
        before, tied = (root**2).sum(axis=1)[self.cells % len(root)], self._level.structure
        before *= 1 if tied is None else np.maximum(tied.field.variances[self.cells], 1e-300)
        return np.asarray(1 - self.variance / before)

    def unpooled(self) -> tuple[Array, Array]:
        """What the data alone say of each effect: its posterior, with its own prior divided out."""
        if (level := self._level).structure is not None:  # given all the other effects
            rows = self.whole.rows.at(self.whole.predictor[0], self.whole.mode.phi)
            score, weight = (
                np.bincount(level.codes, own, len(level.labels))[self.cells] for own in rows[1:3]
            )
            weight = np.where(weight > 0, weight, np.nan)
            return self.mean + score / weight, np.asarray(weight**-0.5, float)
        learnt = np.where(self.learnt() > 1e-9, self.learnt(), np.nan)
        return self.mean / learnt, np.sqrt(self.variance / learnt)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        moved = self.moves @ rng.standard_normal((self.moves.shape[1], count))
        return (self.mean[:, None] + self._own(self.whole.noise(count, rng)) + moved).T


@dataclass(frozen=True)
class EffectsPosterior(Hierarchical):
    """`marginal` is the one-level model of the unpooled effects, which serves for risks."""

    marginal: Marginal[Any]
    point: Priors
    priors: Priors
    estimate: Array
    effects: GroupEffects

    @cached_property
    def _distribution(self) -> Gaussian:
        own = self.effects
        return Gaussian(own.mean, own.variance + (own.moves**2).sum(axis=1))

    def summary(self, level: float) -> dict[str, Array]:
        shrinkage = self.marginal.conditional(self.point)[1][0]
        return _columns(self._distribution, self.estimate, level) | {"shrinkage": shrinkage}

    def cdf(self, values: Array) -> Array:
        return self._distribution.cdf(values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.effects.draw(count, rng)[:, units]

    def plug_in(self) -> PlugIn:
        return [(np.arange(len(self.estimate)), self.marginal, self.point)]

    def hyperposterior(self) -> Priors:
        return self.priors

    def for_rows(self, rows: Rows) -> Hierarchical:
        raise InputError("New groups are predicted through their rows. Use the whole fit.")


def adjusted_prior(
    marginal: LatentGaussian, point: LevelPriors, near: Trial | None = None
) -> LevelPriors:
    """What the default intervals rest on: the adjusted peak, with its errors."""
    system, nodes = marginal.system, default_nodes(marginal.system)
    if near is None:
        variances = system.unwhiten @ point.variances[0] @ system.unwhiten.T
        latent = marginal.under(point).mode.latent
        near = Trial(Objective(system, True), variances, latent, point.rhos[0])
    peak = near if near.objective.adjusted else adjusted_peak(system, near, nodes).trial
    size = np.sqrt(np.diag(information := peak.model[2]))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    root = vectors / size[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-9))
    root, serial = np.split(root, [len(system.directions)])
    errors = system.whiten @ np.tensordot(root.T, system.directions, 1) @ system.whiten.T
    variances, coef = (
        system.whiten @ peak.variances @ system.whiten.T,
        peak.mode.latent[system.count :],
    )
    coef_cov = np.linalg.inv(peak.mode.coef_information()).astype(float)
    prior = LevelPriors.of(coef[None], variances[None], marginal.records, peak.rho[None])
    rho_errors = serial.T[None] if len(serial) else None
    prior = replace(prior, coef_cov=coef_cov[None], errors=errors[None], rho_errors=rho_errors)
    marginal.under(prior, peak.mode if peak.mode.nodes == nodes else None)
    return prior


def _columns(dist: Distribution, estimate: Array, level: float) -> dict[str, Array]:
    sd = np.sqrt(dist.var + (dist.mean - estimate) ** 2)
    lower, upper = (dist.quantile((1 + side * level) / 2) for side in (-1, 1))
    return {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}


def _one_level(level: Grouping, shown: Positions, raw: Array, se: Array) -> Marginal[Any]:
    width, design = len(level.names), fixed_design(np.zeros(len(raw)))
    frame, labels = pd.DataFrame(index=range(len(raw))), level.labels[shown].repeat(width)
    rows = Rows(frame, labels, {"y": raw, "se": se}, named=True)
    if width == 1:
        return of_estimates(rows, design)
    likelihood = MultiNormalLikelihood(replace(rows, categories=pd.Index(level.names)), {})
    return VectorNormal(Model(likelihood, VectorPrior(), design))


def _of_term(priors: LevelPriors, own: slice) -> Priors:
    """Each term's unpooled effects were found apart, so they go with its variance alone."""
    cov, none = priors.cov[:, own, own] * np.eye(own.stop - own.start), np.empty((len(priors), 0))
    return (
        Priors(priors.weight, none, cov[:, 0, 0])
        if cov.shape[1] == 1
        else VectorPriors.of(none, cov)
    )


def _joined(first: Model, second: Model) -> Model:
    """The rows of one model and then another's, which has all its groups."""
    likelihoods, one, other = (first.likelihood, second.likelihood), first.design, second.design
    name, size = first.likelihood.arguments[:2]
    sizes = [own.noise_sd(own.y) if own.size is None else own.size for own in likelihoods]
    data = [np.where(own.informative, own.y, np.nan) for own in likelihoods]
    columns = {name: np.concatenate(data), size: np.concatenate(sizes)}
    frame = pd.DataFrame(index=first.rows.frame.index.append(second.rows.frame.index))
    levels = tuple(
        replace(b, codes=np.r_[a.codes, b.codes], values=np.vstack([a.values, b.values]))
        for a, b in zip(one.levels, other.levels, strict=True)
    )
    offset = np.r_[one.offset, other.offset] if one.offset.ndim else one.offset
    design = replace(one, offset=offset, basis=np.vstack([one.basis, other.basis]), levels=levels)
    return first.with_rows(Rows(frame, pd.RangeIndex(len(frame)), columns), design)


def residuals(marginal: Any, prior: Any, count: int, rng: np.random.Generator) -> Array:
    """Each row's, standardised; and in further columns those of data simulated near the fit."""
    own, design = marginal.under(prior), marginal.model.design
    system, mode = own.system, own.mode
    t = tall.times(system.values, system.widened(mode.root))
    eta = system.offset + tall.applied(system.index, t, mode.latent[:, None])[:, 0]
    _, score, weight, _ = own.rows.at(eta, mode.phi)
    weight, copies = np.abs(weight)[:, None], prior.take(np.zeros(count, int))
    effects = predictors(design, 0 * copies.coef, draw_effects(design, copies, rng)).T
    drawn = weight * (effects - system.offset[..., None])
    drawn = np.ascontiguousarray(drawn + np.sqrt(weight) * rng.standard_normal(drawn.shape))
    solved = mode.factor.solve(tall.gathered(system.index, t, drawn, system.size), system.size)
    drawn -= weight * tall.applied(system.index, t, solved)
    sd = np.maximum(drawn.std(axis=1), 1e-300)
    return np.asarray(np.column_stack([score, drawn]) / sd[:, None])


def held_out(marginal: Any, prior: Any, y: Array, sets: list[Positions]) -> Array:
    """The log density of each set of rows of `y`, given the marginal's own data."""
    whole, base = marginal.model.with_data(y), marginal.under(prior)
    if all(len(rows) <= 1 for rows in sets):
        (eta, variance), own = base.predictor, row_model(whole, whole.informative)
        density = predictive(own, eta, variance, base.mode.phi)
        return np.array([density[rows].sum() for rows in sets])
    found = np.zeros(len(sets))
    for number, rows in enumerate(sets):
        used = marginal.rows.used.copy()
        used[rows] = whole.informative[rows]
        found[number] = LatentGaussian(whole, used).log_marginal(prior)[0]
    return found - float(marginal.log_marginal(prior)[0])
