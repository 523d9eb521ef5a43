"""Which areas touch, from any of the forms in which users have that."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.errors import InputError, counted
from ebayes.data.labels import label_text, label_texts, spelling
from ebayes.numerics.arrays import Positions


@dataclass(frozen=True)
class Links:
    """As the user gave them: labels as text, and pairs of positions among those."""

    labels: list[str]
    pairs: Positions
    outlines: Mapping[str, Any] | None = None
    weighted: bool = False
    notes: tuple[str, ...] = ()
    islands: int = 0
    """So many more areas are on the map, but have no neighbours and are not named."""


def check_pairs(count: int) -> None:
    cure = "Keep only each area's nearest neighbours, or merge areas."
    limits.check("`neighbours=`", count, limits.NEIGHBOUR_PAIRS, "or more pairs", cure)


def share_named(labels: Any, areas: "pd.Index[Any]") -> float:
    """That of the areas which are among the labels."""
    known = set(map(spelling, labels))
    return float(np.mean([spelling(area) in known for area in areas]))


def from_pairs(pairs: Any, weights: Any = None, listed: Any = ()) -> Links:
    """An area beside an empty cell, or with a weight of zero, is only listed."""
    cells = np.array(pairs, object).reshape(-1, 2)
    codes, distinct = pd.factorize(np.r_[np.array([*listed, None], object)[:-1], cells.ravel()])
    texts = label_texts(distinct)
    numbers, labels = pd.factorize(texts.where(texts != ""))
    numbered = np.r_[numbers, -1][codes[len(listed) :]].reshape(-1, 2)
    weights = np.ones(len(numbered)) if weights is None else np.asarray(weights, float)
    kept = (numbered >= 0).all(axis=1) & (weights != 0)
    return Links(list(labels), numbered[kept], weighted=bool((weights[kept] != 1).any()))


def from_lists(lists: Mapping[Any, Any], weights: Mapping[Any, Any] | None = None) -> Links:
    if not all(np.iterable(listed) and not isinstance(listed, str) for listed in lists.values()):
        raise InputError("`neighbours=`: give each area of a dict a list of its neighbours.")
    lists = {
        area: listed if hasattr(listed, "__len__") else [*listed] for area, listed in lists.items()
    }
    check_pairs(sum(map(len, lists.values())))
    pairs = [(label_text(area), other) for area, others in lists.items() for other in others]
    pairs = [(area, str(other) if isinstance(other, tuple) else other) for area, other in pairs]
    sizes = weights and [size for area in lists for size in weights[area][: len(lists[area])]]
    return from_pairs(pairs, sizes, [*map(label_text, lists)])


def from_matrix(matrix: Any, labels: Any) -> Links:
    from scipy.sparse import coo_array

    try:
        if not hasattr(type(matrix), "tocoo"):
            check_pairs(int(np.count_nonzero(matrix := np.asarray(matrix, float))))
        entries = coo_array(matrix)
    except InputError:
        raise
    except (TypeError, ValueError):
        entries = coo_array(np.array([[np.nan]]))
    if np.isnan(entries.data).any():
        raise InputError("`neighbours=`: a matrix holds 1 for neighbours and 0 elsewhere. Fill it.")
    pairs = np.column_stack([entries.row, entries.col])[entries.data != 0]
    check_pairs(len(pairs))
    return Links(
        [*map(label_text, labels)], pairs, weighted=not np.isin(entries.data, (0, 1)).all()
    )


def in_matrix_order(areas: "pd.Index[Any]", size: int) -> Any:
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
