"""Units whose data are nothing beside the others', such as an error of 1e6 typed for "missing".

They would not move a likelihood. But they would wreck whatever counts the units or averages their
errors, so they are set aside once, when the model is built.
"""

import numpy as np
import pandas as pd

from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask, Positions

GAP = 300
"""A faint error is so many times the other units' errors, and their whole range."""
_LEAST = 4  # so many others show what that range is
_FEW_EVENTS = 1e-5


def estimates(rows: Rows, y: Array, se: Array, informative: Mask) -> Mask:
    is_faint = np.zeros(len(rows), bool)
    at = np.flatnonzero(informative & (se > 0))
    if len(at) <= _LEAST:
        return is_faint
    if rows.groups is None and rows.width == 1:  # most large tables are spared the sorting
        octaves = np.flatnonzero(np.bincount(np.frexp(se[at])[1] + 1100))
        if np.diff(octaves).max(initial=0) < np.log2(GAP) - 1:
            return is_faint
    sets = _sets(rows)
    at = at[np.lexsort((se[at], sets[at]))]
    values, errors, sets = pd.Series(y[at]), se[at], sets[at]
    before = values.groupby(sets)
    span = (before.cummax() - before.cummin()).to_numpy()
    # A value that its own error cannot explain shows that the units do differ by that much.
    wild = ((values - before.transform("first")).abs() > 6 * errors)[::-1].groupby(sets[::-1])
    gap = (errors[1:] > GAP * np.maximum(errors, span)[:-1]) & (span[:-1] > 0)
    gap &= (before.cumcount().to_numpy() >= _LEAST)[1:] & ~wild.cummax().to_numpy()[::-1][1:]
    is_faint[at] = pd.Series(np.r_[False, gap]).groupby(sets).cummax()
    return is_faint


def counts(rows: Rows, count: Array, size: Array, rate: Array) -> Mask:
    """Those that would expect next to no events, even at the highest rate that any unit has."""
    if not size.min() * np.fmax.reduce(rate) < _FEW_EVENTS:
        return np.zeros(len(rows), bool)
    by_set = pd.Series(np.where(count > 0, rate, np.nan)).groupby(_sets(rows))
    highest, others = (by_set.transform(name).to_numpy() for name in ("max", "count"))
    return np.asarray(
        (size > 0) & (count == 0) & (size * highest < _FEW_EVENTS) & (others >= _LEAST)
    )


def _sets(rows: Rows) -> Positions:
    """A number for each group and category, whose units share a prior."""
    group = 0 if rows.groups is None else rows.groups.factorize()[0]
    return np.asarray(group * rows.width + np.arange(len(rows)) % rows.width)
