"""A column's type. It is decided once, from the fitted table, and new rows are read by it."""

import datetime
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import calendars
from ebayes.data.labels import label_text, positions
from ebayes.data.missing import MISSING
from ebayes.numerics.arrays import Array

_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d")  # as Python and pandas write one


@dataclass(frozen=True)
class Kind:
    """Its fields are the keys of a saved fit."""

    role: str
    """As a covariate: `number`, `category`, `date` or `duration`."""
    calendar: str = ""
    """As a time: the spelling of its dates or periods, if it is not a plain number."""
    order: tuple[str, ...] = ()
    """The labels of ordered categories."""
    zone: str = ""
    local: bool = False
    """Whether dates go by the clock on the wall. A day of 23 hours is then still one day."""
    unit: str = "D"
    """NumPy's code for the unit of a duration."""

    @property
    def is_dated(self) -> bool:
        return bool(self.calendar) and self.calendar not in calendars.OF_NUMBERS


def kind_of(values: "pd.Series[Any]") -> Kind:
    dtype = values.dtype
    if dtype.kind in "fiub":
        first = next((value for value in islice(values.array, 1000) if pd.notna(value)), 0)
        may_be_periods = 1900 <= first < 21_000_000 and any(
            calendars.read(name, _texts([first]))[0] for name in calendars.IN_DIGITS
        )
        return Kind("number", calendars.in_digits(_few_texts(values)) if may_be_periods else "")
    if dtype.kind == "m":
        return Kind("duration")
    if dtype.kind == "M":
        return _with_zone(Kind("date", "iso"), pd.DatetimeIndex(values.dropna().unique()))
    distinct = pd.Series(_distinct(values), dtype=object)
    kind = _of_objects(distinct)
    if not isinstance(dtype, pd.CategoricalDtype):
        return kind
    is_plain = kind.calendar in ("", "numbered") and np.isnan(_numbers(distinct)).any()
    if dtype.ordered and is_plain and kind.role != "duration":
        return Kind("category", order=tuple(map(label_text, dtype.categories)))
    return replace(kind, role="category")


def _distinct(values: "pd.Series[Any]") -> Any:
    """Those that are not missing, as objects."""
    distinct = np.asarray(values.unique(), object)
    return distinct[pd.notna(distinct)]


def earlier_kind(values: "pd.Series[Any]") -> Kind:
    """As formats 1 and 2 took it: all objects are categories, and a duration is its ticks."""
    kind = replace(kind_of(values), local=False, zone="")
    if values.dtype.kind == "m":
        return replace(kind, unit=np.datetime_data(values.to_numpy().dtype)[0])
    if kind.calendar in calendars.IN_DIGITS:
        kind = replace(kind, calendar="")
    elif kind.calendar == "1985/86":
        kind = replace(kind, calendar="iso")
    return replace(kind, role="category") if values.dtype.kind in "OU" else kind


def _few_texts(values: "pd.Series[Any]") -> list[str]:
    """None at all, if there are more than a century has days."""
    distinct = values.dropna().unique()
    return _texts(distinct) if len(distinct) < 40_000 else []


def _texts(values: Any) -> list[str]:
    # A label would drop the zone of a midnight.
    return [(str if isinstance(v, datetime.date) else label_text)(v).strip() for v in values]


def _of_objects(distinct: "pd.Series[Any]") -> Kind:
    types, texts = set(map(type, distinct)), _texts(distinct)
    if types and all(issubclass(kind, datetime.timedelta) for kind in types):
        return Kind("duration")
    if types == {pd.Period}:
        return Kind("category", "iso")
    if any(issubclass(kind, Real | Decimal) for kind in types - {bool}):
        words = (text for text, x in zip(texts, _numbers(distinct), strict=True) if np.isnan(x))
        if all(word.lower() in MISSING for word in words):
            return Kind("number", calendars.in_digits(texts))
    if any(map(_DURATION.match, texts[:100])):
        return Kind("duration")
    calendar = calendars.calendar_of(texts)
    kind = Kind("date" if calendars.names_days(calendar, texts) else "category", calendar)
    if calendar not in calendars.OF_DATES:
        return kind
    dates = [day.tz_localize(None) for day in calendars.read(calendar, texts) if day]
    return _with_zone(kind, pd.DatetimeIndex(dates))


def _with_zone(kind: Kind, dates: pd.DatetimeIndex) -> Kind:
    wall = dates.tz_localize(None)
    zone = getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", "")
    return replace(kind, zone=str(zone or ""), local=(wall - wall.normalize()).nunique() == 1)


def as_numbers(values: "pd.Series[Any]", kind: Kind) -> Array:
    """Dates are days since 1970, as in R, and durations are days. What is none of these is NaN."""
    if kind.role in ("date", "duration"):
        return as_times(values, kind)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return values.to_numpy(dtype=float)
    if values.dtype.kind in "fiub":
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    return np.asarray(np.r_[_numbers(distinct), np.nan][codes])


def _numbers(values: Any) -> Array:
    plain = [v if isinstance(v, str | Real | Decimal | np.bool_) else None for v in values]
    return pd.to_numeric(pd.Series(plain, dtype=object), errors="coerce").to_numpy(dtype=float)


def as_times(values: "pd.Series[Any]", kind: Kind) -> Array:
    """As `as_numbers`; but periods are dates too, and ordered categories count from one."""
    if values.dtype.kind == "M":
        dates = pd.DatetimeIndex(values)
        return _days(dates, kind) if kind.is_dated else np.full(len(values), np.nan)
    codes, distinct = pd.factorize(values)
    if kind.order:
        times = _ranks(distinct, values.dtype, kind.order)
    elif kind.role == "duration" or pd.api.types.infer_dtype(np.asarray(distinct)[:1]) in _SPANS:
        times = _durations(distinct, kind)
    else:
        times = _by_calendar(distinct, kind)
    return np.asarray(np.r_[times, np.nan][codes])


_SPANS = ("timedelta", "timedelta64")


def _ranks(labels: Any, dtype: Any, order: tuple[str, ...]) -> Array:
    """New rows may go on from the fitted order, with categories of their own."""
    longer = tuple(map(label_text, dtype.categories)) if getattr(dtype, "ordered", False) else ()
    at = positions(longer if longer[: len(order)] == order else order, labels)
    return np.where(at < 0, np.nan, at + 1.0)


def _durations(values: Any, kind: Kind) -> Array:
    """A plain number is in the fitted unit already."""
    if kind.role == "number":
        return np.full(len(values), np.nan)
    numbers, given = _numbers(values), pd.Series(np.asarray(list(values), object), dtype=object)
    spans = pd.to_timedelta(given.where(np.isnan(numbers), None), errors="coerce")
    in_unit = spans.to_numpy() / np.array(1, f"timedelta64[{kind.unit}]")
    return np.where(np.isnan(numbers), in_unit, numbers)


def _by_calendar(values: Any, kind: Kind) -> Array:
    if kind.calendar == calendars.AMBIGUOUS:
        return np.full(len(values), np.nan)
    texts = _texts(v.to_timestamp() if isinstance(v, pd.Period) else v for v in values)
    read_days = calendars.read(kind.calendar, texts)
    if not kind.is_dated:
        return np.array(read_days, float)
    if not any(read_days) and (other := calendars.calendar_of(texts)) != calendars.AMBIGUOUS:
        # New rows may spell their dates in another way than the fitted ones.
        read_days = calendars.read(other, texts) if other not in calendars.OF_NUMBERS else read_days
    days = np.full(len(texts), np.nan)
    for zone in {day.tzinfo for day in read_days if day}:
        at = [i for i, day in enumerate(read_days) if day and day.tzinfo == zone]
        days[at] = _days(pd.DatetimeIndex([read_days[i] for i in at]), kind)
    return days


def _days(dates: pd.DatetimeIndex, kind: Kind) -> Array:
    if kind.zone and dates.tz is not None:
        dates = dates.tz_convert(kind.zone)
    elif kind.zone and not kind.local:
        dates = dates.tz_localize(kind.zone, ambiguous="NaT", nonexistent="NaT")
    if dates.tz is not None:
        dates = dates.tz_localize(None) if kind.local else dates.tz_convert(None)
    return np.asarray((dates.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))


def misfit(value: Any, kind: Kind) -> str:
    """Why a value could not be read, to follow it in a sentence."""
    if kind.order:
        return "is not among its ordered categories"
    if kind.role == "duration":
        return "is not a duration"
    if kind.is_dated and calendars.is_ambiguous(str(value)):
        return "could have the day or the month first"
    return "is not like the other dates" if kind.is_dated else "is not a number"
