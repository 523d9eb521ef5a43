"""A column of times, as steps from the first."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Positions

_DATE = re.compile(r"\d{4}([-/]\d\d?([-/]\d\d?([ T]\d.*)?)?|-?Q[1-4])")
_SPELLINGS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%m/%Y", "%d-%b-%Y"),
    *(own.replace("?", name) for own in ("%d %? %Y", "%? %d, %Y", "%? %Y") for name in "bB"),
)
_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    column: str
    unit: str
    """`month` or `day` for dates, and otherwise empty."""
    origin: float
    step: float
    regular: bool
    """Whether every time is a whole number of steps."""

    def steps(self, rows: Rows) -> Array:
        values, unit = _times(rows, self.column, self.unit)
        if unit != self.unit:
            kind = "dates" if self.unit else "numbers"
            raise rows.error(f"The fitted times in {self.column!r} are {kind}. Give {kind} here.")
        steps = (values - self.origin) / self.step
        if not self.regular:
            return steps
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
            return pd.to_datetime(values, unit="D").round("s")
        values = values.round(9 - int(np.floor(np.log10(self.step))))
        return pd.Index(values.astype(int) if (values == values.round()).all() else values)

    def labels(self, steps: Array) -> "pd.Index[Any]":
        times = self.times(steps)
        if not self.unit:
            return times
        return times.astype(str).str[: 7 if self.unit == "month" else None]


def read_clock(rows: Rows, column: str, series: Positions) -> Clock:
    """Times on a lattice that they fill well step along it. Others step by their median gap."""
    values, unit = _times(rows, column)
    distinct, order = np.unique(values), np.lexsort((values, series))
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
            return Clock(column, unit, distinct[0], float(f"{step:.12g}"), True)
    return Clock(column, unit, distinct[0], typical, False)


def _times(rows: Rows, column: str, unit: str | None = None) -> tuple[Array, str]:
    """Numbers, or dates in days or months; in that `unit`, if one is asked for."""
    given = rows.series("mean", column)
    codes, distinct = pd.factorize(given)
    cure = "Give a number, or a date as in 2024-03-31, 2024-03 or 2024Q1."
    rows.refuse(codes < 0, lambda _: f"the time in {column!r} is missing", cure)
    if isinstance(distinct, pd.PeriodIndex):
        distinct = distinct.to_timestamp()
    text = pd.Series([str(own).strip() for own in distinct], dtype=object)
    readings = _readings(text)
    rows.refuse(
        np.array([len(set(own)) > 1 for _, *own in zip(text, *readings, strict=True)])[codes],
        lambda i: f"{text[codes[i]]!r} in {column!r} could have the day or the month first",
        cure,
    )
    text = pd.Series(readings.pop(), dtype=object) if readings else text
    dated = text.map(lambda own: bool(_DATE.fullmatch(own))).to_numpy(dtype=bool)
    if dated[codes].mean() > 0.5:
        dates = pd.DatetimeIndex([*map(_date, text.where(dated, ""))])
        values = np.asarray((dates - _EPOCH) / _DAY, float)
        alike = len(set(dates.day)) == 1 or dates.is_month_end.all()
        unit = unit or ("month" if alike and (values == values.round()).all() else "day")
        if unit == "month":
            values = np.asarray(12.0 * (dates.year - 1970) + dates.month - 1)
    else:
        values, unit = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float), ""
    kind = "like the other dates" if unit else "a number or a date"
    rows.refuse(
        ~np.isfinite(values[codes]),
        lambda i: f"the time in {column!r} is {text[codes[i]]!r}, which is not {kind}",
        cure,
    )
    return values[codes], unit


def _readings(text: "pd.Series[Any]") -> set[tuple[str, ...]]:
    """The different ways in which one spelling makes dates of all the text."""
    found = set()
    for spelling in _SPELLINGS:
        with suppress(ValueError):
            found.add(tuple(datetime.strptime(own, spelling).isoformat() for own in text))
    return found


def _date(text: str) -> Any:
    try:
        date = pd.Timestamp(text)
    except ValueError:
        return pd.NaT
    return date.tz_convert(None) if text and date.tzinfo else date
