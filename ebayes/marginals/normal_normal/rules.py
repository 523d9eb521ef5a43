"""The closed-form rules: James and Stein's, Efron and Morris's, and Carter and Rolph's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ebayes.core.method import Settings, Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.core.priors import Priors
from ebayes.data.errors import InputError, check_positive, check_switch, counted
from ebayes.data.rows import Rows
from ebayes.likelihoods.errors import Errors, read_variances
from ebayes.marginals.normal_normal.hyperposterior import flat_hyperposterior
from ebayes.marginals.normal_normal.marginal import NormalNormal, informative_data
from ebayes.marginals.normal_normal.methods import ZERO_VARIANCE, describe, paule_mandel
from ebayes.marginals.normal_normal.unit_variances import unit_variances
from ebayes.numerics.arrays import Array, Selection
from ebayes.posteriors.averaged import AveragedPosterior
from ebayes.stein import rule
from ebayes.stein.targets import Scale, build_target, read_targets


@dataclass(frozen=True)
class Relative:
    """Carter and Rolph's ρ: unit i has the prior variance ρᵢA, and ρ averages one."""

    source: Any  # "proportional", or the user's values
    mean: float = 1.0

    def of(self, model: Model) -> Array:
        if isinstance(self.source, str) and self.source == "proportional":
            values = np.where(np.isfinite(model.se), model.se**2, self.mean)
        else:
            values = model.rows.finite("prior_variance", self.source)
        model.rows.refuse(
            values <= 0,
            lambda i: f"the relative prior variance is {values[i]:g}",
            "Give `prior_variance=` values above zero, or 'constant'.",
        )
        return values / self.mean


@dataclass(frozen=True)
class RulePosterior(AveragedPosterior):
    """x − B(x − target), with B from `factor`, or from the fitted prior where there is none."""

    marginal: NormalNormal
    factor: float | Array | None = None
    limit: rule.Limit | None = None
    relative: Relative | None = None
    columns: dict[str, Array] | None = None

    def summary(self, level: float) -> dict[str, Array]:
        return super().summary(level) | (self.columns or {})

    def _estimate(self, units: Selection) -> tuple[Array, Array]:
        move, shrinkage, share = (values[units] for values in self._applied)
        return self.marginal.errors.x[units] + move * share, shrinkage * share

    def limits(self, summary: Mapping[str, Array], level: float) -> tuple[Array, Array]:
        """A unit that is held back may not follow the prior, so it leans on its raw interval."""
        lower, upper = super().limits(summary, level)
        if self.limit is None or self.moments is not None:
            return lower, upper
        held, x = 1 - self._applied[2], self.marginal.errors.x
        width = np.where(held > 0, self.model.likelihood.raw_width(level), 0)
        ends = np.array([lower, upper])
        # However far off the prior is, the truth is within twice the raw interval's reach.
        near = ends.clip(x - width, x + width)
        leaning = near + held * (x + np.outer([-0.5, 0.5], width) - near)
        hull = [np.minimum(near[0], leaning[0]), np.maximum(near[1], leaning[1])]
        lower, upper = np.where(held > 0, hull, ends)
        return lower, upper

    @cached_property
    def _applied(self) -> tuple[Array, Array, Array]:
        """The rule's moves and shrinkage, and the share of each that the limit allows."""
        assert self.point is not None
        model, errors = self.model, self.marginal.errors
        if self.factor is None:
            shrinkage = self.marginal.conditional(self.point)[1][0]
        else:
            shrinkage = np.where(model.informative, self.factor * (errors.variance > 0), 1.0)
        move, share = shrinkage * errors.movable(self.center() - errors.x), np.ones(len(model))
        if self.limit is not None:
            reach = self.limit.reach(shrinkage, np.where(model.informative, model.se, np.inf))
            held = np.abs(move) > reach
            share[held] = reach[held] / np.abs(move[held])
        return move, shrinkage, share

    def for_rows(self, rows: Rows) -> Hierarchical:
        marginal = with_relative(self.marginal.on(self.model.for_rows(rows)), self.relative)
        # A factor of each unit's own comes from counting that unit thrice; new ones have none.
        factor = None if isinstance(self.factor, np.ndarray) else self.factor
        return replace(self, marginal=marginal, factor=factor, columns=None)


def james_stein(
    marginal: NormalNormal,
    settings: Settings,
    *,
    target: Any = None,
    positive_part: bool = True,
    deduct: float = 2.0,
    savings: float | None = None,
    cap: float | None = None,
) -> Solution:
    """U + (1 − c)(x − U), with c = min(1, (t − deduct)/q) for all units."""
    marginal, instruments = with_target(marginal, target)
    model, errors = marginal.model, marginal.errors
    design, k, noise = model.design, errors.rank, errors.independent().variance
    t = k - design.size
    if t < 3:
        raise model.rows.error(
            f"james-stein needs at least {design.size + 3} units with an error above zero when "
            f"its target has {counted(design.size, 'fitted coefficient')}, but there "
            f"{'is' if k == 1 else 'are'} {k}. Add units, simplify the target, or use "
            "marginal likelihood or full Bayes."
        )
    if check_positive("deduct", deduct) >= t:
        raise InputError(f"`deduct=` is {deduct}. Give less than the {t} degrees of freedom.")

    coef = _fit_target(model, errors.x, instruments)
    residual = errors.x - design.predictor(coef)
    q, allowance = errors.distance(residual), rule.variance_allowance(errors.df)
    factor = allowance * (t - deduct) / q if q > 0 else 1.0
    if check_switch("positive_part", positive_part):
        factor = min(factor, 1.0)
    # One factor for all is the Bayes rule only for equal errors; take their harmonic mean.
    variance = max(0.0, 1 / factor - 1) * k / float(np.sum(1 / noise[noise > 0]))
    improvement = rule.improvement_percent(q * errors.inflation, t, k, deduct, allowance)
    solution = _solution(
        RulePosterior(*_priors(marginal, settings, coef, variance), factor),
        settings,
        rule.read_limit(savings, cap, t, k),
    )
    diagnostics = {"factor": factor, "units": k, "residual_df": t, "distance": q}
    diagnostics |= {} if errors.df is None else {"error_df": errors.df}
    diagnostics["improvement_percent"] = improvement
    notes = () if target is None else design.notes
    return replace(solution, diagnostics=diagnostics, warnings=(*solution.warnings, *notes))


def with_target(marginal: NormalNormal, target: Any) -> tuple[NormalNormal, Array]:
    """The marginal whose mean is this target, and the Z that fits it; see `stein.targets`."""
    model, weigh = marginal.model, marginal.errors.weigh
    if target is None:
        return marginal, weigh(model.design.basis)
    scale = Scale(partial(_errors_of, model), marginal.given or partial(_as_given, model))
    design, z = build_target(read_targets(target), model.rows, model.informative, scale, weigh)
    return marginal.on(model.with_design(design)), z


def _as_given(model: Model, rows: Rows, values: Array) -> Array:
    return model.from_reported(rows, "target", values)


def _errors_of(model: Model, rows: Rows) -> Array:
    return model.se if rows.labels is model.rows.labels else read_variances(rows)[0]


def with_relative(marginal: NormalNormal, relative: Relative | None) -> NormalNormal:
    model = marginal.model
    return NormalNormal(model, relative.of(model), marginal.given) if relative else marginal


def read_relative(model: Model, source: Any) -> Relative | None:
    if isinstance(source, str) and source == "constant":
        return None
    return Relative(source, float(Relative(source).of(model)[model.informative].mean()))


def _fit_target(model: Model, x: Array, instruments: Array) -> Array:
    if not model.design.size:
        return np.empty(0)
    length = np.linalg.norm(instruments, axis=0)
    instruments = instruments / np.where(length > 0, length, 1)
    cross = instruments.T @ model.design.basis
    if np.linalg.svd(cross, compute_uv=False)[-1] < 1e-12:
        raise model.rows.error(
            "The target cannot be fitted: its weights, or the column of its ratio, sum to zero in "
            "some group (an exact measurement has no weight here). Change the target."
        )
    return np.asarray(np.linalg.solve(cross, instruments.T @ (x - model.design.offset)))


def efron_morris(
    marginal: NormalNormal,
    settings: Settings,
    *,
    savings: float | None = None,
    cap: float | None = None,
) -> Solution:
    """Each unit has its own estimate of the prior variance, in which it counts three times."""
    model, (errors, k, t) = marginal.model, independent(marginal, "efron-morris")
    variance, dimension, factor = np.full((3, len(model)), np.nan)
    used = model.informative
    variance[used], dimension[used], factor[used] = unit_variances(*informative_data(marginal))
    factor = np.minimum(1, factor * rule.variance_allowance(errors.df))

    peak = marginal.profile.peak()
    coef = marginal.profile.coef_at(peak)
    columns = {"unit_variance": variance, "effective_k": dimension - 2}
    posterior = RulePosterior(*_priors(marginal, settings, coef, peak), factor, columns=columns)
    solution = _solution(posterior, settings, rule.read_limit(savings, cap, t, k))
    if solution.boundary and np.any(factor[used & (errors.variance > 0)] < 1):
        note = (
            "The likelihood is highest at a prior variance of zero, although this rule stops "
            "short of complete pooling. The method adm and full Bayes weigh the spread better here."
        )
        return replace(solution, warnings=(note,))
    return solution


def carter_rolph(
    marginal: NormalNormal,
    settings: Settings,
    *,
    prior_variance: Any = "constant",
    savings: float | None = None,
    cap: float | None = None,
) -> Solution:
    """A moment estimate of the prior variance, adjusted so as to generalise Stein's rule."""
    model, (errors, k, t) = marginal.model, independent(marginal, "carter-rolph")
    relative = read_relative(model, prior_variance)
    marginal = with_relative(marginal, relative)
    profile = marginal.profile
    first = paule_mandel(profile)
    fit = profile.regression(np.array([first]))
    typical = float(errors.variance[model.informative].mean())
    scatter = (first + typical) * float(fit.rss[0]) / rule.variance_allowance(errors.df)
    variance = max(0.0, scatter / (t - 2) - typical)
    coef = profile.coefficients(fit)[0][0]
    posterior = RulePosterior(*_priors(marginal, settings, coef, variance), relative=relative)
    return _solution(posterior, settings, rule.read_limit(savings, cap, t, k))


def independent(marginal: NormalNormal, method: str) -> tuple[Errors, int, int]:
    """The model's errors, its number of units with data, and their degrees of freedom."""
    model = marginal.model
    if marginal.errors.independent() is not marginal.errors:
        raise InputError(
            f"{method} needs independent errors. With `cov=`, use james-stein or reml."
        )
    model.need_units(method, 3, ", or use marginal likelihood or full Bayes")
    k = int(model.informative.sum())
    return marginal.errors, k, k - model.design.size


def _priors(
    marginal: NormalNormal, settings: Settings, coef: Array, variance: float
) -> tuple[NormalNormal, Priors, Priors]:
    """The first fields of a `RulePosterior`."""
    point = Priors.single(coef, variance)
    return marginal, flat_hyperposterior(marginal.profile) if settings.adjusted else point, point


def _solution(posterior: RulePosterior, settings: Settings, limit: rule.Limit | None) -> Solution:
    marginal, point = posterior.marginal, posterior.point
    assert point is not None
    boundary = bool(point.spread[0] == 0)
    return Solution(
        replace(posterior, limit=limit),
        describe(marginal, point, settings.level),
        float(marginal.log_marginal(point)[0]),
        boundary=boundary,
        warnings=(ZERO_VARIANCE,) * boundary,
    )
