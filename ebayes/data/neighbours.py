"""The map of a model: the user's links, matched to the data's areas.

A map is kept as plain values, which can be saved: the areas' `labels`, the `pairs` of their
positions, the `column` that names them, whether it is the `units`' labels, and any `outlines`.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.alignment import is_xarray
from ebayes.data.errors import InputError, counted, listing, unknown
from ebayes.data.expressions import column_named
from ebayes.data.frames import as_frame, is_table
from ebayes.data.labels import factorized, label_text, spelling
from ebayes.data.link_tables import from_table
from ebayes.data.links import (
    Links,
    check_pairs,
    from_lists,
    from_matrix,
    from_pairs,
    in_matrix_order,
)
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Positions


def links_of(value: Any, areas: "pd.Index[Any]") -> Links:
    """`areas` are those of the data, in the order that a matrix without labels would have."""
    if isinstance(value, Links):
        known = set(map(spelling, value.labels))
        absent = [label_text(area) for area in areas if spelling(area) not in known]
        return (
            replace(value, labels=value.labels + absent) if len(absent) <= value.islands else value
        )
    if is_xarray(value):
        value = value.to_pandas() if value.indexes else value.to_numpy()
    if isinstance(value, Mapping) and not _are_two_columns(value):
        return from_lists(value)
    if is_table(value):
        return from_table(as_frame(value), areas)
    if isinstance(getattr(value, "neighbors", None), Mapping):  # libpysal's W and Graph
        return from_lists(value.neighbors, getattr(value, "weights", None))
    shape = getattr(value, "shape", None) or np.shape(np.array(value, object))
    if len(shape) == 2 and shape[1] == 2 and not (shape[0] == 2 and hasattr(value, "tocoo")):
        return from_pairs(value)
    if len(shape) == 2 and shape[0] == shape[1]:
        return from_matrix(value, in_matrix_order(areas, shape[0]))
    raise InputError(
        f"`neighbours=` cannot use this {type(value).__name__}. Give a table of pairs, a square "
        "matrix, a libpysal graph, a GeoDataFrame, or the name of a file."
    )


def _are_two_columns(value: Mapping[Any, Any]) -> bool:
    lengths = {len(column) if hasattr(column, "__len__") else 0 for column in value.values()}
    return len(value) == 2 and len(lengths) == 1 and min(lengths) > 1


def as_map(links: Links, areas: "pd.Index[Any]") -> tuple[dict[str, Any], list[str]]:
    """With the data's areas first, as the data spell them; and notes on what was mended."""
    check_pairs(len(links.pairs))
    label, mended = _respelled(links, areas)
    known = set(label)
    first = [area for area in areas if area in known]
    labels = pd.Index([*dict.fromkeys([*first, *label])])
    position = labels.get_indexer(pd.Index(label, dtype=labels.dtype))
    given = position[links.pairs]
    pairs = np.unique(np.sort(given[given[:, 0] != given[:, 1]], axis=1), axis=0)
    if not len(pairs):
        raise InputError("`neighbours=` makes no two areas neighbours. Check that it is the map.")
    chart: dict[str, Any] = {"labels": labels, "pairs": pairs}
    if links.outlines is not None:
        chart["outlines"] = {**links.outlines, "area": position[links.outlines["area"]]}
    notes = [*links.notes, *_pair_notes(labels, given, pairs)]
    if mended:
        notes.append(f"Matched despite their case, spaces or leading zeros: {listing(mended, 4)}.")
    if links.weighted:
        notes.append("The weights of `neighbours=` are not used: any but zero makes a neighbour.")
    if len(spare := labels[len(first) :]):
        notes.append(
            f"No row names {counted(len(spare), 'area')} of `neighbours=` ({listing(spare, 5)}): "
            "such an area has an effect all the same, from its neighbours."
        )
    return chart, notes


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
    respelled, mended = [], []
    for key, text in zip(keys, links.labels, strict=True):
        exact = {label_text(area): area for area in ours[key]}
        shared = [exact[label] for label in theirs[key] if label in exact]
        plain = int(text) if areas.dtype.kind in "iuf" and text.isdecimal() else text
        if text in exact:
            respelled.append(exact[text])
        elif key in apart or len(shared) > 1 or (exact and not shared and len(theirs[key]) > 1):
            respelled.append(text)
        elif exact:
            respelled.append((shared or ours[key])[0])
        else:
            respelled.append(plain if len(theirs[key]) == 1 else theirs[key][0])
        if label_text(respelled[-1]) != text and exact:
            mended.append(f"{label_text(respelled[-1])!r} and {text!r}")
        elif len(theirs[key]) == 1:
            mended += [f"{label!r} and {text!r}" for label in exact if label != text]
    return respelled, mended


def _pair_notes(labels: "pd.Index[Any]", given: Positions, pairs: Positions) -> Iterator[str]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def named(degrees: Positions) -> str:
        return listing((f"{labels[a]} and {labels[b]}" for a, b in degrees), 3)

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
    codes, distinct = factorized(values)
    exact, alike = {label_text(label): j for j, label in enumerate(labels)}, defaultdict(list)
    if any(label_text(area) not in exact for area in distinct):
        for j, label in enumerate(labels):
            alike[spelling(label)].append(j)
    candidates = [
        [exact[t]] if (t := label_text(label)) in exact else alike[spelling(t)]
        for label in distinct
    ]
    matches = np.array([*map(len, candidates)])[codes]
    rows.refuse(
        matches > 1,
        lambda i: (
            f"the area {label_text(values.iloc[i])!r} could be any of "
            f"{listing(repr(label_text(labels[j])) for j in candidates[codes[i]])} in `neighbours=`"
        ),
        "Spell it as one of them.",
    )
    rows.refuse(
        matches == 0,
        lambda i: f"the area {label_text(values.iloc[i])!r} is not in `neighbours=`",
        f"Missing there: {listing(values[matches == 0].unique(), 8)}. Correct the label, or add "
        "the area's pairs; list an island with an empty cell beside it.",
    )
    return np.array([match[0] for match in candidates], np.intp)[codes]
