"""Which areas touch, from any of the forms in which users have that.

A map is kept as plain values, which can be saved: the areas' `labels`, the `pairs` of their
positions, the `column` that names them, whether it is the `units`' labels, and any `outlines`.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError, counted, listing, unknown
from ebayes.data.expressions import column_named
from ebayes.data.rows import Rows, as_frame
from ebayes.numerics.arrays import Positions


class Links(NamedTuple):
    """As the user gave them: labels as text, and pairs of positions among those."""

    labels: list[str]
    pairs: Positions
    outlines: Mapping[str, Any] | None = None
    weighted: bool = False


def as_text(label: Any) -> str:
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


def spelling(label: Any) -> str:
    """Without case, spaces and leading zeros."""
    text = "".join(unicodedata.normalize("NFKC", as_text(label)).casefold().split())
    return re.sub(r"^0+(?=\d)", "", text)


def share_named(labels: Any, areas: "pd.Index[Any]") -> float:
    """That of the areas which are among the labels."""
    known = set(map(spelling, labels))
    return float(np.mean([spelling(area) in known for area in areas]))


def links_of(value: Any, areas: "pd.Index[Any]") -> Links:
    """`areas` are those of the data, in the order that a matrix without labels would have."""
    if hasattr(value, "neighbors"):  # libpysal's W and Graph
        value = value.neighbors
    if isinstance(value, Mapping) and not _are_two_columns(value):
        if not all(np.iterable(own) and not isinstance(own, str) for own in value.values()):
            raise InputError("`neighbours=`: give each area of a dict a list of its neighbours.")
        pairs = [(area, other) for area, others in value.items() for other in others]
        return _from_pairs(pairs, list(value))
    if hasattr(value, "columns") or isinstance(value, Mapping):
        return _from_table(as_frame(value), areas)
    shape = getattr(value, "shape", None) or np.shape(np.array(value, object))
    if len(shape) == 2 and shape[1] == 2 and not (shape[0] == 2 and hasattr(value, "tocoo")):
        return _from_pairs(value)
    if len(shape) == 2 and shape[0] == shape[1]:
        return _from_matrix(value, _in_matrix_order(areas, shape[0]))
    raise InputError(
        f"`neighbours=` cannot use this {type(value).__name__}. Give a table of pairs, a square "
        "matrix, a libpysal graph, a GeoDataFrame, or the name of a file."
    )


def _are_two_columns(value: Mapping[Any, Any]) -> bool:
    lengths = {len(own) if hasattr(own, "__len__") else 0 for own in value.values()}
    return len(value) == 2 and len(lengths) == 1 and min(lengths) > 1


def _from_pairs(pairs: Any, listed: Any = ()) -> Links:
    """An area beside an empty cell is only listed."""
    cells = [None if pd.isna(own) or own == "" else as_text(own) for pair in pairs for own in pair]
    codes, labels = pd.factorize(np.array([*map(as_text, listed), *cells], object))
    found = codes[len(listed) :].reshape(-1, 2)
    return Links(list(labels), found[(found >= 0).all(axis=1)])


def _from_matrix(matrix: Any, labels: Any) -> Links:
    from scipy.sparse import coo_array

    try:
        found = coo_array(matrix if hasattr(matrix, "tocoo") else np.asarray(matrix, float))
    except (TypeError, ValueError):
        found = coo_array(np.array([[np.nan]]))
    if np.isnan(found.data).any():
        raise InputError("`neighbours=`: a matrix holds 1 for neighbours and 0 elsewhere. Fill it.")
    pairs = np.column_stack([found.row, found.col])[found.data != 0]
    return Links([*map(as_text, labels)], pairs, weighted=not np.isin(found.data, (0, 1)).all())


def _in_matrix_order(areas: "pd.Index[Any]", size: int) -> Any:
    numbers = pd.to_numeric(pd.Series(areas.astype(object)), errors="coerce")
    starts = [first for first in (0, 1) if numbers.isin(range(first, first + size)).all()]
    if len(starts) == 1:
        return range(starts[0], starts[0] + size)
    if starts or len(areas) != size:
        raise InputError(
            f"`neighbours=` is a matrix for {counted(size, 'area')}, and the data name "
            f"{len(areas):,}, so its rows cannot be matched. Give it as a DataFrame with the "
            "areas as its index and columns, or give pairs."
        )
    return areas


def _from_table(frame: pd.DataFrame, areas: "pd.Index[Any]") -> Links:
    count, width = frame.shape
    if count > 2 and width - count in (0, 1) and share_named(frame.columns, areas) > 0.5:
        first = frame.iloc[:, 0] if width > count else frame.index
        square = frame.iloc[:, width - count :]
        own = pd.Index([*map(as_text, first)])
        if own.is_unique and set(own) == set(map(as_text, square.columns)):
            square = square.iloc[own.get_indexer(pd.Index([*map(as_text, square.columns)]))]
        return _from_matrix(square, square.columns)
    if width < 2:
        raise InputError("`neighbours=` has one column. Give two, with a pair of areas in a row.")
    known = set(map(spelling, areas))
    weights = [name for name in frame.columns[2:] if spelling(name) in ("weight", "weights")]
    fits = {
        name: (round(own.map(spelling).isin(known).mean(), 1), not own.is_unique)
        for name, own in ((name, frame[name].dropna()) for name in frame.columns.drop(weights))
    }
    names = sorted(fits, key=lambda name: fits[name], reverse=True)[:2]
    names = [name for name in frame.columns if name in names]
    pairs = frame[names].to_numpy(dtype=object, copy=True)
    weight = pd.to_numeric(frame[weights[0]], errors="coerce") if weights else pd.Series([1])
    if weights:
        pairs[(weight == 0).to_numpy(), 1] = None
    if "source" in frame.attrs and set(map(spelling, names)) <= known:  # a file without a header
        pairs = np.vstack([np.array(names, object), pairs])
    found = _from_pairs(pairs)
    return Links(found.labels, found.pairs, weighted=not weight.isin((0, 1)).all())


def as_map(links: Links, areas: "pd.Index[Any]") -> tuple[dict[str, Any], list[str]]:
    """With the data's areas first, as the data spell them; and notes on what was mended."""
    label, mended = _respelled(links, areas)
    known = set(label)
    first = [area for area in areas if area in known]
    labels = pd.Index([*dict.fromkeys([*first, *label])])
    position = labels.get_indexer(pd.Index(label, dtype=labels.dtype))
    given = position[links.pairs]
    pairs = np.unique(np.sort(given[given[:, 0] != given[:, 1]], axis=1), axis=0)
    if not len(pairs):
        raise InputError("`neighbours=` makes no two areas neighbours. Check that it is the map.")
    found: dict[str, Any] = {"labels": labels, "pairs": pairs}
    if links.outlines is not None:
        found["outlines"] = {**links.outlines, "area": position[links.outlines["area"]]}
    notes = [*_pair_notes(labels, given, pairs)]
    if mended:
        notes.append(f"Matched despite their case, spaces or leading zeros: {listing(mended, 4)}.")
    if links.weighted:
        notes.append("The weights of `neighbours=` are not used: any but zero makes a neighbour.")
    if len(spare := labels[len(first) :]):
        notes.append(
            f"No row names {counted(len(spare), 'area')} of `neighbours=` ({listing(spare, 5)}): "
            "such an area has an effect all the same, from its neighbours."
        )
    return found, notes


def _respelled(links: Links, areas: "pd.Index[Any]") -> tuple[list[Any], list[str]]:
    """Each label of the links as the data have it, wherever only one reading is possible."""
    ours, theirs = defaultdict(list), defaultdict(list)
    for area in areas:
        ours[spelling(area)].append(area)
    keys = np.array([*map(spelling, links.labels)], object)
    for key, text in zip(keys, links.labels, strict=True):
        theirs[key].append(text)
    first, second = links.pairs.T
    apart = set(keys[first[(keys[first] == keys[second]) & (first != second)]])
    found, mended = [], []
    for key, text in zip(keys, links.labels, strict=True):
        exact = {as_text(area): area for area in ours[key]}
        shared = [exact[own] for own in theirs[key] if own in exact]
        plain = int(text) if areas.dtype.kind in "iuf" and text.isdecimal() else text
        if text in exact:
            found.append(exact[text])
        elif key in apart or len(shared) > 1 or (exact and not shared and len(theirs[key]) > 1):
            found.append(text)
        elif exact:
            found.append((shared or ours[key])[0])
        else:
            found.append(plain if len(theirs[key]) == 1 else theirs[key][0])
        if as_text(found[-1]) != text and exact:
            mended.append(f"{as_text(found[-1])!r} and {text!r}")
        elif len(theirs[key]) == 1:
            mended += [f"{own!r} and {text!r}" for own in exact if own != text]
    return found, mended


def _pair_notes(labels: "pd.Index[Any]", given: Positions, pairs: Positions) -> Iterator[str]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def named(own: Positions) -> str:
        return listing((f"{labels[a]} and {labels[b]}" for a, b in own), 3)

    alone, same = np.setdiff1d(np.arange(len(labels)), pairs), given[:, 0] == given[:, 1]
    if len(selves := np.setdiff1d(given[same], alone)):
        yield f"No area is its own neighbour, so that is ignored for {listing(labels[selves], 5)}."
    directed, times = np.unique(given[~same], axis=0, return_counts=True)
    if (times > 1).any():
        yield f"Pairs that `neighbours=` gives twice count once: {named(directed[times > 1])}."
    ways = np.unique(np.sort(directed, axis=1), axis=0, return_counts=True)[1]
    if 0 < (ways == 1).mean() < 0.5:
        yield f"Pairs that `neighbours=` gives one way count both ways: {named(pairs[ways == 1])}."
    if len(alone):
        yield f"An area without neighbours is shrunk towards the mean: {listing(labels[alone], 5)}."
    graph = coo_array((np.ones(len(pairs)), pairs.T), (len(labels),) * 2)
    if (count := connected_components(graph, directed=False)[0] - len(alone)) > 1:
        yield (
            f"The map is in {count:,} separate parts, and the spatial effects sum to zero in each. "
            "If the parts differ in level, add a covariate for that, or link them."
        )


def area_names(rows: Rows, column: str, units: bool) -> "pd.Series[Any]":
    if not units and column_named(column, rows.frame) is None:
        raise unknown("column", column, rows.frame.columns, rows.about("mean"))
    values = pd.Series(rows.labels) if units else rows.series("mean", column)
    rows.refuse(
        values.isna().to_numpy(), lambda _: f"the area in {column!r} is missing", "Name it."
    )
    return values


def areas_of(rows: Rows, chart: Mapping[str, Any]) -> Positions:
    """Each row's position among a map's labels."""
    values, labels = area_names(rows, chart["column"], chart["units"]), chart["labels"]
    codes, distinct = pd.factorize(values)
    exact, alike = {as_text(label): j for j, label in enumerate(labels)}, defaultdict(list)
    if any(as_text(area) not in exact for area in distinct):
        for j, label in enumerate(labels):
            alike[spelling(label)].append(j)
    found = [[exact[t]] if (t := as_text(own)) in exact else alike[spelling(t)] for own in distinct]
    matches = np.array([*map(len, found)])[codes]
    rows.refuse(
        matches > 1,
        lambda i: (
            f"the area {as_text(values.iloc[i])!r} could be any of "
            f"{listing(repr(as_text(labels[j])) for j in found[codes[i]])} in `neighbours=`"
        ),
        "Spell it as one of them.",
    )
    rows.refuse(
        matches == 0,
        lambda i: f"the area {as_text(values.iloc[i])!r} is not in `neighbours=`",
        f"Missing there: {listing(values[matches == 0].unique(), 8)}. Correct the label, or add "
        "the area's pairs; list an island with an empty cell beside it.",
    )
    return np.array([own[0] for own in found], np.intp)[codes]
