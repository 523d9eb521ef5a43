"""Labelled values are matched by their labels: Series, tables and xarray's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError, listing
from ebayes.data.labels import label_texts, near_misses, positions
from ebayes.numerics.arrays import Positions

Indexes = Sequence["pd.Index[Any]"]


def is_xarray(value: Any) -> bool:
    """Its class is asked, since a pandas object answers to the names of its labels too."""
    return hasattr(type(value), "dims")


def index_of(value: Any) -> "pd.Index[Any] | None":
    """That of a Series, or of an xarray with one dimension and its coordinate."""
    if isinstance(value, pd.Series):
        return value.index
    index: pd.Index[Any] | None = None
    if is_xarray(value) and len(value.dims) == 1:
        index = value.indexes.get(value.dims[0])
    return index


def is_numbering(index: "pd.Index[Any]") -> bool:
    """Whether it is what pandas gives to rows that have no labels."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def order_by_label(given: "pd.Index[Any]", wanted: "pd.Index[Any]") -> Positions | None:
    """Where each wanted label is among the given ones, if they are the same labels."""
    if len(given) != len(wanted):
        return None
    if given.equals(wanted) or label_texts(given).equals(label_texts(wanted)):
        return np.arange(len(given))
    at = positions(given, wanted)
    return at if at.min(initial=0) >= 0 and len(np.unique(at)) == len(at) else None


def order_of(
    given: "pd.Index[Any]", known: Indexes, what: str, of: str = "the rows"
) -> tuple[Positions | slice, list[str]]:
    """The order that puts `given` into that of the first of the `known` labellings that it has.

    Labels that have nothing in common go by position, with a note. `what` names them.
    """
    known = [index for index in known if len(index) == len(given)]
    if not known or any(given.equals(index) for index in known):
        return slice(None), []
    for index in known:
        if (at := order_by_label(given, index)) is not None:
            moved = is_numbering(given) and (at != np.arange(len(at))).any()
            note = (
                f"{what} only numbers its values from zero, and {of} have those numbers in another "
                "order. They are matched by number; to pair them by position, give an array."
            )
            return at, [note] if moved else []
    for index in (index for index in known if not is_numbering(index) and not is_numbering(given)):
        absent = given[positions(index, given) < 0]
        if len(absent) < len(given) or near_misses(index, absent):
            raise InputError(f"{what} {_disagreement(given, index, of)}")
    return slice(None), [
        f"{what} ({listing(given, 3)}) is not that of {of} ({listing(known[-1], 3)}), so they are "
        "paired by position. Check that their order is the same, or give them the same labels."
    ]


def _disagreement(given: "pd.Index[Any]", wanted: "pd.Index[Any]", of: str) -> str:
    extra, lacking = given[positions(wanted, given) < 0], wanted[positions(given, wanted) < 0]
    if len(extra) or len(lacking):
        sides = (
            (f"has {listing(map(repr, extra), 3)}", extra),
            (f"lacks {listing(map(repr, lacking), 3)}", lacking),
        )
        problem = " and ".join(text for text, labels in sides if len(labels))
    else:
        problem = "repeats a label, and is in another order"
    return (
        f"does not match {of}: it {problem}. Give them the same labels, or give an array to pair "
        "them by position."
    )


def in_order(value: Any, known: Indexes, argument: str) -> tuple[Any, list[str]]:
    """A labelled value as an array in the order of the rows. Any other is left as it is."""
    if (index := index_of(value)) is None:
        return value, []
    order, notes = order_of(index, known, f"The index of `{argument}=`")
    is_plain = isinstance(value.dtype, np.dtype)
    return (value.to_numpy() if is_plain else value.array)[order], notes


def all_in_order(values: Mapping[str, Any], known: Indexes) -> tuple[dict[str, Any], list[str]]:
    """The first that goes by position lends its labels to those after it."""
    known, ordered, notes = list(known), {}, []
    for argument, value in values.items():
        ordered[argument], more = in_order(value, known, argument)
        if (index := index_of(value)) is not None and not any(
            order_by_label(index, other) is not None for other in known
        ):
            known.append(index)
        notes += more
    return ordered, notes


def square_in_order(matrix: Any, known: Indexes, argument: str) -> tuple[Any, list[str]]:
    """Both axes of a labelled covariance, in the order of the units."""
    if is_xarray(matrix) and matrix.ndim == 2:
        axes = (matrix.indexes.get(dimension) for dimension in matrix.dims)
        matrix = pd.DataFrame(matrix.to_numpy(), *axes)
    if not isinstance(matrix, pd.DataFrame) or matrix.shape[0] != matrix.shape[1]:
        return matrix, []
    side, top, values = matrix.index, matrix.columns, matrix.to_numpy()
    if is_numbering(side) and is_numbering(top):
        return values, []
    if (across := order_by_label(top, side)) is not None and not is_numbering(side):
        values, labels = values[:, across], side
    else:  # One axis may have no labels, or only such as V1 and V2, and then follows the other.
        if not (is_numbering(side) or is_numbering(top)):
            order_of(top, [side], f"The header of `{argument}=`", "its index")  # or it refuses
        on_top = any(order_by_label(top, index) is not None for index in known)
        labels = top if is_numbering(side) or (on_top and not is_numbering(top)) else side
    order, notes = order_of(labels, known, f"The index of `{argument}=`", "the units")
    return values[order][:, order], notes
