"""Checks of counts and their sizes."""

import numpy as np

from ebayes.core.arrays import Array
from ebayes.core.rows import Rows


def read_counts(rows: Rows, names: tuple[str, ...], size: Array) -> tuple[Array, Array, Array]:
    """Counts and sizes, both zero where either is missing, and their ratio."""
    count = rows.columns[names[0]]
    _refuse_negative(rows, names[0], count)
    _refuse_negative(rows, names[1], size)
    count, given = _whole_numbers(rows, names[0], count), ~(np.isnan(count) | np.isnan(size))
    if given.all() and size.all():
        return count, size, count / size
    ratio = count / np.where(given & (size > 0), size, np.nan)
    return np.where(given, count, 0), np.where(given, size, 0), ratio


def read_proportions(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """Successes, trials, their ratio and its standard error."""
    successes = rows.columns["successes"]
    if "trials" not in rows.columns and not np.isnan(successes).all():
        raise rows.error("The successes need their trials. Give `trials=`.")
    y, n, ratio = read_counts(rows, ("successes", "trials"), rows.columns.get("trials", successes))
    n = _whole_numbers(rows, "trials", n)
    rows.refuse(
        y > n,
        lambda i: f"{y[i]:.0f} successes in {n[i]:.0f} trials",
        "Check `successes=` and `trials=`.",
    )
    size = np.where(n > 0, n, np.nan)
    share = np.clip(y, 0.5, size - 0.5) / size  # none or all would claim an error of zero
    return y, n, ratio, np.where(n > 0, np.sqrt(share * (1 - share) / size), np.inf)


def _refuse_negative(rows: Rows, argument: str, values: Array) -> None:
    rows.refuse(
        (values < 0) | np.isinf(values),
        lambda i: f"`{argument}=` is {values[i]:g}",
        "Give a finite number that is not negative; leave an unknown one empty.",
    )


def _whole_numbers(rows: Rows, argument: str, values: Array) -> Array:
    """Refuses fractions, but not the rounding error of a computed count."""
    rounded = np.round(values)
    if np.array_equal(rounded, values):
        return values
    rows.refuse(
        np.abs(values - rounded) > 1e-9 * np.maximum(rounded, 1).clip(None, 1e6),
        lambda i: f"`{argument}=` is {values[i]:.12g}, not a whole number",
        "Give counts, not rates or shares. For estimates with standard errors, use Normal.",
    )
    return rounded
