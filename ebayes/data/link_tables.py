"""Neighbours in a table: a square of zeros and ones, pairs, or a list beside each area."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.alignment import is_numbering, order_by_label, order_of
from ebayes.data.errors import InputError, listing
from ebayes.data.labels import label_texts, spelling
from ebayes.data.links import Links, from_matrix, from_pairs, in_matrix_order, share_named
from ebayes.numerics.arrays import Array

_TRUTHS = {"true": 1, "false": 0, "yes": 1, "no": 0}
_NEARLY_ALL = 0.9  # of the possible pairs; no real map has so many


def from_table(frame: pd.DataFrame, areas: "pd.Index[Any]") -> Links:
    if frame.shape[1] < 2:
        raise InputError("`neighbours=` has one column. Give two, with a pair of areas in a row.")
    links = _from_square(frame, areas) or _from_rows(frame, areas)
    return replace(links, notes=(*frame.attrs.get("notes", ()), *links.notes))


def _from_square(frame: pd.DataFrame, areas: "pd.Index[Any]") -> Links | None:
    """Its labels may be along the top, down the side, or both. R heads its columns V1, V2, …"""
    count, width = frame.shape
    if count < 3 or width - count not in (0, 1):
        return None
    square = frame.iloc[:, width - count :]
    side, top = pd.Index(frame.iloc[:, 0]) if width > count else frame.index, square.columns
    if width == count and "source" in frame.attrs:  # that index holds the file's row numbers
        side = pd.RangeIndex(count)
    if share_named(top, areas) > 0.5:
        if is_numbering(side) or (share_named(side, areas) <= 0.5 and side.dtype.kind != "O"):
            return from_matrix(square, top)
        if order_by_label(side, top) is None:
            side, header = (pd.Index([*map(spelling, labels)]) for labels in (side, top))
        else:
            header = top
        order, notes = order_of(side, [header], "The index of `neighbours=`", "its header")
        return replace(from_matrix(square.iloc[order], top), notes=tuple(notes))
    cells = np.column_stack([_weights(square[name]) for name in square])
    if not ((cells >= 0).all() and (cells == 0).sum() >= count):
        return None
    if share_named(side, areas) <= 0.5 or is_numbering(side):
        return from_matrix(cells, in_matrix_order(areas, count))
    across = order_by_label(label_texts(top).str.removeprefix("X"), side)  # R's names for numbers
    return from_matrix(cells if across is None else cells[:, across], side)


def _weights(column: "pd.Series[Any]") -> Array:
    codes, distinct = pd.factorize(column)
    plain = [_TRUTHS.get(str(value).lower(), value) for value in distinct]
    numbers = pd.to_numeric(pd.Series(plain, dtype=object), errors="coerce").to_numpy(dtype=float)
    return np.asarray(np.r_[numbers, np.nan][codes])


def _from_rows(frame: pd.DataFrame, areas: "pd.Index[Any]") -> Links:
    known = set(map(spelling, areas))
    named = [name for name in frame.columns[2:] if spelling(name) in ("weight", "weights")]
    flags = [name for name in frame if np.isin(_weights(frame[name].dropna()), (0, 1)).all()]
    candidates = frame.columns.drop([*named, *(flags if frame.shape[1] > len(flags) + 1 else ())])
    fits = {name: _fit(frame[name].dropna(), known) for name in candidates}
    chosen = sorted(fits, key=lambda name: fits[name], reverse=True)[:2]
    labelling = [name for name in fits if fits[name][0] > 0.5]
    if len(labelling) > 2 and frame[labelling[-1]].isna().any() and frame[labelling[0]].is_unique:
        return _from_ragged_rows(_with_header(frame[labelling], known))
    names = [name for name in frame if name in chosen]
    table = _with_header(frame[names], known)
    pairs = _split(_filled_down(table), known)
    links = from_pairs(pairs)
    others = [name for name in frame if name not in names]
    if weight := named[0] if named else _indicator(frame, others, links):
        weights = np.r_[np.ones(len(table) - len(frame)), _weights(frame[weight])]
        used = from_pairs(pairs, weights[pairs.index])
        dropped = _count_pairs(used) < _count_pairs(links)
        note = f"Pairs of `neighbours=` that have 0 in column {weight!r} are taken not to touch."
        return replace(used, notes=(note,) if dropped else ())
    doubtful = [name for name in others if name in flags and frame[name].nunique() > 1]
    doubtful += [name for name in others if name in labelling and fits[name][1]]
    note = (
        f"Each row of `neighbours=` is taken as a pair of neighbours, {names[0]!r} and "
        f"{names[1]!r}, whatever is in {listing(map(repr, doubtful), 3)}."
    )
    return replace(links, notes=(note,) if doubtful else ())


def _fit(column: "pd.Series[Any]", known: set[str]) -> tuple[float, bool, int]:
    """How like a column of the areas it is. One of row numbers never repeats itself."""
    counts = column.value_counts()
    is_known = np.array([spelling(label) in known for label in counts.index], bool)
    share = counts[is_known].sum() / max(len(column), 1)
    return round(share, 1), not column.is_unique, int(is_known.sum())


def _with_header(table: pd.DataFrame, known: set[str]) -> pd.DataFrame:
    """A file may have no header, and its first row is then among the data."""
    cells = table.to_numpy(dtype=object)
    # The reader numbers names that repeat, as in a pair of an area with itself.
    names = [re.sub(r"_[12]$", "", str(n)) if spelling(n) not in known else n for n in table]
    is_code = all(re.fullmatch(r"[0-9]{3,}", str(name)) for name in names)
    if "source" in table.attrs and (is_code or set(map(spelling, names)) <= known):
        cells = np.vstack([np.array(names, object), cells])
    return pd.DataFrame(cells, dtype=object).replace("", None)


def _filled_down(pairs: pd.DataFrame) -> pd.DataFrame:
    """An area may be named once, above its neighbours or in a merged cell.

    An island stands beside an empty cell too, but is in no other row.
    """
    times = pd.Series(pairs.to_numpy().ravel()).value_counts()
    for side in (0, 1):
        beside_blank = pairs[1 - side][pairs[side].isna()].dropna()
        is_headed = pd.notna(pairs[side].iloc[0]) and pairs[side].dropna().is_unique
        if is_headed and len(beside_blank) and (beside_blank.map(times) > 1).mean() > 0.5:
            filled = pairs.copy()
            filled[side] = pairs[side].ffill()
            return filled
    return pairs


def _split(pairs: pd.DataFrame, known: set[str]) -> pd.DataFrame:
    """All of an area's neighbours may be in one cell. The index keeps each pair's row."""
    if pairs[1].dropna().iloc[:1000].map(spelling).isin(known).mean() > 0.5:
        return pairs
    parts = pairs[1].map(
        lambda cell: re.split(r"\s*[;,|]\s*|(?<=\d)\s+(?=\d)", str(cell).strip()), "ignore"
    )
    longer = pd.DataFrame({0: pairs[0], 1: parts}).explode([1])
    return longer if longer[1].dropna().map(spelling).isin(known).mean() > 0.5 else pairs


def _from_ragged_rows(table: pd.DataFrame) -> Links:
    """A row for each area, and a column for each of its neighbours; perhaps after their number."""
    others = table.iloc[:, 1:]
    if (_weights(others.iloc[:, 0]) == others.iloc[:, 1:].notna().sum(axis=1)).all():
        others = others.iloc[:, 1:]
    areas = table[0].to_numpy().repeat(others.shape[1])
    return from_pairs(np.column_stack([areas, others.to_numpy().ravel()]))


def _count_pairs(links: Links) -> int:
    low, high = np.sort(links.pairs).T
    return len(pd.unique((low * len(links.labels) + high)[low < high]))


def _indicator(frame: pd.DataFrame, others: list[Any], links: Links) -> Any:
    """If the table lists every pair, the column that says which of them touch."""
    count = len(links.labels)
    if not others or count < 6 or 2 * _count_pairs(links) < _NEARLY_ALL * count * (count - 1):
        return None
    columns = {name: _weights(frame[name]) for name in others}
    indicators = [
        k for k, cells in columns.items() if (cells >= 0).all() and (cells == 0).sum() > count
    ]
    if len(indicators) != 1:
        raise InputError(
            "`neighbours=` lists every pair of areas, and no one column has 0 for those that do "
            "not touch. Keep only the rows of neighbours, or call that column weight."
        )
    return indicators[0]
