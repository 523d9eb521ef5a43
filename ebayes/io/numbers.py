"""Columns of text as numbers, however those were written."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.expressions import MISSING

_SIGNS = str.maketrans(dict.fromkeys("−–‐‑‒－", "-") | dict.fromkeys("\xa0\u202f\u2009’'", " "))
_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?[$€£¥]? ?(?P<late>-?)(?P<body>[.,]?[0-9][0-9., ]*?)"
    r"(?P<power>[eE][+-]?[0-9]{1,3})? ?(?P<percent>%?)[$€£¥]?"
)
_INFINITE = re.compile(r"([+-]?)(inf|infinity|∞)", re.IGNORECASE)
_GROUPS = r"[1-9][0-9]{{0,2}}(?:{0}[0-9]{{2}})*(?:{0}[0-9]{{3}})+"
_FORMS = {
    mark: re.compile(
        rf"(?:[0-9]*|{_GROUPS.format(' ')}|{_GROUPS.format(other)})(?:[{mark}][0-9]*)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_PLAIN = r"^(-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?)?$"


@dataclass(frozen=True)
class Reading:
    """A column's values with each decimal mark; NaN where a cell is missing or is no number."""

    values: dict[str, Any]
    missing: Any
    percent: Any

    def fits(self, mark: str) -> Any:
        return self.missing | ~np.isnan(self.values[mark])

    def needs(self, mark: str) -> Any:
        """The cells that are numbers only with this mark."""
        return self.fits(mark) & ~self.fits("," if mark == "." else ".")

    @property
    def is_numeric(self) -> bool:
        return bool((self.fits(".") | self.fits(",")).all())

    @property
    def unclear(self) -> Any:
        """Cells such as 1,234, which are a number with either mark, but not the same one."""
        return np.abs(self.values["."] - self.values[","]) > 0


def plain(column: "pd.Series[Any]") -> Any:
    """The values, if all are written as a program writes them; that is far quicker to read."""
    import pyarrow as pa
    import pyarrow.compute as pc

    text = pa.array(column, pa.large_string())
    if not pc.all(pc.match_substring_regex(text, _PLAIN)).as_py():
        return None
    return pc.cast(pc.if_else(pc.equal(text, ""), None, text), pa.float64()).to_numpy(
        zero_copy_only=False
    )


def read(column: "pd.Series[Any]") -> Reading:
    codes, distinct = pd.factorize(column)
    found = np.array([_cell(text) for text in distinct.tolist()]).reshape(-1, 4)[codes]
    return Reading({".": found[:, 0], ",": found[:, 1]}, found[:, 2] > 0, found[:, 3] > 0)


def is_number(text: str) -> bool:
    return not np.isnan(_cell(text)[:2]).all()


def _cell(text: str) -> tuple[float, float, bool, bool]:
    text = text.translate(_SIGNS).strip()
    if text.lower() in MISSING:
        return np.nan, np.nan, True, False
    if infinite := _INFINITE.fullmatch(text):
        return float(f"{infinite[1]}inf"), float(f"{infinite[1]}inf"), False, False
    match = _NUMBER.fullmatch(text)
    if match is None or (match["sign"] and match["late"]):
        return np.nan, np.nan, False, False
    power = int((match["power"] or "e0")[1:]) - 2 * bool(match["percent"])

    def value(mark: str) -> float:
        body = match["body"]
        if not _FORMS[mark].fullmatch(body) or (
            match["power"] and not re.fullmatch(rf"\d*[{mark}]?\d*", body)
        ):
            return np.nan
        digits = re.sub(rf"[^0-9{mark}]", "", body).replace(",", ".")
        return float(f"{match['sign']}{match['late']}{digits}e{power}")

    return value("."), value(","), False, bool(match["percent"])
