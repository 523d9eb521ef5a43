"""A sparse matrix that is known only by its products with vectors: where its entries are, and how
to read them all from a few products (Curtis, Powell and Reid 1974; Coleman and Moré 1984).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array

from ebayes.numerics.arrays import Array, Mask, Positions
from ebayes.numerics.compiling import compiled

Product: TypeAlias = Callable[[Array], Array]
Entries: TypeAlias = tuple[Positions, Positions, Array]
"""Rows, columns and values."""
_QUIET_ROUNDS = 3
_ROUNDING = 1e-7  # a smaller share of the terms of a product may be rounding error


class TooDense(Exception):
    """The rows have about `degree` entries each in this `group` of columns."""

    def __init__(self, group: int, degree: float) -> None:
        self.group, self.degree = group, degree


def find_pattern(
    product: Product,
    shape: tuple[int, int],
    groups: Sequence[Positions],
    most: int,
    symmetric: bool = False,
) -> Any:
    """True where there is an entry. `groups` part the columns into sets of like ones.

    Raises TooDense if rows have over `most` entries in one group.
    """
    rng, is_open = np.random.default_rng(0), np.ones(shape[0], bool)
    found = [(np.empty(0, np.intp), np.empty(0, np.intp))]
    for number in np.argsort([len(group) for group in groups], kind="stable"):
        columns = _Columns(product, shape, groups[number], is_open, symmetric, rng)
        if (degree := columns.degree()) > most:
            raise TooDense(int(number), degree)
        found.append(columns.entries(int(max(4, 2 * degree)))[:2])
        if symmetric:  # their rows are then known too
            is_open[groups[number]] = False
    rows, places = map(np.concatenate, zip(*found, strict=True))
    pattern = csr_array(coo_array((np.ones(len(rows), bool), (rows, places)), shape))
    return pattern + pattern.T if symmetric else pattern


class _Columns:
    """One group of columns, in the rows that are still open."""

    def __init__(
        self,
        product: Product,
        shape: tuple[int, int],
        columns: Positions,
        is_open: Mask,
        symmetric: bool,
        rng: np.random.Generator,
    ) -> None:
        self.product, self.shape, self.columns = product, shape, columns
        self.is_open, self.symmetric, self.rng = is_open, symmetric, rng

    def _vector(self, columns: Any, weights: Any) -> Array:
        vector = np.zeros(self.shape[1])
        vector[columns] = weights
        return vector

    def _times(self, columns: Any, weights: Any) -> Array:
        return np.where(self.is_open, self.product(self._vector(columns, weights)), 0)

    def degree(self) -> float:
        """The usual number of entries in a row that has any, judged by a few columns."""
        whole = self._times(self.columns, self.rng.uniform(1, 2, len(self.columns)))
        some = self.rng.permutation(self.columns)[:5]
        in_column = np.median([np.count_nonzero(self._times(column, 1)) for column in some])
        return float(in_column * len(self.columns) / max(int(np.count_nonzero(whole)), 1))

    def entries(self, buckets: int) -> Entries:
        """The columns are dealt into buckets again and again, until no row has anything unknown."""
        known: Entries = (np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        quiet = 0
        while quiet < _QUIET_ROUNDS:
            if 3 * buckets * (_QUIET_ROUNDS + 1) > len(self.columns):
                return self._one_by_one()
            matrix = coo_array((known[2], known[:2]), self.shape).tocsc()
            dealt = np.array_split(self.rng.permutation(self.columns), buckets)
            results = [self._lone_entries(bucket, matrix) for bucket in dealt]
            unexplained, before = sum(count for _, count in results), len(known[0])
            known = self._merged([*(entries for entries, _ in results), known])
            quiet = 0 if unexplained else quiet + 1
            if len(known[0]) - before < unexplained / 5:
                buckets *= 2
        return known

    def _one_by_one(self) -> Entries:
        parts = []
        for column in self.columns:
            rows = np.flatnonzero(values := self._times(column, 1))
            parts.append((rows, np.full(len(rows), column), values[rows]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def _lone_entries(self, bucket: Positions, known: Any) -> tuple[Entries, int]:
        """The unknown entries that are alone in their row of a bucket, and how many rows have any.

        For such an entry a, the products with r, r·place and s are a·r, a·r·place and a·s. The
        second tells its place in the bucket, and the third that it was alone.
        """
        (r, s), known = self.rng.uniform(1, 2, (2, len(bucket))), known[:, bucket]
        first = self._times(bucket, r) - known @ r
        rows = np.flatnonzero(np.abs(first) > 10 * _ROUNDING * (abs(known) @ r))
        if not len(rows):
            return (rows, rows, first[rows]), 0
        first, count = first[rows], len(rows)
        second, third = (
            (self._times(bucket, weights) - known @ weights)[rows]
            for weights in (r * np.arange(len(bucket)), s)
        )
        place = np.rint(second / first).clip(0, len(bucket) - 1).astype(np.intp)
        is_alone = np.abs(second / first - place) < 1e-3
        is_alone &= np.abs(third / first - s[place] / r[place]) < _ROUNDING
        rows, place, first = rows[is_alone], place[is_alone], first[is_alone]
        # What is left may also be the error of a known entry, which this then mends.
        values = first / r[place] + (known[rows, place] if len(rows) else 0)
        return (rows, bucket[place], values), count

    def _merged(self, parts: list[Entries]) -> Entries:
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        if self.symmetric:  # this fills the crowded rows, in which no entry is ever alone
            inside = np.isin(rows, self.columns)
            rows, columns = np.r_[rows, columns[inside]], np.r_[columns, rows[inside]]
            values = np.r_[values, values[inside]]
        first = np.unique(rows * self.shape[1] + columns, return_index=True)[1]
        return rows[first], columns[first], values[first]


class Colouring:
    """Columns of one colour are read from one product. Entry k is at `rows[k]`, `columns[k]`.

    Of a symmetric matrix each pair is listed once, and is read in the less crowded of its rows.
    """

    def __init__(self, pattern: Any, symmetric: bool = False) -> None:
        height, self.width = pattern.shape
        order = np.argsort(-pattern.sum(axis=0), kind="stable")
        last_read = np.argsort(order) if symmetric else np.full(height, self.width)
        by_row = csr_array(pattern[:, order])
        by_row.sort_indices()
        by_column = by_row.tocsc()
        parts = by_row.indptr, by_row.indices, by_column.indptr, by_column.indices, last_read
        colours = _greedy_colours(*(np.asarray(part, np.intp) for part in parts))
        rows, places = (np.asarray(index, np.intp) for index in by_row.nonzero())
        is_read = places <= last_read[rows]
        rows, places = rows[is_read], places[is_read]
        by_colour = np.argsort(colours[places], kind="stable")
        self.rows, self.columns = rows[by_colour], order[places[by_colour]]
        self.colours = colours[np.argsort(order)]
        self.count = int(colours[places].max(initial=-1)) + 1
        self._starts = np.searchsorted(colours[places[by_colour]], np.arange(self.count + 1))

    def probes(self) -> Iterator[tuple[Array, slice]]:
        """For each colour, the vector that marks its columns, and the entries that it gives."""
        for colour in range(self.count):
            yield (self.colours == colour) * 1.0, slice(*self._starts[colour : colour + 2])

    def read(self, product: Product) -> Array:
        values = np.empty(len(self.rows))
        for vector, entries in self.probes():
            values[entries] = product(vector)[self.rows[entries]]
        return values


@compiled
def _greedy_colours(
    row_starts: Positions,
    in_row: Positions,
    column_starts: Positions,
    in_column: Positions,
    last_read: Positions,
) -> Positions:
    """Row i reads the columns up to `last_read[i]`, and none may share a colour with its others."""
    width = len(column_starts) - 1
    colours, barred_for, used = np.zeros(width, np.intp), np.full(width + 1, -1), 0
    for j in range(width):
        barred = 0
        for entry in range(column_starts[j + 1] - 1, column_starts[j] - 1, -1):
            i = in_column[entry]
            for other in range(row_starts[i], row_starts[i + 1]):
                k = in_row[other]
                if k >= j or k > last_read[i]:
                    break
                barred += barred_for[colours[k]] != j
                barred_for[colours[k]] = j
            if barred == used:
                break
        while barred_for[colours[j]] == j:
            colours[j] += 1
        used = max(used, colours[j] + 1)
    return colours
