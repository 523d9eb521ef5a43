"""The posterior of the rows of a model with grouping terms, and of new rows among them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model, subset
from ebayes.core.posterior import Hierarchical, Level, PlugIn, Sums
from ebayes.core.priors import Priors
from ebayes.core.shared_errors import is_of_errors
from ebayes.data.codes import first_rows
from ebayes.data.rows import Rows
from ebayes.marginals.latent_gaussian.adjustment import adjusted_peak
from ebayes.marginals.latent_gaussian.approximation import Approximation, GroupEffects
from ebayes.marginals.latent_gaussian.curvature import Errors, errors_at
from ebayes.marginals.latent_gaussian.drawn_effects import (
    draw_effects,
    effects_by_level,
    predictors,
)
from ebayes.marginals.latent_gaussian.draws import joint_draws
from ebayes.marginals.latent_gaussian.effects import EffectsPosterior, one_level, summary_of
from ebayes.marginals.latent_gaussian.joint import JointRows
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.noise import (
    fitted_likelihood,
    has_error_of_its_mean,
    noise_columns,
)
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.marginals.latent_gaussian.population import averaged_over_effects
from ebayes.marginals.latent_gaussian.row_models import row_model
from ebayes.marginals.latent_gaussian.sums import of_scores
from ebayes.marginals.latent_gaussian.unpooled import unpooled
from ebayes.marginals.normal_normal.marginal import of_estimates
from ebayes.numerics import tall
from ebayes.numerics.arrays import ALL, Array, Positions, Selection
from ebayes.posteriors.drawn import DrawnPosterior
from ebayes.priors.levels import LevelPriors
from ebayes.terms.design import fixed_design
from ebayes.terms.placed import Placed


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
        shown, fitted = slice(self.start, None), self._estimates
        estimate = fitted.update[0].center if fitted.rows.linear else fitted.distribution.mean
        dist, estimate = self._errors.distribution[shown], estimate[shown]
        columns = summary_of(dist, estimate, level) | {"shrinkage": fitted.shrinkage()[shown]}
        return columns | self.errors_of_records(estimate)

    def errors_of_records(self, estimate: Array) -> dict[str, Array]:
        """The column `se`, where the noise was fitted; and those that a fit's rows are to keep."""
        model, rows, shown = self.marginal.model, self.marginal.rows, slice(self.start, None)
        columns = {k: v[shown] for k, v in noise_columns(model, rows, self.point).items()}
        if not (columns and has_error_of_its_mean(model)):
            return columns
        whole = np.r_[np.full(self.start, estimate[0]), estimate]
        return columns | {"se": fitted_likelihood(model, rows, self.point).noise_sd(whole)[shown]}

    def state(self) -> dict[str, Any]:
        return {
            "kind": "levels",
            "belief": self.priors,
            "point": self.point,
        } | self.marginal.state()

    def cdf(self, values: Array) -> Array:
        return self._errors.distribution[self.start :].cdf(values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self._errors.draw(count, rng, np.arange(self.start, len(self.marginal.model))[units])

    def of_scores(self, weights: Any) -> Sums:
        return of_scores(self._errors, hstack([csr_array((weights.shape[0], self.start)), weights]))

    def averaged(self, rows: Rows, level: float) -> dict[str, Array]:
        marginal, shown = self.marginal, slice(self.start, None)
        if marginal.model.likelihood.response.link_name == "identity" and not marginal.rows.is_bent:
            return {}
        loadings = np.hstack([_loadings(placed, rows) for placed in marginal.system.levels])
        loadings = np.pad(loadings, ((self.start, 0), (0, 0)))
        point, wide = (
            averaged_over_effects(marginal, prior, loadings)[shown]
            for prior in (self.point, self.priors.summarized())
        )
        return summary_of(wide, point.mean, level)

    def plug_in(self) -> PlugIn:
        model, marginal, point = self.marginal.model, self.marginal, self.point
        if self.start:
            model = subset(model, np.arange(self.start, len(model)))
            design = model.design
            if design.size and np.linalg.matrix_rank(design.basis[model.informative]) < design.size:
                # Rows that could not fit the coefficients take them as part of a known mean.
                known = fixed_design(design.predictor(point.coef)[0] + np.zeros(len(model)))
                known = replace(known, has_offset=True, predictors=design.predictors)
                model = model.with_design(replace(known, levels=design.levels))
                point = replace(point.definite(), coef=point.coef[:, :0])
            marginal = marginal.on(model)
        return [(np.arange(len(model)), marginal, point)]

    def hyperposterior(self) -> Priors:
        return self.priors

    def drawn_priors(self, count: int, rng: np.random.Generator) -> Priors:
        return joint_draws(self.marginal, self.priors, count, rng)

    def center(self) -> Array:
        """From a mode found afresh. The search's own, which a loaded fit lacks, differs from that
        in its last digits, and so would every risk."""
        fitted = self.marginal.approximation(self.point, None)
        eta = fitted.system.offset + np.ravel(fitted.eta(fitted.mean) - fitted.shared(fitted.mean))
        return fitted.rows.expected(eta, fitted.mode.phi)[self.start :]

    def for_rows(self, rows: Rows) -> "LatentPosterior":
        """New rows count only if they tell of a group, an area or a period that had no data."""
        model = self.marginal.model
        new, fresh = model.for_rows(rows), np.zeros(len(rows), bool)
        for known, level in zip(model.design.levels, new.design.levels, strict=True):
            fresh |= level.codes >= len(known.labels)
            if not (known.is_plain or known.mix or rows.without_effects):
                fresh |= ~np.isin(level.codes, known.codes[self.marginal.rows.used])
        used = np.r_[self.marginal.rows.used, fresh & new.informative]
        return replace(self, marginal=self.marginal.on(_joined(model, new), used), start=len(model))

    def joint(self, alone: Marginal[Any]) -> Marginal[Any]:
        design = self.marginal.model.design
        if self.start or not design.levels or len(alone.model) != len(self.marginal.model):
            return alone
        model = alone.model
        if self.marginal.records and self.marginal.rows.linear:  # whose noise is now known
            model = of_estimates(model.rows, model.design).model
        return JointRows(alone, self.marginal.on(model.with_design(design)), self.point)

    @cached_property
    def _off_boundary(self) -> LevelPriors:
        if self.priors.coef_cov is None and len(self.priors) == 1:  # a plug-in fit
            return adjusted(self.marginal, self.point).prior
        return self.priors.summarized()

    def off_boundary(self) -> LevelPriors:
        return self._off_boundary

    def levels(self) -> dict[str, Level]:
        levels = self.marginal.system.levels
        return {level.key: self._level(term, level) for term, level in enumerate(levels)}

    def _groups(self, level: Placed) -> tuple[Positions, Positions]:
        """Each one's number of rows, and those that are shown."""
        sizes = np.bincount(level.codes[self.start :], minlength=len(level.labels))
        return sizes, np.flatnonzero(sizes if self.start else sizes + level.term.shown)

    def cells(self, term: int) -> Positions:
        """Those of a term's effects that are shown."""
        level = self.marginal.system.levels[term]
        width = len(level.names)
        return (self._groups(level)[1][:, None] * width + np.arange(width)).ravel()

    def _level(self, term: int, level: Placed) -> Level:
        (sizes, shown), cells = self._groups(level), self.cells(term)
        raw, se = (values[shown].ravel() for values in unpooled(self._estimates, term))
        marginal = one_level(level, shown, raw, se)
        posterior: Hierarchical = EffectsPosterior(
            marginal,
            self.marginal,
            self.point,
            self.priors,
            self.off_boundary,
            GroupEffects(self._estimates, term, cells).mean,
            GroupEffects(self._errors, term, cells),
        )
        if self.priors.effects is not None and not self.start:
            draws = effects_by_level(self.marginal.model.design, self.priors.effects)[level.key]
            posterior = DrawnPosterior(posterior, draws[:, shown].reshape(len(draws), -1))
        first = first_rows(level.codes[self.start :], len(sizes))[shown]
        return Level(marginal.model, posterior, sizes[shown], first)


class Adjusted(NamedTuple):
    """What the default intervals rest on: the adjusted peak, with its errors."""

    peak: Trial
    errors: Errors
    prior: LevelPriors


def adjusted(marginal: LatentGaussian, point: LevelPriors, near: Trial | None = None) -> Adjusted:
    system = marginal.system
    if near is None:
        variances = system.unwhiten @ point.variances[0] @ system.unwhiten.T
        latent = marginal.under(point).mode.latent
        near = Trial(Objective(system, True), variances, latent, point.rhos[0], point.psis[0])
    peak = near if near.objective.adjusted else adjusted_peak(system, near, marginal.group_nodes)[0]
    errors = errors_at(peak)
    whitened = system.space.symmetric(errors.variances.T)
    variances = system.whiten.dot(peak.variances).dot(system.whiten.T)
    coef = peak.likelihood.coef()
    prior = LevelPriors.of(
        coef[None],
        variances[None],
        marginal.records,
        peak.rho[None],
        peak.psi[None],
        coef_cov=errors.coef_cov[None],
        errors=(system.whiten @ whitened @ system.whiten.T)[None],
        rho_errors=errors.rho.T[None] if len(errors.rho) else None,
        psi_errors=errors.psi.T[None] if len(errors.psi) else None,
    )
    if not peak.dense:
        marginal.under(prior, peak.mode if peak.objective.restricted else None)
    return Adjusted(peak, errors, prior)


def _loadings(level: Placed, rows: Rows) -> Array:
    """What a term's effects would be multiplied by in these rows. A curve is kept as it is."""
    values = np.hstack([terms.matrix(rows) for terms in level.term.slopes])
    return values * (not level.term.is_curve)


def _joined(first: Model, second: Model) -> Model:
    """The rows of one model and then another's, which has all its groups."""
    likelihoods = first.likelihood, second.likelihood
    name, size = first.likelihood.arguments[:2]
    sizes = [
        part.size if part.size is not None else part.se if part.noise else part.noise_sd(part.y)
        for part in likelihoods
    ]
    data = [np.where(part.informative, part.y, np.nan) for part in likelihoods]
    columns = {name: np.concatenate(data), size: np.concatenate(sizes)}
    for key, values in first.rows.columns.items():  # new rows share no errors, and weigh one
        if key == "weights" or is_of_errors(key):
            usual = np.full(len(second), 1.0 if key == "weights" else np.nan)
            columns[key] = np.r_[values, second.rows.columns.get(key, usual)]
    frame = pd.DataFrame(index=first.rows.frame.index.append(second.rows.frame.index))
    design = first.design.followed_by(second.design)
    return first.with_rows(Rows(frame, pd.RangeIndex(len(frame)), columns), design)


def residuals(marginal: Any, prior: Any, count: int, rng: np.random.Generator) -> Array:
    """Each row's, standardised; and in further columns those of data simulated near the fit."""
    posterior, design = marginal.under(prior), marginal.model.design
    system, mode = posterior.system, posterior.mode
    t = tall.times(system.values, system.widened(mode.root))
    eta = system.offset + tall.applied(system.index, t, mode.latent[:, None])[:, 0]
    score, weight = (
        posterior.rows.at(eta, mode.phi).score,
        posterior.rows.information(eta, mode.phi),
    )
    weight, copies = weight[:, None], prior.take(np.zeros(count, int))
    effects = predictors(design, 0 * copies.coef, draw_effects(design, copies, rng)).T
    if system.shared.stop > system.shared.start:
        effects = effects + posterior.shared(rng.standard_normal((system.size, count)))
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
        (eta, variance), all_rows = base.predictor, row_model(whole, whole.informative)
        density = all_rows.under(base.mode.psi).predictive(eta, variance, base.mode.phi)
        return np.array([density[rows].sum() for rows in sets])
    log_marginals = np.zeros(len(sets))
    for number, rows in enumerate(sets):
        used = marginal.rows.used.copy()
        used[rows] = whole.informative[rows]
        log_marginals[number] = marginal.on(whole, used).log_marginal(prior)[0]
    return log_marginals - float(marginal.log_marginal(prior)[0])
