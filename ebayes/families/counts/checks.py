"""Checks of counts and their sizes."""

from typing import Any

import numpy as np

from ebayes.core.arrays import Array, Mask
from ebayes.core.errors import counted
from ebayes.core.rows import Rows


def read_counts(rows: Rows, names: tuple[str, ...], size: Array) -> tuple[Array, Array, Array]:
    """Counts and sizes, both zero where either is missing, and their ratio."""
    count = rows.columns[names[0]]
    _refuse_negative(rows, names[0], count)
    _refuse_negative(rows, names[1], size)
    count, given = _tidied(count), ~(np.isnan(count) | np.isnan(size))
    if given.all() and size.all() and "faint" not in rows.columns:
        return count, size, count / size
    ratio = count / np.where(given & (size > 0), size, np.nan)
    given &= rows.columns.get("faint", 0) == 0
    return np.where(given, count, 0), np.where(given, size, 0), ratio


def read_proportions(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """Successes, trials, their ratio and its standard error."""
    successes = rows.columns["successes"]
    if "trials" not in rows.columns and not np.isnan(successes).all():
        raise rows.error("The successes need their trials. Give `trials=`.")
    y, n, ratio = read_counts(rows, ("successes", "trials"), rows.columns.get("trials", successes))
    n = _tidied(n)
    rows.refuse(
        y > n,
        lambda i: f"{y[i]:.12g} successes in {n[i]:.12g} trials",
        "Check `successes=` and `trials=`.",
    )
    size = np.where(n > 0, n, np.nan)
    half = np.minimum(size, 1) / 2
    share = np.clip(y, half, size - half) / size  # none or all would claim an error of zero
    return y, n, ratio, np.where(n > 0, np.sqrt(share * (1 - share) / size), np.inf)


def _refuse_negative(rows: Rows, argument: str, values: Array) -> None:
    rows.refuse(
        (values < 0) | np.isinf(values),
        lambda i: f"`{argument}=` is {values[i]:g}",
        "Give a finite number that is not negative; leave an unknown one empty.",
    )


def _tidied(values: Array) -> Array:
    """Without the rounding error of a computed count."""
    rounded = np.round(values)
    if np.array_equal(rounded, values):
        return values
    near = np.abs(values - rounded) <= 1e-9 * np.maximum(rounded, 1).clip(None, 1e6)
    return np.where(near, rounded, values)


def fractional(model: Any) -> Mask:
    """The rows whose events or trials are not whole numbers."""
    found: Mask = model.count != np.rint(model.count)
    return found | (model.size != np.rint(model.size)) if model.support[1] == 1 else found


def fraction_notes(model: Any) -> tuple[str, ...]:
    if model.is_whole:
        return ()
    rows = fractional(model)
    return (
        f"The counts of {counted(int(rows.sum()), 'row')} ({model.rows.names(rows)}) are not "
        "whole numbers. They are taken to be as precise as whole counts of their size, which "
        "adjusted or weighted figures may not be; and they cannot be split by validate, or go "
        "into a twin other than the marginal one. If they are shares or rates, give them as "
        "`proportion=` or `rate=`, with `per=`.",
    )


def need_whole(model: Any, purpose: str) -> None:
    model.rows.refuse(
        fractional(model),
        lambda i: f"the counts, {model.count[i]:g} in {model.size[i]:g}, are not whole numbers",
        f"{purpose} needs whole ones. Round them, or leave that out.",
    )
