"""Dates and periods as offices spell them. Each spelling turns a text into a date, or a number."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime
from functools import partial
from typing import Any

import pandas as pd

AMBIGUOUS = "ambiguous"
_YEAR = r"(?P<year>\d{4})"
_RECENT = r"(?P<year>(?:19|20)\d\d)"
_TIME_OF_DAY = re.compile(r"(.*?)[ T]+(\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?)")
_CENTURY_ENDS = 2050  # so 49 is 2049, and 50 is 1950


def _iso(text: str) -> pd.Timestamp:
    if not re.fullmatch(r"\d{4}([-/]\d\d?([-/]\d\d?([ T]\d.*)?)?)", text):
        return _by_period(3, rf"{_YEAR}-?Q(?P<nth>\d)", text)
    return pd.Timestamp(text)


def _by_format(form: str, text: str) -> pd.Timestamp:
    timed = _TIME_OF_DAY.fullmatch(text)
    day = datetime.strptime(timed[1] if timed else text, form)
    if "%y" in form and day.year >= _CENTURY_ENDS:
        day = day.replace(year=day.year - 100)
    return pd.Timestamp(f"{day.date()} {timed[2]}") if timed else pd.Timestamp(day)


def _by_period(months: int, pattern: str, text: str) -> pd.Timestamp:
    """The first day of the nth period of so many months; with none, of an ISO week."""
    if not (match := re.fullmatch(pattern, text, re.IGNORECASE)):
        raise ValueError(text)
    year, nth = int(match["year"]), int(match["nth"])
    if not months:
        return pd.Timestamp(date.fromisocalendar(year, nth, 1))
    return pd.Timestamp(date(year, 1 + months * (nth - 1), 1))


def _year_dot_month(text: str) -> pd.Timestamp:
    """As a number, October's 2019.10 has lost its zero."""
    return _by_period(1, rf"{_RECENT}\.(?P<nth>\d\d)", text + "0" * text.endswith(".1"))


def _eight_digits(text: str) -> pd.Timestamp:
    return _by_format("%Y%m%d", text if re.fullmatch(r"(19|20)\d{6}", text) else "")


def _two_years(text: str) -> float:
    """A school or fiscal year, such as 1985/86, as its first."""
    match = re.fullmatch(r"(?:FY ?)?(\d{4}) ?[-/–] ?(\d\d|\d{4})", text)
    if not match or not str(int(match[1]) + 1).endswith(match[2]):
        raise ValueError(text)
    return float(match[1])


def _numbered(text: str) -> float:
    """The one number in V1, Week 12 or Day -7."""
    if not (match := _NUMBERED.fullmatch(text)):
        raise ValueError(text)
    return float(match[1])


_NUMBERED = re.compile(r"\D*?((?:(?<!\S)-)?\d+(?:\.\d+)?)\D*")
_DAY_FORMATS = (
    *(f"%{a}{s}%{b}{s}%{y}" for a, b in ("dm", "md") for s in "/-" for y in "Yy"),
    *("%d.%m.%Y", "%d.%m.%y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%Y.%m.%d"),
    *(form.replace("?", name) for form in ("%d %? %Y", "%? %d, %Y", "%? %d %Y") for name in "bB"),
)
_MONTH_FORMATS = ("%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%Y %b", "%Y-%b", "%Y %B")

Reader = Callable[[str], Any]
IN_DIGITS: dict[str, Reader] = {
    "years and months": partial(_by_period, 1, rf"{_RECENT}(?P<nth>\d\d)"),
    "years, months and days": _eight_digits,
    "years and weeks": partial(_by_period, 0, rf"{_RECENT}(?P<nth>\d\d)"),
    "years and quarters": partial(_by_period, 3, rf"{_RECENT}\.?(?P<nth>[1-4])"),
    "years, a point and months": _year_dot_month,
}
"""These look like plain numbers. The first that reads a whole column is taken."""
OF_DATES: dict[str, Reader] = {
    "iso": _iso,
    **{form: partial(_by_format, form) for form in (*_DAY_FORMATS, *_MONTH_FORMATS)},
    "2019M01": partial(_by_period, 1, rf"{_YEAR}[ -]?M(?P<nth>\d\d?)"),
    "2019 Q1": partial(_by_period, 3, rf"{_YEAR}[ /:-]?Q(?P<nth>\d)"),
    "Q1 2019": partial(_by_period, 3, rf"Q(?P<nth>\d)[ /-]?{_YEAR}"),
    "2019H1": partial(_by_period, 6, rf"{_YEAR}[ -]?[HS](?P<nth>\d)"),
    "2019W01": partial(_by_period, 0, rf"{_YEAR}[ -]?W(?P<nth>\d\d?)"),
}
OF_NUMBERS: dict[str, Reader] = {"": float, "1985/86": _two_years, "numbered": _numbered}
_READERS = IN_DIGITS | OF_DATES | OF_NUMBERS
"""Their keys are in saved fits, and so stay as they are."""


def read(calendar: str, texts: Sequence[str]) -> list[Any]:
    """None for each text that is not so spelled."""
    days = []
    for text in texts:
        try:
            days.append(_READERS[calendar](text))
        except (ValueError, OverflowError):
            days.append(None)
    return days


def in_digits(texts: Sequence[str]) -> str:
    """The calendar of numbers that are all periods, such as 201901; or else none."""
    for rank, calendar in enumerate(IN_DIGITS):
        if all(read(calendar, texts[:3])) and all(dates := read(calendar, texts)):
            # The later ones could be chance, unless they run over the turn of a year.
            is_sure = rank < 2 or (len(texts) > 4 and len({day.year for day in dates}) > 1)
            return calendar if is_sure else ""
    return ""


def calendar_of(texts: Sequence[str]) -> str:
    """The spelling that reads most of a column's distinct texts, and over half; or else none."""
    if len(texts) > 1 and all(read("1985/86", texts[:3])) and all(read("1985/86", texts)):
        return "1985/86"
    probe = [
        text for text in texts[:: 1 + len(texts) // 8] if re.search(r"\d\D+\d|\d{4}|-\d", text)
    ]
    readings = {name: read(name, texts) for name in OF_DATES if any(read(name, probe))}
    counts = {name: sum(map(bool, dates)) for name, dates in readings.items()}
    if 2 * (most := max(counts.values(), default=0)) > len(texts):
        first, *rivals = (name for name in counts if counts[name] == most)
        return first if all(readings[name] == readings[first] for name in rivals) else AMBIGUOUS
    if None not in read("", texts[:3]):
        return in_digits(texts)
    words = {re.sub(r"(?:(?<!\S)-)?[\d.]+", "", text) for text in texts}
    return "numbered" if len(words) == 1 and None not in read("numbered", texts) else ""


def names_days(calendar: str, texts: Sequence[str]) -> bool:
    """Whether the texts are dates, and not months or quarters."""
    if calendar == "iso":
        return any(re.match(r"\d{4}[-/]\d+[-/]", text) for text in texts)
    return calendar in (*_DAY_FORMATS, AMBIGUOUS)


def is_ambiguous(text: str) -> bool:
    return len({read(form, [text])[0] for form in _DAY_FORMATS} - {None}) > 1
