"""Text whose columns are set apart by spaces: printed tables, and R's `write.table`."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from ebayes.io.numbers import is_number


def _by_words(line: str) -> list[str]:
    words = re.findall(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)', line)
    return [re.sub(r'\\"|""', '"', quoted) or bare for quoted, bare in words]


def _by_gaps(line: str) -> list[str]:
    """A single space may be inside a label or a number."""
    return _by_words(line) if '"' in line else re.split(r"\s{2,}", line.strip())


def _lines(text: str) -> dict[int, str]:
    lines = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    return {number: line for number, line in lines if line.strip(" \t-=_")}


def _rows_alike(lines: list[str], split: Callable[[str], list[str]]) -> int:
    """How many rows with numbers have the usual width, and one for a header that suits them."""
    rows = [split(line) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(map(is_number, row[:50])))
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    first = next(i for i, row in enumerate(rows) if len(row) == width and any(map(is_number, row)))
    named = any(1 < len(row) >= width - 1 and len(row) <= width for row in rows[:first])
    return count + 1 if named else count * (not first)


def regularity(text: str) -> int:
    """As for the other separators, the number of rows of one width."""
    lines = list(_lines(text).values())[:200]
    return max(_rows_alike(lines, split) for split in (_by_gaps, _by_words))


def cells(text: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and their line numbers."""
    numbered = _lines(text)
    lines = list(numbered.values())
    split = max((_by_gaps, _by_words), key=lambda split: _rows_alike(lines[:200], split))
    rows = [split(line) for line in lines]
    if len({len(row) for row in rows[1:]}) > 1 and '"' not in text:
        rows = _by_position(lines, max(map(len, rows))) or rows
    return rows, list(numbered)


def _by_position(lines: list[str], width: int) -> list[list[str]] | None:
    """Where cells are empty: cut at the places that are blank in every line, if those suffice."""
    used = np.zeros(max(map(len, lines)) + 2, bool)
    for pattern in (r"\S+", r"\S+( \S+)*"):
        for word in (word for line in lines for word in re.finditer(pattern, line)):
            used[word.start() + 1 : word.end() + 1] = True
        if len(spans := np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist()) == width:
            return [[line[a:b] for a, b in spans] for line in lines]
    return None
