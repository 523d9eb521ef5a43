"""A column of times, as steps from the first."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.kinds import Kind, as_times, misfit
from ebayes.data.labels import label_text
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Positions

_DIGITS = {"years and months": "%Y%m", "years, months and days": "%Y%m%d"}
"""Times that were given so are labelled so."""
_FINEST = 1000  # steps in the mean gap


@dataclass(frozen=True)
class Clock:
    column: str
    unit: str
    """`month` or `day` for dates, and otherwise empty."""
    origin: float
    step: float
    regular: bool
    """Whether every time is a whole number of steps."""
    kind: Kind
    grain: float = 0.0
    """If the fitted times held rounding error, the steps are rounded to multiples of this."""

    def steps(self, rows: Rows) -> Array:
        values = _in_unit(_times(rows, self.column, self.kind), self.unit)
        steps = (values - self.origin) / self.step
        if not self.regular:
            return self.grain * np.round(steps / self.grain) if self.grain else steps
        rows.refuse(
            np.abs(steps - steps.round()) > 1e-2,
            lambda _: f"the time in {self.column!r} falls between the fit's periods",
            f"Those are {self.step:g} {self.unit + 's ' if self.unit else ''}apart. Give one.",
        )
        return steps.round()

    def times(self, steps: Array) -> "pd.Index[Any]":
        """As numbers or dates."""
        values = self.origin + self.step * steps
        if self.unit == "month":
            return pd.DatetimeIndex(values.round().astype(int).astype("datetime64[M]"))
        if self.unit == "day":
            return _dates(values)
        values = values.round(9 - int(np.floor(np.log10(self.step))))
        return pd.Index(values.astype(int) if (values == values.round()).all() else values)

    def labels(self, steps: Array) -> "pd.Index[Any]":
        times = self.times(steps)
        if self.kind.order:
            return pd.Index([dict(enumerate(self.kind.order, 1)).get(time, time) for time in times])
        if self.kind.calendar == "1985/86":
            return pd.Index([f"{year}/{(year + 1) % 100:02}" for year in times])
        if self.kind.calendar in _DIGITS:
            return pd.DatetimeIndex(times).strftime(_DIGITS[self.kind.calendar]).astype(int)
        if not self.unit:
            return times
        return times.astype(str).str[: 7 if self.unit == "month" else None]


def read_clock(rows: Rows, column: str, series: Positions) -> Clock:
    """Times on a lattice that they fill well step along it. Others step by their median gap."""
    values = _times(rows, column, kind := rows.kind(column))
    unit = ("month" if _are_months(values) else "day") if kind.is_dated else ""
    values = _in_unit(values, unit)
    distinct, codes = np.unique(values, return_inverse=True)
    # Times that differ only by rounding error, as 0.3 and 3 × 0.1 do, are one time.
    error = 0.0 if rows.earlier else max(1e-14 * np.abs(distinct).max(), 1e-11 * np.ptp(distinct))
    is_new = np.r_[True, np.diff(distinct) > error]
    distinct = distinct[is_new]
    values = distinct[np.cumsum(is_new) - 1][codes]
    order = np.lexsort((values, series))
    gaps = np.diff(values[order])[np.diff(series[order]) == 0]
    if not (gaps > 0).any():
        raise rows.error(
            f"No series of `mean=` has two times in {column!r}, so nothing can be learnt about "
            "time. Drop the term, or make it a grouping term."
        )
    typical, span = float(np.median(gaps[gaps > 0])), float(np.ptp(distinct))
    for parts in (1, 2, 3):
        step = span / np.round(np.diff(distinct) / np.diff(distinct).min() * parts).sum()
        steps = (distinct - distinct[0]) / step
        whole = np.abs(steps - steps.round()).max() < 1e-3
        if whole and typical < 3.01 * step and span / step <= 50 * len(distinct):
            return Clock(column, unit, distinct[0], float(f"{step:.12g}"), True, kind)
    # Among readings that nearly tie, ρ for the median gap would be too near 1 to be resolved.
    step = typical if rows.earlier else max(typical, float(gaps[gaps > 0].mean()) / _FINEST)
    grain = 0.0 if is_new.all() else 2.0 ** np.ceil(np.log2(100 * error / step))
    return Clock(column, unit, distinct[0], step, False, kind, grain)


def _times(rows: Rows, column: str, kind: Kind) -> Array:
    """Numbers; for dates, the days since 1970."""
    given = rows.series("mean", column)
    cure = "Give a number, a date as in 2024-03-31, 2024-03 or 2024Q1, or ordered categories."
    rows.refuse(given.isna().to_numpy(), lambda _: f"the time in {column!r} is missing", cure)
    values = as_times(given, kind)
    if len(unread := np.flatnonzero(~np.isfinite(values))):
        # An ambiguous date spoils its whole column, and is the one to name.
        suspects = given.iloc[unread].drop_duplicates()[:1000]
        unclear = given.isin([value for value in suspects if "first" in misfit(value, kind)])
        rows.refuse(
            unclear.to_numpy() if unclear.any() else ~np.isfinite(values),
            lambda i: (
                f"the time {label_text(given.iloc[i])!r} in {column!r} "
                + misfit(given.iloc[i], kind)
            ),
            cure,
        )
    return values


def _dates(days: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((86_400 * days).round().astype(np.int64).astype("datetime64[s]"))


def _are_months(days: Array) -> bool:
    dates = _dates(np.unique(days))
    alike = dates.day.nunique() == 1 or dates.is_month_end.all()
    return bool(alike and (days == days.round()).all())


def _in_unit(times: Array, unit: str) -> Array:
    if unit != "month":
        return times
    return _dates(times).to_numpy().astype("datetime64[M]").astype(float)
