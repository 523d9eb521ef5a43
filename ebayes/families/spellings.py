"""Data as users have them, turned into the columns that the models take."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ebayes.core.errors import InputError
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


def as_counts(rows: Rows, share: str, count: str, size: str) -> Rows:
    """Counts from a proportion or a rate, which must be one to the digits that it has."""
    if share not in rows.columns:
        return rows
    if count in rows.columns or size not in rows.columns:
        raise InputError(f"`{share}=` takes the place of `{count}=`, and needs `{size}=`.")
    columns = dict(rows.columns)
    values, sizes = columns.pop(share), columns[size]
    rows.refuse(
        (values < 0) | (values > (1 if share == "proportion" else 1e300)),
        lambda i: f"`{share}=` is {values[i]:g}",
        "Give a share between 0 and 1, or a percentage with its sign, as 12.5%."
        if share == "proportion"
        else "Give a finite rate that is not negative.",
    )
    with np.errstate(invalid="ignore"):
        columns[count] = np.round(values * sizes)
        rounding = np.full(len(rows), 1e-12) * values
        for digits in range(15, -1, -1):
            rounded = np.abs(np.round(values, digits) - values) <= 1e-14 * values
            rounding = np.where(rounded, 0.5 * 10.0**-digits, rounding)
        off = np.abs(values * sizes - columns[count]) > (rounding + 1e-7 * values) * sizes
    rows.refuse(
        off,
        lambda i: f"{values[i]:g} of {sizes[i]:g} is {values[i] * sizes[i]:g}, not a whole count",
        f"Check that `{share}=` is for each one of `{size}=`. For adjusted figures, give "
        "estimates with their errors.",
    )
    return replace(rows, columns=columns)
