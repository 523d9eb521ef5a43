"""`means`: marginal means, their differences and slopes, and means over a population."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack
from scipy.special import ndtr, ndtri, stdtrit

from ebayes.core.model import Model
from ebayes.core.predictions import summary_for
from ebayes.core.reading import new_rows
from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.data.arguments import label_rows
from ebayes.data.errors import InputError, check_choice, check_switch, generator
from ebayes.data.frames import as_frame
from ebayes.data.rows import Rows
from ebayes.inference.grids import covariates, reference_grid
from ebayes.inference.linear import Linear, check_one_prior, fitted_part
from ebayes.inference.sandwich import with_errors
from ebayes.inference.sums import Units, by_group, in_order, summed, with_limits
from ebayes.inference.wald import table_of
from ebayes.numerics.arrays import Array, Positions

_MOST_PAIRED = 100


def means(
    fit: Fit,
    by: Any = (),
    *,
    at: Mapping[str, Any] | None = None,
    pairs: bool = False,
    slope: str | None = None,
    scale: str = "response",
    over: Any = None,
    weights: Any = 1,
    errors: str = "model",
    cluster: Any = None,
) -> pd.DataFrame:
    """Marginal means: predictions without the random effects, averaged over the other covariates.

    Other categories count equally, and other numbers are at their means, as in R's emmeans.

    Parameters
    ----------
    by
        The covariate to give a mean for each value of, or a list of them.
    at
        Values for some covariates, as in `{"dose": 10}` or `{"age": [20, 40]}`.
    pairs
        Give each difference instead, the earlier less the later, with Tukey's adjustment.
    slope
        Give the slope in this covariate instead of the mean.
    scale
        `response`, or `link`.
    over, weights
        A table of a population's cells and their sizes, to average over: poststratification. If it
        names the groups, their effects count; otherwise those are averaged over.
    errors, cluster
        As for `coefficients`.

    Returns
    -------
    `estimate`, `se`, `df`, `lower` and `upper`; and for differences and slopes, `p`. For estimates
    with errors, `new_lower` and `new_upper` are the usual t interval for a new unit's true value.
    """
    check_one_prior(fit, "means")
    by, at = [by] if isinstance(by, str) else list(by), dict(at or {})
    on_link = check_choice("scale", scale, ("response", "link"), "`scale=`") == "link"
    response = fit.model.likelihood.response
    if over is None:
        by += [name for name, values in at.items() if name not in by and np.size(values) > 1]
        frame = reference_grid(fit.model, by, at)
    elif on_link or errors != "model":
        raise InputError(
            "A population's mean is on the response's scale, with the model's errors. Leave out "
            "`scale=` and `errors=`."
        )
    else:
        frame = as_frame(over).assign(**at)
    codes, index = _cells(frame, by, over is None)
    sizes = label_rows(frame, None, None, {}).finite("weights", weights if over is not None else 1)
    if sizes.min() < 0 or not (totals := np.bincount(codes, sizes)).all():
        raise InputError("`weights=` must not be negative, or all zero in any mean. Check them.")
    averages = by_group(codes, sizes / totals[codes], len(index))
    contrast, labels = _pairs(index) if check_switch("pairs", pairs) else (np.eye(0), index)
    if over is not None or (response.is_bent and not on_link):
        table = _of_predictions(fit, frame, averages, contrast, slope, over is not None)
    else:
        linear = with_errors(fit, errors, cluster)
        table = _of_coefficients(fit, linear, frame, averages, contrast, slope, on_link)
    if pairs and len(index) > 2:
        table = _by_tukey(table, len(index), fit.level)
    table = (table if pairs or slope else table.drop(columns="p")).set_axis(labels)
    what = (
        "Differences between " * pairs + (f"slopes in {slope}" if slope else "means")
    ).capitalize()
    summary = f"{what}, on the scale of the {scale}, with {100 * fit.level:g}% intervals."
    return annotated(table, summary, level=fit.level)


def _cells(frame: pd.DataFrame, by: list[str], is_ordered: bool) -> tuple[Positions, pd.Index]:
    if not by:
        return np.zeros(len(frame), np.intp), pd.Index(["all"], name="mean")
    rows = label_rows(frame, None, None, {})
    keys = [rows.keys("by", name) for name in by]
    labels = keys[0] if len(by) == 1 else pd.MultiIndex.from_arrays(keys)
    index: Any
    codes, index = labels.factorize() if is_ordered else in_order(labels)
    return codes, index.set_names(by)


def _pairs(index: pd.Index) -> tuple[Array, pd.Index]:
    if not 2 <= len(index) <= _MOST_PAIRED:
        raise InputError(
            f"Pairs need from 2 to {_MOST_PAIRED} means, not {len(index):,}. Check `by=`."
        )
    first, second = np.triu_indices(len(index), 1)
    names = [", ".join(map(str, label)) if index.nlevels > 1 else str(label) for label in index]
    labels = [f"{names[a]} − {names[b]}" for a, b in zip(first, second, strict=True)]
    return np.eye(len(index))[first] - np.eye(len(index))[second], pd.Index(labels, name="pair")


def _rows(model: Model, frame: pd.DataFrame, without_effects: bool = True) -> Rows:
    """Without any outcome."""
    rows = new_rows(model, frame, {})
    columns = {model.likelihood.arguments[0]: np.full(len(rows), np.nan)}
    return replace(rows, columns=columns, without_effects=without_effects)


def _nudged(model: Model, frame: pd.DataFrame, slope: str) -> tuple[pd.DataFrame, float]:
    """The rows a little above and then a little below in that covariate, and the gap between."""
    numbers = [name for name in covariates(model) if model.rows.kind(name).role == "number"]
    check_choice("covariate of numbers", slope, numbers, "`slope=`")
    step = 1e-4 * float(np.std(model.rows.finite("slope", slope)))
    sides = (frame.assign(**{slope: frame[slope] + side * step}) for side in (1, -1))
    return pd.concat(sides, ignore_index=True), 2 * step


def _of_coefficients(
    fit: Fit,
    linear: Linear,
    frame: pd.DataFrame,
    averages: csr_array,
    contrast: Array,
    slope: str | None,
    on_link: bool,
) -> pd.DataFrame:
    """Means are taken on the link's scale. What follows from those is by the delta method."""
    model = linear.model
    frame, gap = _nudged(model, frame, slope) if slope else (frame, 1.0)
    try:
        design = model.design.for_rows(_rows(model, frame))
    except InputError as error:
        raise InputError(
            f"A mean cannot be estimated, in the grid of covariates: {error}"
        ) from None
    halves = np.split(
        np.column_stack([linear.columns(design), design.offset + np.zeros(len(frame))]),
        1 + bool(slope),
    )
    columns = np.vstack([averages @ half for half in halves])
    weights, eta = columns[:, :-1], columns @ np.r_[linear.estimate, 1]

    def reported(eta: Array) -> Array:
        return eta if on_link else model.to_reported(model.likelihood.response.inverse_link(eta))

    step = 1e-6 * np.maximum(np.abs(eta), 1e-2)
    values = reported(eta)
    slopes = weights * ((reported(eta + step) - reported(eta - step)) / (2 * step))[:, None]
    if slope:
        values, slopes = (np.subtract(*np.split(part, 2)) / gap for part in (values, slopes))
    if contrast.size:
        values, slopes = contrast @ values, contrast @ slopes
    table = table_of(linear, slopes, values, fit.level)
    if slope or contrast.size:
        return table
    on_own_scale = table_of(linear, weights, eta, fit.level)
    table = table.assign(
        **{end: reported(on_own_scale[end].to_numpy()) for end in ("lower", "upper")}
    )
    if (
        model.likelihood.is_normal
        and model.prior.has_spread
        and (spread := _between(fit)) is not None
    ):
        reach = stdtrit(table["df"], (1 + fit.level) / 2) * np.sqrt(
            on_own_scale["se"] ** 2 + spread
        )
        ends = (reported(eta + side * reach.to_numpy()) for side in (-1, 1))
        table = table.assign(**dict(zip(("new_lower", "new_upper"), ends, strict=True)))
    return table


def _between(fit: Fit) -> float | None:
    """The variance of a new unit's true value, in new groups; None if that depends on the unit."""
    model, point = fit.model, fitted_part(fit)[1]
    is_even = all(level.is_plain and level.names == ["Intercept"] for level in model.design.levels)
    if not is_even or isinstance(model.likelihood.options.get("spread"), str):
        return None
    return float(point.spread[0] + (np.trace(point.cov[0]) if model.design.levels else 0))


def _of_predictions(
    fit: Fit,
    frame: pd.DataFrame,
    averages: csr_array,
    contrast: Array,
    slope: str | None,
    is_population: bool,
) -> pd.DataFrame:
    """Means of the rows' own expected outcomes, from their joint posterior."""
    model = fit.model
    effects: bool | str = False
    if is_population:
        levels = (level for level in model.design.levels if not level.term.is_curve)
        named = [name in frame for level in levels for name in level.term.factors]
        if any(named) and not all(named):
            raise InputError(
                "`over=` names only some of the groupings. Give all their columns, or none."
            )
        effects = all(named) or "average"
    weights = csr_array(contrast @ averages) if contrast.size else averages
    if slope:
        frame, gap = _nudged(model, frame, slope)
        weights = csr_array(hstack([weights, -weights]) / gap)
    posterior, summary = summary_for(fit, _rows(model, frame, effects is not True), effects)
    sums = summed(
        Units(model, posterior, summary["estimate"], summary["sd"]), weights, generator(0)
    )
    is_mean = not (slope or contrast.size)
    table = with_limits(sums.estimate, sums.variance, fit.level, is_mean and model.support[0] >= 0)
    table = table.rename(columns={"sd": "se"})
    table.insert(2, "df", np.inf)
    if is_mean:
        table["upper"] = np.minimum(table["upper"], model.support[1] * model.stretch)
    return table.assign(p=2 * ndtr(-(table["estimate"] / table["se"]).abs()))


def _range_quantile(level: float, count: int, df: float) -> float:
    """Of the studentized range. Secants from Bonferroni's bound take a third of SciPy's steps."""
    from scipy.optimize import newton
    from scipy.stats import studentized_range

    def excess(log_range: float) -> float:
        return float(ndtri(studentized_range.cdf(np.exp(log_range), count, df)) - ndtri(level))

    bound = np.log(-(2**0.5) * stdtrit(df, (1 - level) / (count * (count - 1))))
    root, search = newton(excess, bound, x1=bound - 0.03, tol=1e-5, full_output=True, disp=False)
    if search.converged and np.isfinite(root):
        return float(np.exp(root))
    return float(studentized_range.ppf(level, count, df))


def _by_tukey(table: pd.DataFrame, count: int, level: float) -> pd.DataFrame:
    """Intervals and p-values that hold for all the pairs of so many means at once."""
    from scipy.stats import studentized_range

    df, estimate = table["df"].to_numpy(), table["estimate"].to_numpy()
    wide = (table["upper"] - table["lower"]).to_numpy() / 2 / stdtrit(df, (1 + level) / 2)
    # Each quantile takes several double integrals, so they are interpolated in 1/df.
    knots = np.unique(np.quantile(1 / df, np.linspace(0, 1, min(5, len(df)))).round(9))
    with np.errstate(divide="ignore"):
        critical = [_range_quantile(level, count, knot) for knot in 1 / knots]
    reach = np.interp(1 / df, knots, critical) * wide / 2**0.5
    p = studentized_range.sf(2**0.5 * np.abs(estimate) / wide, count, df)
    return table.assign(lower=estimate - reach, upper=estimate + reach, p=p)
