"""Rows as whole-number codes, which say what group each is in."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ebayes.numerics.arrays import Array, Positions


def crossed(codes: list[Positions]) -> Positions:
    """A number for each combination that occurs."""
    combined = codes[0]
    for more in codes[1:]:
        combined = pd.factorize(combined * (more.max() + 1) + more)[0]
    return combined


def first_rows(codes: Positions, count: int = 0) -> Positions:
    """Of at least `count` groups. One without rows gets the first of all."""
    first = np.zeros(max(count, codes.max() + 1), np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def group_sums(codes: Positions, rows: Iterable[Array], count: int) -> Array:
    """Each of the `rows` summed within each of `count` groups."""
    return np.array([np.bincount(codes, row, count) for row in rows], float)
