"""Where the table is in a grid of cells: its header, its rows, and any row that is a total."""

import re
from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.errors import InputError, counted, listing
from ebayes.io.numbers import is_number

_TOTAL = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt"
    r"|итого|合計|合计)\b.{0,20}"
    r"|.{0,30} (sub-?)?total\W*",
    re.IGNORECASE,
)
_WHOLE = ("all", "overall", "mean", "average", "combined", "pooled")
_REMARK = re.compile(r"[#*]|(source|notes?)\b", re.IGNORECASE)


def find_table(grid: pd.DataFrame, name: str, header: int | None) -> tuple[pd.DataFrame, list[str]]:
    """The named columns of trimmed text, and a note for any row that was passed over."""
    lengths = grid.notna().sum(axis=1)
    grid = grid.fillna("").apply(lambda column: column.str.strip()) if grid.size else grid
    filled = (grid != "").to_numpy(dtype=bool)
    kept = np.flatnonzero(filled.any(axis=1))
    if len(kept) < len(grid):
        grid, lengths, filled = grid.iloc[kept], lengths.iloc[kept], filled[kept]
    count, lines = filled.sum(axis=1), grid.index
    if header is not None and header not in lines:
        raise InputError(f"{name}: row {header} is empty or absent. Check `header=`.")
    start = _header(grid[:200], count[:200]) if header is None else int(lines.searchsorted(header))
    stop = _end(grid, count, start)
    if stop - start < 2:
        raise InputError(
            f"{name} has no data. Give a row of column names, then a row for each unit."
        )
    names, named = grid.iloc[start].tolist(), np.flatnonzero(filled[start])
    if (
        header is None
        and all(is_number(text) for text in names if text)
        and not all(text.isdigit() for text in names if text)
    ):
        raise InputError(
            f"{name}, row {lines[start]}: these are numbers, not column names. "
            f"Add a row of names, or give `header=`."
        )
    own, beyond = lengths.iloc[start:stop], filled[start:stop, lengths.iloc[start] :].any(axis=1)
    bad = (own <= named[-1]).to_numpy() | beyond
    if bad.any():
        raise InputError(
            f"{name}, row {own.index[bad.argmax()]}: {counted(own.iloc[bad.argmax()], 'cell')}, "
            f"but row {lines[start]} names {counted(int(named[-1]) + 1, 'column')}. Give every "
            "row all its cells and quote text that holds a separator, or check `header=` and "
            "`delimiter=`."
        )
    used = np.flatnonzero(filled[start:stop].any(axis=0))
    names = [" ".join(names[i].split()) or f"column {i + 1}" for i in used]
    if twice := [text for text, times in Counter(names).items() if times > 1]:
        raise InputError(f"{name} has two columns called {twice[0]!r}. Rename one of them.")
    notes = [
        f"{name}: passed over {counted(len(part), 'row')} {where} the table ({listing(part, 5)})."
        for where, part in (
            ("above", lines[:start] if header is None else []),
            ("below", lines[stop:]),
        )
        if len(part)
    ]
    return grid.iloc[start + 1 : stop, used].set_axis(names, axis=1), notes


def _header(grid: pd.DataFrame, count: Any) -> int:
    """The first row that is about as full as the table, unless a likelier one follows it."""
    if not len(grid):
        return 0
    usual = int(np.quantile(count, 0.75, method="higher"))
    full = np.flatnonzero(count >= min(usual, max(2, usual / 2 + 0.1)))
    for row, following in pairwise(full.tolist()):
        set_apart = grid.index[following] > grid.index[row] + 1 or count[following] > count[row] + 1
        is_title = set_apart or str(grid.iat[row, 0]).startswith("#")
        wordy = not any(map(is_number, grid.iloc[following])) and count[following] >= count[row]
        if not (is_title and wordy and following < len(grid) - 1):
            return int(row)
    return int(full[0])


def _end(grid: pd.DataFrame, count: Any, start: int) -> int:
    """Lone remarks at the end are not data, if they are set apart or marked as remarks."""
    stop = end = len(grid)
    while end - 1 > start + 1 and count[end - 1] == 1 and count[start] > 1:
        end -= 1
        text, gap = "".join(grid.iloc[end]), np.diff(grid.index[max(start, end - 2) : end + 1])
        if _REMARK.match(text) or (gap[-1] > gap[0] and " " in text and not is_number(text)):
            stop = end
    return stop


def totals(frame: pd.DataFrame) -> Any:
    """The rows that are labelled as a total, or that at either end are the sum of the others."""
    found = np.zeros(len(frame), bool)
    if len(frame) < 3:
        return found
    words, numbers = frame.select_dtypes(exclude=["number", "bool"]), frame.select_dtypes("number")
    for _, column in words.iloc[:, :2].items():
        text = column.fillna("").astype(str)
        near = text[text.str.contains("(?i)tota|sum|gesamt|итого|合")].unique()
        found |= text.isin([word for word in near if _TOTAL.fullmatch(word)]).to_numpy()
    with np.errstate(invalid="ignore"):
        whole = numbers.sum().to_numpy(dtype=float)
    for end in (0, -1):
        own, label = numbers.iloc[end].to_numpy(dtype=float), words.iloc[end, :1].dropna().tolist()
        sums = int(
            np.sum(np.isfinite(own) & (own != 0) & np.isclose(2 * own, whole, rtol=1e-6, atol=0))
        )
        unlabelled = words.shape[1] > 0 and not label
        named = (
            bool(label)
            and str(label[0]).lower() in _WHOLE
            and (words.iloc[:, 0] == label[0]).sum() == 1
        )
        found[end] |= named or (len(frame) > 4 and sums >= 2) or (unlabelled and sums >= 1)
    return found
