"""y ~ N(θ, se²): estimates with standard errors, or with a covariance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri, stdtrit

from ebayes.core.likelihood import Likelihood
from ebayes.core.shared_errors import OWN, own_variance, shared_errors
from ebayes.data import faint
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.likelihoods import nulls, ties
from ebayes.likelihoods.errors import (
    CorrelatedErrors,
    Errors,
    read_covariance,
    read_estimates,
    read_variances,
)
from ebayes.likelihoods.student import StudentErrors, moderated
from ebayes.numerics.arrays import Array, Mask, Positions
from ebayes.numerics.densities import log_normal


class Estimates(Likelihood):
    """What one estimate a unit and a vector of them have in common."""

    alternatives: ClassVar[tuple[str, ...]] = ("lower", "upper", "sd", "n")
    link_name, is_normal = "identity", True

    @staticmethod
    def log_density(xp: Any, y: Any, variance: Any, eta: Any) -> Any:
        return log_normal((y - eta) ** 2 / variance, xp.log(variance))

    @staticmethod
    def random(rng: np.random.Generator, variance: Array, theta: Array) -> Array:
        return rng.normal(theta, np.sqrt(variance))

    def noise_sd(self, theta: Array) -> Array:
        return self.se

    def on_link_scale(self) -> tuple[Array, Array]:
        return self.observed, self.se

    def _is_even(self) -> bool:
        """Whether the errors are too alike for any to be faint, or next to zero."""
        return not np.fmax.reduce(self.se) >= faint.GAP * np.fmin.reduce(self.se)

    def faint(self) -> Mask:
        if self._is_even():
            return super().faint()
        return faint.estimates(self.rows, self.observed, self.se, self.informative)

    def cautions(self) -> tuple[str, ...]:
        tied = () if self._is_even() else ties.notes(self.rows, self.observed, self.se)
        return *tied, *_limit_notes(self.rows, self.options.get("confidence", 0.95))

    @classmethod
    def translate(cls, rows: Rows, options: Mapping[str, Any]) -> Rows:
        """Standard errors from limits or from sds, and ratios as their logarithms."""
        columns = dict(rows.columns)
        ways = [name for name in ("se", "var", "cov", "lower", "sd") if name in columns]
        for pair in (("lower", "upper"), ("sd", "n")):
            if (pair[0] in columns) != (pair[1] in columns):
                raise InputError(f"`{pair[0]}=` and `{pair[1]}=` go together. Give both.")
        if len(ways) > 1:
            raise InputError(f"`{ways[0]}=` and `{ways[1]}=` both give the errors. Leave one out.")
        if options["log"] and "sd" in columns:
            raise InputError(
                "`sd=` does not go with `log=`. Give limits, or the logarithm's `se=`."
            )
        if "lower" in columns:
            low, high = columns["lower"], columns["upper"]
            y = columns.get("y", np.full(len(rows), np.nan))
            rows.refuse(
                (low > high) | (y < low) | (y > high),
                lambda i: (
                    f"the estimate {y[i]:g} is not between its limits {low[i]:g} and {high[i]:g}"
                ),
                "Check `lower=` and `upper=`.",
            )
        for name in ("y", "lower", "upper", "mean"):
            if name in columns and options["log"]:
                columns[name] = rows.logarithms(name, columns[name])
        if "lower" in columns:
            low, high = columns.pop("lower"), columns["upper"]
            columns["se"] = (high - low) / (2 * ndtri((1 + options["confidence"]) / 2))
        if "sd" in columns:
            sd, n = columns.pop("sd"), columns.pop("n")
            rows.refuse((sd < 0) | (n < 0), lambda _: "`sd=` or `n=` is negative", "Check them.")
            columns["se"] = np.where(n == 0, np.inf, sd / np.sqrt(np.where(n == 0, 1, n)))
        return replace(rows, columns=columns)


class NormalLikelihood(Estimates):
    name, arguments = "Normal", ("y", "se", "var")
    extras = ("cov", "df", "confidence", "log", "spread", "neighbours", "null")
    correction = nulls.EmpiricalNull()
    alternatives = (*Estimates.alternatives, "df")
    equation, links = "yᵢ ~ Normal(θᵢ, seᵢ²)", ("identity", "log")

    @classmethod
    def translate(cls, rows: Rows, options: Mapping[str, Any]) -> Rows:
        """Errors that were `estimated` keep their `df`, and the number of records behind them."""
        if rows.columns.keys() == {"y"} and not options["log"]:  # records, as they are
            return rows
        columns = dict(rows.columns)
        n, df = columns.get("n"), columns.pop("df", None)
        if df is not None:
            rows.refuse(
                df <= 0,
                lambda i: f"`df=` is {df[i]:g}",
                "Give degrees of freedom above zero, or leave the error empty.",
            )
            if "sd" not in columns:
                columns.pop("n", None)
        translated = super().translate(replace(rows, columns=columns), options)
        if not options.get("estimated") or (df is None and "sd" not in columns):
            return translated
        if n is None:
            assert df is not None
            translated = translated.with_columns(df=df)
        else:
            translated = translated.with_columns(df=n - 1 if df is None else df, n=n)
        errors = translated.columns.get("se", translated.columns.get("var", 0))
        rows.refuse(
            np.isnan(translated.columns["df"]) & (errors > 0) & np.isfinite(errors),
            lambda _: "the error has no degrees of freedom",
            "Fill in `df=`; inf means that the error is known.",
        )
        return translated

    def notes(self) -> tuple[str, ...]:
        if (null := self.options.get("null")) is None:
            return super().notes()
        return (
            *super().notes(),
            f"The empirical null has the mean {null['mean']:.2f} and the sd {null['sd']:.2f}. The "
            "raw values and their errors are shown with those taken out.",
        )

    def check(self, rows: Rows) -> None:
        (self.observed, y), df = read_estimates(rows), self.options.get("df")
        self.informative = ~np.isnan(y)
        if self.options.get("records"):  # their noise is not known until it has been fitted
            self.noise, self.equation = "sd", "yᵢ ~ Normal(θᵢ, (sd of the noise)²)"
            self.se = rows.columns.get("se", np.ones(len(y)))
            self.errors = Errors(y, self.se**2, self.informative, None)
        elif self.options.get("cov") is None:
            self.se, variance = read_variances(rows)
            self.informative &= np.isfinite(variance)
            self.errors = Errors(y, variance, self.informative, df)
            if "df" in rows.columns:
                self._moderate(y, variance)
            if OWN in rows.columns:
                self.equation = "y ~ Normal(θ, V), with the covariance V that was given"
        else:
            cov = read_covariance(self.options["cov"], rows)
            self.equation = "y ~ Normal(θ, V), with the covariance V that was given"
            self.se = np.where(np.isnan(self.observed), np.nan, np.sqrt(np.diag(cov)))
            self.errors = CorrelatedErrors(y, cov, self.informative, df)
        self.scale_df, self.inflation = self.errors.df, self.errors.inflation

    def _is_even(self) -> bool:
        if type(self.errors) is not Errors:
            return super()._is_even()
        smallest, largest = self.errors.extremes
        return largest < faint.GAP**2 * smallest

    def _moderate(self, y: Array, variance: Array) -> None:
        if moderation := moderated(self.rows, y, variance, self.options.get("variance_prior")):
            errors, self.variance_prior = moderation
            self.equation = (
                "yᵢ ~ Normal(θᵢ, σᵢ²), where each σᵢ² was estimated on its own degrees of freedom, "
                "and they share a scaled inverse chi-square prior"
            )
            self.errors, self.informative = errors, np.isfinite(errors.variance)
            self.se = np.where(self.informative & ~(self.se > 0), np.sqrt(errors.scale), self.se)

    def noise_sd(self, theta: Array) -> Array:
        return self.se if self.variance_prior is None else np.sqrt(self.errors.variance)

    def on_link_scale(self) -> tuple[Array, Array]:
        return self.observed, self.noise_sd(self.observed)

    def filled(self) -> tuple[Array, Array]:
        return self.errors.x, self.errors.variance

    def observe(self, pm: Any, xp: Any, size: Any, eta: Any, **data: Any) -> None:
        """Here the `size` is an sd."""
        pm.Normal("y", eta, size, **data)

    def simulate(self, truth: Array, rng: np.random.Generator, scale: Array | None = None) -> Array:
        if self.noise and scale is not None:  # it is the noise's own variance
            return np.where(self.informative, rng.normal(truth, scale[:, None] ** 0.5), np.nan)
        if (shared := shared_errors(self.rows)) is not None:
            values = rng.standard_normal((len(truth), shared.effects.max() + 1))
            truth = truth + np.einsum("jim,im->ji", values[:, shared.effects], shared.weights)
            own = np.sqrt(own_variance(self.rows, self.errors.variance))
            return np.where(self.informative, rng.normal(truth, own), np.nan)
        noise = self.errors.noise(len(truth), rng) * (1 if scale is None else scale[:, None] ** 0.5)
        return np.where(self.informative, truth + noise, np.nan)

    def raw_width(self, level: float) -> Array:
        if isinstance(errors := self.errors, StudentErrors):
            width = 2 * stdtrit(errors.total_df, (1 + level) / 2) * np.sqrt(errors.scale)
            return np.where(self.informative, width, np.inf)
        if (df := self.options.get("df")) is None:
            return super().raw_width(level)
        return np.asarray(2 * stdtrit(df, (1 + level) / 2) * self.se)

    def on(self, rows: Rows) -> Self:
        """Other units bring their own errors; the same ones keep their covariance."""
        same = rows.labels is self.rows.labels
        options = {k: v for k, v in self.options.items() if k != "variance_prior"}
        return type(self)(rows, self.options if same else options | {"cov": None})

    def with_data(self, data: Array, scale: float = 1.0) -> Self:
        options, columns = dict(self.options), self.rows.columns
        scale = 1.0 if self.noise else scale
        if options.get("cov") is not None:
            options["cov"] = scale * read_covariance(options["cov"], self.rows)
        errors = {k: columns[k] * scale**n for k, n in (("se", 0.5), ("var", 1)) if k in columns}
        return type(self)(self.rows.with_columns(y=data, **errors), options)

    def apart(self, positions: Positions) -> Self:
        columns = {"y": self.observed[positions], "se": self.noise_sd(self.observed)[positions]}
        return self.on(replace(self.rows.take(positions), columns=columns))


def _limit_notes(rows: Rows, confidence: float) -> tuple[str, ...]:
    if "upper" not in rows.columns:
        return ()
    reach = ndtri((1 + confidence) / 2) * rows.columns["se"]
    with np.errstate(invalid="ignore"):
        lopsided = np.abs(rows.columns["upper"] - rows.columns["y"] - reach) > 0.2 * reach
    if lopsided.mean() < 0.25:
        return ()
    return (
        f"The limits of {rows.names(lopsided)} are lopsided, but are treated as even about the "
        "estimate. Ratios need `log=`, and proportions or rates need their counts.",
    )
