"""Cells of text as numbers, however those were written."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntFlag
from typing import Any

import numpy as np

from ebayes.data.missing import MISSING
from ebayes.numerics.arrays import Array, Mask

_WIDE = {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x41)}  # East Asian digits and signs
_SIGNS = str.maketrans(
    _WIDE | dict.fromkeys("−–‐‑‒－", "-") | dict.fromkeys("\xa0\u202f\u2009’'", " ")
)
_FOOTNOTE = re.compile(
    r"(?<=[0-9%)]) ?(?:[*†‡§¶ᵃ-ᶻ]|(?<![ x×]10)(?<!^10)[⁰¹²³⁴-⁹]|\[\w{1,2}\]|\([a-zA-Z]\))+$"
)
# Eurostat's flags, such as e for estimated; and Statistics Canada's. "bn" is a billion.
_FLAG = re.compile(r"(?<=[0-9%:]) +(?!bn$)(?:[bcdefinprsuz]{1,4}|[EFPRU])$")
_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?[$€£¥]? ?(?P<late>-?)(?P<body>[.,]?[0-9][0-9., ]*?)"
    r"(?P<power>[eE][+-]?[0-9]{1,3})? ?(?P<percent>%?) ?[$€£¥]?"
)
_INFINITE = re.compile(r"([+-]?)(inf|infinity|∞)", re.IGNORECASE)
_GROUPS = r"[1-9][0-9]{{0,2}}(?:{0}[0-9]{{2}})*(?:{0}[0-9]{{3}})+"
_FORMS = {
    mark: re.compile(
        rf"(?:[0-9]*|{_GROUPS.format(' ')}|{_GROUPS.format(other)})(?:[{mark}][0-9]*)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}
# These are for Arrow, which settles most cells without a call to Python for each.
_PLAIN = r"^-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?$"
_THOUSANDS = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"
_WORTH_A_LOOK = r"(?i)^[^\pL\pN]{0,4}(?:[0-9０-９]|inf|∞)|^[^\pL\pN]{1,3}$|^: "
_CODE = r"^(0[0-9]+|\+[0-9 ]{7,}|[0-9]{16,})$"
_LONGEST = 400  # characters of a number


class Form(IntFlag):
    MISSING = 1
    PERCENT = 2
    FOOTNOTE = 4
    BRACKETS = 8
    CODE = 16  # a leading zero or plus, or more digits than a number keeps
    TYPED = 32  # a number in the file itself, whatever its text
    SHOWN_AS_PERCENT = 64
    FLAG = 128


@dataclass(frozen=True)
class Reading:
    """Cells' values with each decimal mark; NaN where a cell is missing or is no number."""

    values: dict[str, Array]
    forms: Any

    def __getitem__(self, cells: slice) -> "Reading":
        return Reading(
            {mark: by_mark[cells] for mark, by_mark in self.values.items()}, self.forms[cells]
        )

    def has(self, form: int) -> Mask:
        return np.asarray(self.forms & int(form) > 0)

    def fits(self, mark: str) -> Mask:
        return np.asarray(self.has(Form.MISSING) | ~np.isnan(self.values[mark]))

    def needs(self, mark: str) -> Mask:
        """The cells that are numbers only with this mark."""
        return ~np.isnan(self.values[mark]) & np.isnan(self.values["," if mark == "." else "."])

    @property
    def numbers(self) -> Mask:
        return ~(np.isnan(self.values["."]) & np.isnan(self.values[","]))

    @property
    def is_numeric(self) -> bool:
        return bool((self.numbers | self.has(Form.MISSING)).all())

    @property
    def unclear(self) -> Mask:
        """Cells such as 1,234, which are a number with either mark, but not the same one."""
        return (self.values["."] < self.values[","]) | (self.values["."] > self.values[","])


def read(text: Any, forms: Any, missing: Collection[str] = ()) -> Reading:
    """`text` is an Arrow array, and `forms` what the file itself says of each cell."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def matching(pattern: str) -> Mask:
        return np.asarray(pc.match_substring_regex(text, pattern))

    plain, typed = matching(_PLAIN), forms & int(Form.TYPED) > 0
    point = np.full(len(text), np.nan)
    point[plain] = np.asarray(pc.cast(text.filter(plain), pa.float64()))
    comma = np.where(typed | ~np.asarray(pc.match_substring(text, ".")), point, np.nan)
    grouped = matching(_THOUSANDS) & ~typed
    comma[grouped] = np.round(1000 * point[grouped])
    forms = forms | np.where(matching(_CODE), int(Form.CODE), 0).astype(forms.dtype)

    words = pa.array([*MISSING, *(word.strip().lower() for word in missing)], text.type)
    absent = np.asarray(pc.is_in(pc.utf8_lower(text), words))
    if len(rest := np.flatnonzero(~plain & ~absent & matching(_WORTH_A_LOOK))):
        coded = text.take(rest).dictionary_encode()
        readings = np.array([*map(_cell, coded.dictionary.to_pylist())])[np.asarray(coded.indices)]
        point[rest], comma[rest] = readings[:, 0], readings[:, 1]
        forms[rest] |= readings[:, 2].astype(forms.dtype)
    # A number that stands for a missing one does so however it is written: -99 and -99.0.
    codes = codes_in(missing)
    absent = absent | np.isin(point, codes) | np.isin(comma, codes)
    point[absent] = comma[absent] = np.nan
    forms[absent] = Form.MISSING
    return Reading({".": point, ",": comma}, forms)


def codes_in(missing: Collection[str]) -> list[float]:
    return [value for word in missing for value in _cell(word)[:2] if not np.isnan(value)]


def is_number(text: str) -> bool:
    point, comma, _ = _cell(text)
    return point == point or comma == comma


def _cell(text: str) -> tuple[float, float, int]:
    text, form = text.translate(_SIGNS).strip(), 0
    if flag := _FLAG.search(text[:_LONGEST]):
        text, form = text[: flag.start()], Form.FLAG
    if text.lower() in MISSING or len(text) > _LONGEST:
        return np.nan, np.nan, Form.MISSING * (len(text) <= _LONGEST)
    if infinite := _INFINITE.fullmatch(text):
        return float(f"{infinite[1]}inf"), float(f"{infinite[1]}inf"), 0
    if note := _FOOTNOTE.search(text):
        text, form = text[: note.start()], form | Form.FOOTNOTE
    if inside := re.fullmatch(r"([$€£¥]?) ?\(([^-+]*(?:[eE][+-].*)?)\)(%?)", text):
        text, form = "-" + inside[1] + inside[2].strip() + inside[3], form | Form.BRACKETS
    elif re.fullmatch(r"[0-9.,]*[.,][0-9]+-", text):  # as ledgers write it; 85- may be an age
        text = "-" + text[:-1]
    match = _NUMBER.fullmatch(text)
    if match is None or (match["sign"] and match["late"]):
        return np.nan, np.nan, 0
    power = int((match["power"] or "e0")[1:]) - 2 * bool(match["percent"])

    def value(mark: str) -> float:
        body = match["body"]
        if not _FORMS[mark].fullmatch(body) or (
            match["power"] and not re.fullmatch(rf"\d*[{mark}]?\d*", body)
        ):
            return np.nan
        digits = re.sub(rf"[^0-9{mark}]", "", body).replace(",", ".")
        return float(f"{match['sign']}{match['late']}{digits}e{power}")

    return value("."), value(","), form | Form.PERCENT * bool(match["percent"])
