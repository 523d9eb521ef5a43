"""The models that users build. Each reads its arguments, and puts the three parts together."""

from collections.abc import Mapping
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.core.priors import Prior
from ebayes.core.reading import add_notes, read_model
from ebayes.core.result import Fit
from ebayes.data.errors import InputError, check_choice
from ebayes.data.formula import has_levels, has_offset, is_formula
from ebayes.data.partitions import Partitions, as_partitions, is_partitioned
from ebayes.data.summary import unnamed_columns
from ebayes.fitting.earlier import under
from ebayes.fitting.options import checked
from ebayes.likelihoods.binomial import BinomialLikelihood
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.likelihoods.poisson import PoissonLikelihood
from ebayes.likelihoods.vectors import MultiBinomialLikelihood, MultiNormalLikelihood
from ebayes.marginals.registry import join, named_priors
from ebayes.priors.levels import NoSpread


class Described(Model):
    """A model from a user's arguments. A subclass names its likelihood in `kind`."""

    kind: type[Likelihood]

    def __init__(
        self,
        columns: Mapping[str, Any],
        options: Mapping[str, Any],
        *,
        data: Any = None,
        unit: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | Prior[Any] | Fit | None = None,
    ) -> None:
        """`data` may also be a model of that likelihood, which this one then becomes."""
        given = {**columns, "mean": mean, "unit": unit, "by": by}
        earlier, prior = (prior, None) if isinstance(prior, Fit) else (None, prior)
        if is_partitioned(data):
            if earlier is not None:
                raise InputError("A fit as `prior=` takes units in memory. Give a part at a time.")
            if has_offset(mean) and not has_levels(mean) and by is None:
                raise InputError(
                    "Offsets in `mean=` need all the rows at once. Load them, or give `by=`."
                )
            named = {k: v for k, v in options.items() if k in self.kind.extras} | given
            used = {k: v for k, v in named.items() if v is not None} | {"prior": prior}
            if "sd" in used and "category" not in self.kind.layout:
                used.setdefault("df", np.inf)  # no partition would know the others' variances
            self.partitions = Partitions(as_partitions(data), used, "category" in self.kind.layout)
            self.name, self.grouped = self.kind.name, by is not None
            return
        if not isinstance(data, Model):
            unasked = prior is None
            if not isinstance(prior, Prior):
                known = named_priors(self.kind)
                kind = f"prior for {self.kind.name}"
                prior = known[check_choice(kind, prior or next(iter(known)), known)]
            data = read_model(self.kind, checked(options), prior, data, given)
            is_single = data.size is not None and data.support[1] == 1 and data.size.max() <= 1
            if unasked and data.design.levels and (is_single or data.prior.is_mixture):
                data = data.with_prior(NoSpread())
            join(data)  # which refuses data that do not go with the prior
        if earlier is not None:
            data = under(data, earlier)
        self.earlier, parts = data.earlier, (data.likelihood, data.prior, data.design, data.formula)
        super().__init__(*parts, data.reusable, data.spread_design)


class Normal(Described):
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
        Or standard deviations, and sample sizes. The errors are then taken as estimated, each on
        n − 1 degrees of freedom, and are shrunk too. So are those of a table from `summarize`.
    log
        For ratios, such as odds ratios. Estimates, limits and a known mean are given and reported
        as ratios. The errors, `sd` and the prior are on the log scale.
    df
        A column of each error's own degrees of freedom; with `n`, it is the records' variances
        that are alike. One number says that the errors' common scale (or `cov`) was estimated on
        so many, and infinity that the errors are known.
    data
        A pandas, Polars or Dask DataFrame, or a folder of Parquet files.
    unit
        The units' labels.
    by
        Groups, each of which gets its own prior.
    mean
        The prior mean: a formula such as `"~ x + C(region)"`, or a known number or column.
        Grouping terms such as `(1 | school)` or `(x | school/class)` add levels. With those and
        no errors, the rows are raw records. So do `spatial(area)`, and for time `ar1(t)`,
        `ar1(t | g)`, `rw1(t)` and `rw2(t)`.
    neighbours
        For `spatial`: a table of pairs, a square matrix, a libpysal graph or a GeoDataFrame; or
        a file of pairs, in GAL or in GeoJSON.
    spread
        A formula for the log of the prior's variance, such as `"~ log(se)"`; or a known variance.
    prior
        The prior's shape: `normal`; `point-normal` or `point-laplace` if most units are at the
        mean; `student-t` for heavy tails; `scale-mixture` for any symmetric hump; `npmle` for any.
        Or an earlier fit, whose prior these units then get unchanged.
    null
        `empirical` takes the z-scores of units without an effect to be normal with the mean and
        the sd that the central ones show, and not with 0 and 1.
    """

    kind = NormalLikelihood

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
        df: Any = None,
        data: Any = None,
        unit: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        neighbours: Any = None,
        spread: str | float | None = None,
        prior: str | Fit | None = None,
        null: str | None = None,
    ) -> None:
        if cov is not None and any(v is not None for v in (se, var, lower, sd, by)):
            raise InputError(
                "`cov=` holds the errors and ties all units together. "
                "Leave out `se=`, `var=` and `by=`."
            )
        errors = {"se": se, "var": var, "lower": lower, "upper": upper, "sd": sd, "n": n}
        options = {
            "cov": cov,
            "confidence": confidence,
            "log": log,
            **_of_prior(spread, neighbours),
            **({} if null is None else {"null": null}),
        }
        df, errors["n"], notes = unnamed_columns(data, se, df, n)
        if isinstance(df, str) or np.ndim(df):
            if cov is not None:
                raise InputError(
                    "With `cov=`, `df=` is one number for the whole matrix. Give that."
                )
            errors["df"], options = df, options | {"df": None, "estimated": True}
        elif df is None and sd is not None:
            options |= {"df": None, "estimated": True}
        else:
            options["df"] = None if df == np.inf else df
        if cov is None and all(v is None for v in errors.values()) and has_levels(mean):
            if prior not in (None, "none"):
                raise InputError(
                    "Without errors the rows are raw records, whose noise takes the place of a "
                    "prior for each. Leave out `prior=`, or give `se=`."
                )
            options, prior = options | {"records": True}, "none"
        super().__init__(
            {"y": y, **errors}, options, data=data, unit=unit, by=by, mean=mean, prior=prior
        )
        if notes:
            add_notes(self, notes)


class Binomial(Described):
    """yᵢ ~ Binomial(nᵢ, θᵢ), θᵢ ~ Beta with the mean mᵢ and one concentration α + β.

    Parameters
    ----------
    successes, trials
        A unit with no trials, or a missing value, keeps its row and gets the prior mean. Numbers
        that are not whole get a warning.
    proportion
        In place of the successes: their share of the trials, perhaps rounded.
    per
        Proportions are per so many trials, such as 100, as given and as reported.
    mean
        A formula for logit mᵢ, or a known proportion or column.
    spread
        A formula for the log of 1/concentration; or a known value of 1/concentration.
    prior
        The prior's shape: `beta`, `logit-normal`, or `npmle` for any; with grouping terms, `none`.
    data, unit, by, neighbours
        As for `Normal`.
    """

    kind = BinomialLikelihood

    def __init__(
        self,
        successes: Any = None,
        trials: Any = None,
        *,
        proportion: Any = None,
        per: float | None = None,
        data: Any = None,
        unit: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        neighbours: Any = None,
        spread: str | float | None = None,
        prior: str | Fit | None = None,
    ) -> None:
        columns = {"successes": successes, "proportion": proportion, "trials": trials}
        options = {"per": per, **_of_prior(spread, neighbours)}
        super().__init__(columns, options, data=data, unit=unit, by=by, mean=mean, prior=prior)


class Poisson(Described):
    """yᵢ ~ Poisson(θᵢ × exposureᵢ), θᵢ ~ Gamma with the mean mᵢ and one shape.

    Parameters
    ----------
    counts
        Numbers of events. Those that are not whole get a warning.
    exposure
        The time, traffic or expected count that each arose from; one by default. Estimates are
        rates per unit of it. A unit with no exposure, or a missing value, keeps its row and gets
        the prior mean.
    rate
        In place of the counts: the events for each unit of exposure, perhaps rounded.
    per
        Rates are per so much exposure, such as 100,000, as given and as reported.
    mean
        A formula for log mᵢ, or a known rate or column.
    spread
        A formula for the log of 1/shape; or a known value of 1/shape, the overdispersion.
    prior
        The prior's shape: `gamma`, `log-normal`, or `npmle` for any; with grouping terms, `none`.
    data, unit, by, neighbours
        As for `Normal`.
    """

    kind = PoissonLikelihood

    def __init__(
        self,
        counts: Any = None,
        exposure: Any = None,
        *,
        rate: Any = None,
        per: float | None = None,
        data: Any = None,
        unit: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        neighbours: Any = None,
        spread: str | float | None = None,
        prior: str | Fit | None = None,
    ) -> None:
        columns = {"counts": counts, "rate": rate, "exposure": exposure}
        options = {
            "per": per,
            "has_exposure": exposure is not None,
            **_of_prior(spread, neighbours),
        }
        super().__init__(columns, options, data=data, unit=unit, by=by, mean=mean, prior=prior)


class MultiNormal(Described):
    """Yᵢ ~ N(θᵢ, Dᵢ), θᵢ ~ N(meanᵢ, Σ): N units, each estimated in K related categories.

    Each data argument is an N × K array, DataFrame or xarray DataArray; or a list of K columns of
    `data`; or, with `category`, one column of long-form rows.

    Parameters
    ----------
    y
        The raw estimates. A missing cell is predicted from the unit's other categories.
    se, var, cov
        One of: standard errors, variances, or N × K × K covariances of each unit's errors. In
        long form, `cov` lists the K columns that hold each row's row of that matrix.
    category
        The column that names each long-form row's category; otherwise the K names.
    mean
        A formula in the units' covariates, fitted for each category; or known values.
    prior
        `normal`; or `mixture`, of covariance patterns, if most effects are zero or differ in which
        categories they touch. Or an earlier fit.
    error_correlation
        With `se`: the K × K correlation of each unit's errors; or `estimate`, to take it from the
        units that look null.
    lower, upper, confidence, sd, n, log, data, unit, by
        As for `Normal`.
    """

    kind = MultiNormalLikelihood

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
        data: Any = None,
        unit: Any = None,
        category: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | Fit | None = None,
        error_correlation: Any = None,
    ) -> None:
        errors = {"se": se, "var": var, "lower": lower, "upper": upper, "sd": sd, "n": n}
        columns = {"y": y, "cov": cov, **errors}
        options = {"category": category, "confidence": confidence, "log": log}
        options |= {} if error_correlation is None else {"error_correlation": error_correlation}
        super().__init__(columns, options, data=data, unit=unit, by=by, mean=mean, prior=prior)


class MultiBinomial(Described):
    """Xᵢc ~ Binomial(nᵢc, θᵢc), with a multivariate normal prior on the angles 2·arcsin√θᵢc.

    The likelihood is taken as normal on that scale, as in Brier, Zacks and Marlow (1984). The
    prior is reported there, and the units as probabilities.

    Parameters
    ----------
    successes, trials
        N × K counts, in any form that `MultiNormal` takes. A cell without trials is
        predicted from the unit's other categories.
    proportion
        In place of the successes: their share of the trials, perhaps rounded.
    per
        Proportions are per so many trials, such as 100, as given and as reported.
    mean
        A formula for the angles, or known proportions.
    data, unit, category, by, prior
        As for `MultiNormal`.
    """

    kind = MultiBinomialLikelihood

    def __init__(
        self,
        successes: Any = None,
        trials: Any = None,
        *,
        proportion: Any = None,
        per: float | None = None,
        data: Any = None,
        unit: Any = None,
        category: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | Fit | None = None,
    ) -> None:
        columns = {"successes": successes, "proportion": proportion, "trials": trials}
        options = {"category": category, "per": per}
        super().__init__(columns, options, data=data, unit=unit, by=by, mean=mean, prior=prior)


FAMILIES: tuple[type[Described], ...] = (Normal, Binomial, Poisson, MultiNormal, MultiBinomial)


def _of_prior(spread: Any, neighbours: Any) -> dict[str, Any]:
    return _spread(spread) | map_option(neighbours)


def map_option(neighbours: Any) -> dict[str, Any]:
    if isinstance(neighbours, str | PathLike):
        from ebayes.io.maps import read_map

        neighbours = read_map(Path(neighbours))
    return {} if neighbours is None else {"neighbours": neighbours}


def _spread(spread: Any) -> dict[str, Any]:
    if spread is None or (is_formula(spread) and spread.replace(" ", "") == "~1"):
        return {}
    number = (
        isinstance(spread, Real) and not isinstance(spread, bool) and 0 <= float(spread) < np.inf
    )
    if not (number or is_formula(spread)):
        raise InputError(
            f"`spread=` is {spread!r}. Give a formula such as '~ x', or a number of zero or more."
        )
    return {"spread": float(spread) if number else spread}


def described(model: Model) -> Model:
    """The same model, as an instance of its public class if it has one."""
    families: list[Any] = [family for family in FAMILIES if family.kind is type(model.likelihood)]
    return families[0](None, data=model) if families else model
