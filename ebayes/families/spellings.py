"""Data as users have them, turned into the columns that the models take."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ebayes.core.arrays import Array
from ebayes.core.errors import InputError, check_positive
from ebayes.core.model import Model
from ebayes.core.rows import Rows

ERRORS = ("lower", "upper", "sd", "n")


def as_estimates(model: Model, rows: Rows, confidence: float) -> Rows:
    """Standard errors from limits or from sds, and ratios as their logarithms."""
    columns = dict(rows.columns)
    ways = [name for name in ("se", "var", "cov", "lower", "sd") if name in columns]
    for pair in (ERRORS[:2], ERRORS[2:]):
        if (pair[0] in columns) != (pair[1] in columns):
            raise InputError(f"`{pair[0]}=` and `{pair[1]}=` go together. Give both.")
    if len(ways) > 1:
        raise InputError(f"`{ways[0]}=` and `{ways[1]}=` both give the errors. Leave one out.")
    if model.log and "sd" in columns:
        raise InputError("`sd=` does not go with `log=`. Give limits, or the logarithm's `se=`.")
    if "lower" in columns:
        low, high = columns["lower"], columns["upper"]
        y = columns.get("y", np.full(len(rows), np.nan))
        rows.refuse(
            (low > high) | (y < low) | (y > high),
            lambda i: f"the estimate {y[i]:g} is not between its limits {low[i]:g} and {high[i]:g}",
            "Check `lower=` and `upper=`.",
        )
    for name in ("y", "lower", "upper", "mean"):
        if name in columns:
            columns[name] = model.from_reported(rows, name, columns[name])
    if "lower" in columns:
        low, high = columns.pop("lower"), columns["upper"]
        columns["se"] = (high - low) / (2 * ndtri((1 + confidence) / 2))
    if "sd" in columns:
        sd, n = columns.pop("sd"), columns.pop("n")
        rows.refuse((sd < 0) | (n < 0), lambda _: "`sd=` or `n=` is negative", "Check them.")
        columns["se"] = np.where(n == 0, np.inf, sd / np.sqrt(np.where(n == 0, 1, n)))
    return replace(rows, columns=columns)


def limit_notes(rows: Rows, confidence: float) -> tuple[str, ...]:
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


def read_per(per: float | None) -> float | None:
    return None if per is None else check_positive("per", per)


def as_counts(rows: Rows, share: str, count: str, size: str, per: float | None) -> Rows:
    """Counts from a proportion or a rate. They are whole if its digits allow that in every row."""
    columns, unit = dict(rows.columns), per or 1.0
    if "mean" in columns:
        columns["mean"] = columns["mean"] / unit
    if share not in columns:
        return replace(rows, columns=columns)
    if count in columns or size not in columns:
        raise InputError(f"`{share}=` takes the place of `{count}=`, and needs `{size}=`.")
    values, sizes = columns.pop(share), columns[size]
    rows.refuse(
        (values < 0) | (values > (unit if share == "proportion" else 1e300)),
        lambda i: f"`{share}=` is {values[i]:g}",
        f"Give a share between 0 and {unit:g}. For percentages, give `per=` as 100, or write them "
        "with their sign, as 12.5%."
        if share == "proportion"
        else "Give a finite rate that is not negative.",
    )
    with np.errstate(invalid="ignore"):
        implied, slack = values * sizes / unit, (_rounding(values) + 1e-7 * values) * sizes / unit
        whole = not np.any(np.abs(implied - np.round(implied)) > slack)
    columns[count] = np.round(implied) if whole else implied
    notes = _per_notes(share, size, implied, slack) if per is None else ()
    return replace(rows, columns=columns, notes=(*rows.notes, *notes))


def _rounding(values: Array) -> Array:
    """Half of each value's last digit."""
    rounding = 1e-12 * values
    for digits in range(15, -1, -1):
        rounded = np.abs(np.round(values, digits) - values) <= 1e-14 * values
        rounding = np.where(rounded, 0.5 * 10.0**-digits, rounding)
    return rounding


def _per_notes(share: str, size: str, implied: Array, slack: Array) -> tuple[str, ...]:
    """Signs that rates are per 100 or more, from the counts that they imply as they stand."""
    used = np.isfinite(implied) & (implied > 0)
    implied, slack = implied[used], slack[used]
    if not len(implied):
        return ()
    start = (
        f"`{share}=` is taken for each one of `{size}=`, which makes {np.median(implied):,.0f} "
        "events in a typical unit"
    )
    for per in (1e6, 1e5, 1e4, 1e3, 1e2):
        off = np.abs(implied / per - np.maximum(np.round(implied / per), 1))
        by_chance = np.log(np.minimum(2 * slack / per, 1)).sum()
        if np.all(off <= slack / per) and by_chance < np.log(1e-3):
            return (
                f"{start}. But its digits show that it is per {per:,.0f}, and then this fit is "
                f"wrong. Give `per=` as {per:.0f}.",
            )
    if share == "rate" and np.median(slack / np.sqrt(implied)) > 1:
        return (
            f"{start}, and errors finer than its last digit. If it is per 1,000 or 100,000, give "
            "that in `per=`; if not, give `per=` as 1.",
        )
    return ()
