"""The normal means model."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from ebayes.core.arrays import ALL, Array, Mask, Positions, Selection
from ebayes.core.design import Design
from ebayes.core.errors import InputError, check_positive, check_share, check_switch
from ebayes.core.hyperprior import Hyperprior, default_df, read_hyperprior
from ebayes.core.laws import Law, NormalLaw
from ebayes.core.priors import Priors
from ebayes.core.protocol import Summarize
from ebayes.core.rows import Rows
from ebayes.core.solution import Settings, Solution
from ebayes.families import faint, spellings
from ebayes.families.normal import exact
from ebayes.families.normal.checks import read_covariance, read_estimates, read_variances
from ebayes.families.normal.correlated import Correlated
from ebayes.families.normal.independent import Independent
from ebayes.families.normal.likelihood import Likelihood, log_density_of_scale
from ebayes.families.normal.sums import MANY, Sums
from ebayes.families.scalar import Each, ScalarModel
from ebayes.stein.targets import Scale

_MANY_GROUPS = 500  # with fewer, loading the compiled kernel takes longer than it saves


class Normal(ScalarModel):
    """yᵢ ~ N(θᵢ, seᵢ²), θᵢ ~ N(meanᵢ, A): estimates with standard errors.

    Each argument is an array, one value for all units, or a column of `data` (or arithmetic on
    its columns).

    Parameters
    ----------
    y
        The raw estimates. A unit whose estimate or error is missing, or whose error is infinite,
        keeps its row and gets the prior mean.
    se, var, cov
        One of: standard errors, variances, or the k × k covariance of correlated estimates.
        An error of zero is an exact measurement.
    lower, upper, confidence
        Or confidence limits, and their level.
    sd, n
        Or standard deviations, and sample sizes.
    log
        For ratios, such as odds ratios. Estimates, limits and a known mean are given and reported
        as ratios. The errors, `sd` and the prior are on the log scale.
    df
        The degrees of freedom, if the errors' common scale (or `cov`) was itself estimated.
    data
        A pandas, Polars or Dask DataFrame, or a folder of Parquet files.
    unit
        The units' labels.
    by
        Groups, each of which gets its own prior.
    mean
        The prior mean: a formula such as `"~ x + C(region)"`, or a known number or column.
    prior
        The prior's shape: `normal`; `point-normal` or `point-laplace` if most units are at the
        mean; `student-t` for heavy tails; `scale-mixture` for any symmetric hump; `npmle` for any.
    """

    arguments = ("y", "se", "var")
    extras = ("cov", "df", "confidence", "log")
    conjugate = "normal"
    other_priors = ("point-normal", "point-laplace", "student-t", "scale-mixture", "npmle")
    default_method = "reml"
    spread_name = "variance"
    exact_probabilities = True
    summed_methods = ("reml", "ml", "moments", "adm")
    alternatives = spellings.ERRORS
    confidence = 0.95
    _given: Callable[[Rows, Array], Array] | None = None

    def __init__(
        self,
        y: Any,
        se: Any = None,
        *,
        var: Any = None,
        cov: Any = None,
        lower: Any = None,
        upper: Any = None,
        confidence: float = 0.95,
        sd: Any = None,
        n: Any = None,
        log: bool = False,
        df: float | None = None,
        data: Any = None,
        unit: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | None = None,
    ) -> None:
        if cov is not None and any(v is not None for v in (se, var, lower, sd, by)):
            raise InputError(
                "`cov=` holds the errors and ties all units together. "
                "Leave out `se=`, `var=` and `by=`."
            )
        self.df = None if df is None else check_positive("df", df)
        self._cov = cov
        self.confidence, self.log = (
            check_share("confidence", confidence, 0.95),
            check_switch("log", log),
        )
        errors = {"se": se, "var": var, "lower": lower, "upper": upper, "sd": sd, "n": n}
        self._read(data, unit, by, mean, prior, y=y, **errors)

    @classmethod
    def methods(cls) -> Mapping[str, Callable[..., Solution]]:
        from ebayes.families.normal import estimators, robust, rules, spline

        return estimators.METHODS | rules.METHODS | {"huber": robust.huber, "spline": spline.spline}

    def _translate(self, rows: Rows) -> Rows:
        return spellings.as_estimates(self, rows, self.confidence)

    def cautions(self) -> tuple[str, ...]:
        return (
            *super().cautions(),
            *exact.notes(self.rows, self.observed, self.se),
            *spellings.limit_notes(self.rows, self.confidence),
        )

    def _faint(self) -> Mask:
        return faint.estimates(self.rows, self.observed, self.se, self.informative)

    def raw_width(self, level: float) -> Array:
        if self.df is None:
            return super().raw_width(level)
        return np.asarray(2 * stdtrit(self.df, (1 + level) / 2) * self.se)

    def _check(self, rows: Rows) -> None:
        self.observed, y = read_estimates(rows)
        self.errors: Independent | Correlated
        if self._cov is None:
            self.se, variance = read_variances(rows)
            self.informative = np.isfinite(variance) & ~np.isnan(y)
            self.errors = Independent(y, variance, self.informative, self.df)
        else:
            cov = read_covariance(self._cov, rows)
            self.informative = ~np.isnan(y)
            self.se = np.where(np.isnan(self.observed), np.nan, np.sqrt(np.diag(cov)))
            self.errors = Correlated(y, cov, self.informative, self.df)

    def with_rows(self, rows: Rows, design: Design | None = None) -> Self:
        """Other units bring their own errors; the same ones keep their covariance."""
        if self._cov is None or rows.labels is self.rows.labels:
            return super().with_rows(rows, design)
        independent = self._copy()
        independent._cov = None
        return independent.with_rows(rows, design)

    def with_data(self, data: Array, scale: float = 1.0) -> Self:
        other, columns = self._copy(), self.rows.columns
        if self._cov is not None:
            other._cov = scale * read_covariance(self._cov, self.rows)
        errors = {
            k: columns[k] * scale**power for k, power in (("se", 0.5), ("var", 1)) if k in columns
        }
        other = other.with_columns(y=data, **errors)
        relative = getattr(self.errors, "relative", None)
        return other if relative is None else other.relative_to(relative)

    def marginals(self, positions: Positions) -> Self:
        columns = {"y": self.observed[positions], "se": self.se[positions]}
        return self.with_known_rows(replace(self.rows.take(positions), columns=columns))

    def simulate_scale(self, count: int, rng: np.random.Generator) -> Array:
        df = self.errors.df
        return np.ones(count) if df is None else rng.chisquare(df, count) / df

    def batch(self, data: Array, scale: Array, options: Mapping[str, Any]) -> Array | None:
        from ebayes.families.normal.batch import shrunk

        found = shrunk(self, data, scale, options)
        return None if found is None else found[0]

    def compiled_summary(self, point: Priors, belief: Priors, level: float) -> Summarize | None:
        errors, design = self.errors, self.design
        if len(self) < MANY or not isinstance(errors, Independent) or errors.relative is not None:
            return None
        if not design.constant or design.offset.any() or self.df is not None:
            return None
        from ebayes.families.normal.shrinking import summary

        return summary(errors.x, errors.variance, point, belief, level)

    def sweep(
        self, method: str, settings: Settings, groups: list[Positions]
    ) -> list[Solution | None]:
        plain = self.prior_name == self.conjugate and self.df is None
        simple = self.design.constant or not self.design.size
        if not (plain and simple and method in ("reml", "ml") and len(groups) >= _MANY_GROUPS):
            return super().sweep(method, settings, groups)
        from ebayes.families.normal.sweep import solutions

        return solutions(self, method, settings, groups)

    @cached_property
    def likelihood(self) -> Likelihood:
        return exact.checked(self.errors.likelihood(self.design), self.rows, self.se)

    def standing_for(self, each: Each) -> Self:
        other, own = self._copy(), self.errors.likelihood(self.design)
        other.likelihood = exact.checked(own.over(each(partial(_sums, own))), self.rows, self.se)
        return other

    def link(self, mean: Array) -> Array:
        return mean

    def population(self, priors: Priors) -> Law:
        mean = np.broadcast_to(self.design.predictor(priors.coef), (len(priors), len(self)))
        return NormalLaw(mean, np.broadcast_to(self.errors.prior_variance(priors), mean.shape))

    def standardize(self, data: Array, prior: Priors) -> Array:
        law, scale = self.population(prior), 1 if prior.scale is None else prior.scale[0]
        sd = np.sqrt(law.var[0] + scale * self.errors.variance)
        return np.asarray((data - law.mean[0]) / np.where(sd > 0, sd, np.inf))

    def log_likelihood(self, priors: Priors) -> Array:
        return self.errors.log_likelihood(self.design, priors)

    def log_likelihood_of(self, priors: Priors, units: Selection) -> Array:
        assert isinstance(self.errors, Independent)
        return self.errors.log_likelihood(self.design, priors, units)

    def on_link_scale(self) -> tuple[Array, Array]:
        return self.observed, self.se

    def second_moment(self, point: Priors) -> Priors:
        """Paule and Mandel's variance, kept above its own standard error at zero."""
        from ebayes.families.normal.estimators import paule_mandel

        likelihood = self.likelihood
        variance = max(paule_mandel(likelihood), likelihood.standard_error(0.0, True))
        coef_cov = likelihood.coefficients(likelihood.regression(np.array([variance])))[1]
        return replace(point, spread=np.array([variance]), coef_cov=coef_cov)

    def log_marginal(self, priors: Priors) -> Array:
        scale = np.ones(len(priors)) if priors.scale is None else priors.scale
        density = self.errors.log_marginal(self.design, priors)
        return density + log_density_of_scale(scale, self.errors.df)

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Law, Array]:
        return self.errors.conditional(self.design, priors, units)

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.errors.draw(self.design, priors, rng, units)

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        # A linear function of normal values is normal, so this is exact.
        law = self.errors.combination(self.design, prior, weights)
        return NormalLaw(-law.mean, law.var).cdf(-bounds), np.zeros(len(bounds))

    def simulate(self, truth: Array, priors: Priors, rng: np.random.Generator) -> Array:
        scale = 1 if priors.scale is None else np.sqrt(priors.scale)[:, None]
        noise = scale * self.errors.noise(len(truth), rng)
        return np.where(self.informative, truth + noise, np.nan)

    def parameters(self, priors: Priors) -> dict[str, Array]:
        scale = (
            {} if priors.scale is None else {"error_scale": priors.scale * self.errors.inflation}
        )
        return {"variance": priors.spread, **scale}

    def spread_of(self, variance: Array) -> Array:
        return np.minimum(variance, 1e40 * self.likelihood.data_variance)

    def variance_of(self, spread: Array) -> Array:
        return spread

    def hyperprior(self, choice: Any) -> Hyperprior:
        self.need_units("Full Bayes", 1)
        likelihood = self.likelihood
        size = likelihood.data_variance
        center = likelihood.coefficients(likelihood.regression(np.array([size])))[0][0]
        scale, df = likelihood.plausible_sd(), default_df(self.spare_units())
        hyperprior = read_hyperprior(
            choice, self.design.to_coef, center, 10 * size**0.5, scale, df, likelihood.floor
        )
        if hyperprior.sd_flat:
            # The posterior is proper from two spare units on, but the variance's mean needs four.
            self.need_units("A flat hyperprior", 2, ", or use the default hyperprior")
        return hyperprior

    def hyperprior_notes(self, hyperprior: Hyperprior) -> tuple[str, ...]:
        if not hyperprior.sd_flat or self.informative.sum() - self.design.size >= 4:
            return ()
        return (
            "With a flat hyperprior and so few units, the variance has no posterior mean. "
            "Read its interval instead, or use the default hyperprior.",
        )

    def form_to_sample(self, form: str) -> str:
        return "summed" if self.prior_name == self.conjugate and len(self) > 500 else form

    def twin(self, hyperprior: Hyperprior, form: str) -> None:
        from ebayes.families.normal.twin import build

        build(self, hyperprior, form)

    def relative_to(self, relative: Array) -> Self:
        """The model in which unit i has the prior variance relative[i]·A."""
        other = self._copy()
        other.errors = copy.copy(self.errors)
        assert isinstance(other.errors, Independent)
        other.errors.relative = relative
        return other

    @property
    def scale(self) -> Scale:
        return Scale(self._errors_of, self._given or self._as_given)

    def _as_given(self, rows: Rows, values: Array) -> Array:
        return self.from_reported(rows, "target", values)

    def _errors_of(self, rows: Rows) -> Array:
        return self.se if rows.labels is self.rows.labels else read_variances(rows)[0]

    @classmethod
    def from_rows(
        cls, rows: Rows, design: Design, given: Callable[[Rows, Array], Array] | None = None
    ) -> Self:
        """A model for transformed data in the columns `y` and `var`; see `Scale` for `given`."""
        model = cls.__new__(cls)
        model.df = model._cov = model.formula = None
        model._given, model.prior_name = given, cls.conjugate
        model._load(rows, design)
        return model


def _sums(likelihood: Likelihood, part: Normal) -> Sums:
    used, x = part.informative, part.observed - part.design.offset
    return likelihood.sums_of(x[used], part.errors.variance[used], part.design.basis[used])
