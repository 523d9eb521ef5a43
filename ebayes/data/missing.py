"""The words and the numbers that stand for a missing value."""

import re
from typing import Any

import numpy as np

from ebayes.data.errors import listing
from ebayes.numerics.arrays import Array

MISSING = frozenset(
    (
        *("", "na", "n/a", "#n/a", "n.a.", "n.a", "<na>", "nan", "null", "none", "missing", "\\n"),
        *(".", "..", "...", "-", "--", "—", "?", ":"),
    )
)
"""The usual spellings of a missing number, in lower case."""
CENSORED = r"(?i)[<>≤≥]=? ?[-+]?[0-9.,]|(under|over|(less|fewer|more) than) [0-9]"

# -99 and -9999.9; the US Census's -666666666; and surveys' 99, 998 and 888.
CODE = re.compile(r"-?9+[789](\.9+)?|-([1-8])\2{2,}|([78])\3{2,}|-[789]")
_FAR = 3  # times the range of the other values
_LEAST = 5  # other values, which show what that range is


def codes_among(values: Array) -> list[float]:
    """The values that are spelled as such a code, and that could not be among the others."""
    if not len(values):
        return []
    if not any(_is_code(end.reduce(values)) for end in (np.fmin, np.fmax)):
        return []  # which spares most columns the sorting
    values = values[np.isfinite(values)]
    distinct = np.unique(values).tolist()
    low, high = 0, len(distinct)
    while low < high and distinct[low] < 0 and _is_code(distinct[low]):
        low += 1
    while low < high and distinct[high - 1] > 0 and _is_code(distinct[high - 1]):
        high -= 1
    others = (
        values[(values >= distinct[low]) & (values <= distinct[high - 1])] if low < high else []
    )
    if len(others) < _LEAST or high - low < 2:
        return []
    least, most = distinct[low], distinct[high - 1]
    reach = _FAR * (most - least)
    # Among values that are never negative, a code such as -99 need not be far to stand out.
    below = [code for code in distinct[:low] if code < least - reach or code <= -97 < 0 <= least]
    return below + [code for code in distinct[high:] if code > most + reach]


def _is_code(value: float) -> bool:
    return bool(CODE.fullmatch(f"{value:.15g}"))


def cure_for_words(words: Any, in_file: bool) -> str:
    """What to do about words that stand where numbers should."""
    bounds = [word for word in words if re.match(CENSORED, word)]
    marks = [word for word in words if word not in bounds]
    cure = "Write numbers as in 1234.5, and leave a missing value empty."
    if in_file and marks:
        cure += f" If values are withheld, list the marks in `missing=`: {listing(marks, 8)}."
    if bounds:
        cure += (
            f" {bounds[0]!r} is censored, not missing: it says that the value is beyond a "
            "bound, and leaving such units out biases the prior. Put in a plausible value"
            + (", or list it in `missing=` if you accept that bias." if in_file else ".")
        )
    return cure
