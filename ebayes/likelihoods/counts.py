"""What counts out of a size, trials or exposure, have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.data import faint
from ebayes.data.errors import InputError, counted
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask


class Counts(Likelihood):
    extras: ClassVar[tuple[str, ...]] = ("per", "spread", "neighbours")
    is_discrete = True
    count: Array
    size: Array
    """Both are zero for a unit without information."""

    @abstractmethod
    def events(self) -> Array:
        """How many each unit has of the rarer outcome."""

    @cached_property
    def fractional(self) -> Mask:
        """The rows whose events or trials are not whole numbers."""
        is_fractional: Mask = self.count != np.rint(self.count)
        return (
            is_fractional | (self.size != np.rint(self.size))
            if self.support[1] == 1
            else is_fractional
        )

    @classmethod
    def translate(cls, rows: Rows, options: Mapping[str, Any]) -> Rows:
        (share,), (count, size) = cls.alternatives, cls.arguments
        rows = _as_counts(rows, share, count, size, options.get("per"))
        if "weights" not in (columns := dict(rows.columns)):
            return rows
        weights = columns.pop("weights")  # a row is the mean of so many
        columns[size] = columns.get(size, 1) * weights
        if count in columns:
            columns[count] = columns[count] * weights
        return replace(rows, columns=columns)

    def noise_sd(self, theta: Array) -> Array:
        if self.response.is_bent:
            return np.where(self.informative, super().noise_sd(theta), np.nan)
        size = np.where(self.informative, self.size, np.nan)
        return np.sqrt(self.sampling_variance(theta) / size)

    def filled(self) -> tuple[Array, Array]:
        return self.count, np.where(self.informative, self.size, 1)

    def simulate(self, truth: Array, rng: np.random.Generator, scale: Array | None = None) -> Array:
        if self.response.is_bent:
            return super().simulate(truth, rng)
        return np.where(self.informative, self.random(rng, self.size, truth), np.nan)

    def on_link_scale(self) -> tuple[Array, Array]:
        """A unit without events stands where it would expect a fiftieth of one."""
        if self.response.is_changed:
            return super().on_link_scale()
        size = np.where(self.informative, self.size, np.nan)
        margin = 0.02 * np.minimum(self.support[1] * size, 1)
        rate = np.clip(self.count, margin, self.support[1] * size - margin) / size
        return self.link(rate), (self.events() + 0.5) ** -0.5

    def faint(self) -> Mask:
        return faint.counts(self.rows, self.count, self.size, self.observed)

    def cautions(self) -> tuple[str, ...]:
        if not (rows := self.fractional).any():
            return ()
        return (
            f"The counts of {counted(int(rows.sum()), 'row')} ({self.rows.names(rows)}) are not "
            "whole numbers. They are taken to be as precise as whole counts of their size, which "
            "adjusted or weighted figures may not be; and they cannot be split by validate, or go "
            "into a twin other than the marginal one. If they are shares or rates, give them as "
            "`proportion=` or `rate=`, with `per=`.",
        )

    def notes(self) -> tuple[str, ...]:
        if self.count.any() and (self.support[1] > 1 or (self.count < self.size).any()):
            return ()
        return (
            f"No unit had {'a failure' if self.count.any() else 'an event'}, so the data only "
            "bound the rates. Read the intervals rather than the estimates.",
        )


def need_whole(counts: Counts, purpose: str) -> None:
    counts.rows.refuse(
        counts.fractional,
        lambda i: f"the counts, {counts.count[i]:g} in {counts.size[i]:g}, are not whole numbers",
        f"{purpose} needs whole ones. Round them, or leave that out.",
    )


def read_counts(rows: Rows, names: tuple[str, ...], size: Array) -> tuple[Array, Array, Array]:
    """Counts and sizes, both zero where either is missing, and their ratio."""
    count = rows.columns[names[0]]
    _refuse_negative(rows, names[0], count)
    _refuse_negative(rows, names[1], size)
    count, given = tidied(count), ~(np.isnan(count) | np.isnan(size))
    if given.all() and size.all() and "faint" not in rows.columns:
        return count, size, count / size
    ratio = count / np.where(given & (size > 0), size, np.nan)
    given &= rows.columns.get("faint", 0) == 0
    return np.where(given, count, 0), np.where(given, size, 0), ratio


def _refuse_negative(rows: Rows, argument: str, values: Array) -> None:
    rows.refuse(
        (values < 0) | np.isinf(values),
        lambda i: f"`{argument}=` is {values[i]:g}",
        "Give a finite number that is not negative; leave an unknown one empty.",
    )


def tidied(values: Array) -> Array:
    """Without the rounding error of a computed count."""
    rounded = np.round(values)
    if np.array_equal(rounded, values):
        return values
    near = np.abs(values - rounded) <= 1e-9 * np.maximum(rounded, 1).clip(None, 1e6)
    return np.where(near, rounded, values)


def _as_counts(rows: Rows, share: str, count: str, size: str, per: float | None) -> Rows:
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
