"""Where the Cholesky factor of H = I + T′WT has entries, and where each is stored.

Row i of T has its values in the ascending columns `index[i]`. The first columns of the factor, its
head, are sparse. Its tail is where fill has made it nearly dense. For nested factors the tail holds
only the coefficients; for crossed ones, all but the largest factor.

One array stores a matrix on this pattern: the head column by column, and then the tail's square,
of which the upper triangle counts.
"""

from functools import cache, cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.compiling import ONE, Unsigned, compiled, helper
from ebayes.numerics.tall import Index

Small: TypeAlias = NDArray[np.uint32]


class Places(NamedTuple):
    """Where the product of each two entries of some rows of T belongs.

    A row of `pairs` holds (a, b, k, step): entries a and b of row i meet at `slots[k, i] + step`.
    It leaves out the pairs among the last `shared` entries, whose columns are the same in all rows.
    """

    pairs: Small
    slots: Small
    shared: int


class Pattern:
    """Head column j has entries in `rows[starts[j]:starts[j + 1]]`, the diagonal first."""

    _kept: tuple[Index, Places] | None = None

    def __init__(self, index: Index, size: int, sparse: int, dense: int, most: int) -> None:
        """The first `sparse` columns are in the head, and the last `dense` in the tail.

        The head also ends where it would have over `most` entries.
        """
        self.starts, self.rows = _symbolic(index, size, sparse, size - dense, most)
        self.size, self.head = size, len(self.starts) - 1
        self.signs, self.shared = np.ones(self.head), dense

    @classmethod
    def without_fill(cls, starts: Positions, rows: Index, size: int, dense: int) -> Self:
        """That of H itself, from the rows of its upper triangle as far as the head goes."""
        pattern = cls.__new__(cls)
        pattern.starts, pattern.rows = starts.astype(np.intp), rows.astype(np.int32)
        pattern.size, pattern.head, pattern.shared = size, len(starts) - 1, dense
        return pattern

    @cached_property
    def unsigned(self) -> tuple[Unsigned, Small]:
        """`starts` and `rows`, as the kernels take them."""
        return self.starts.astype(np.uint64), self.rows.view(np.uint32)

    @cached_property
    def diagonal(self) -> Positions:
        """The slots of all the columns' own entries."""
        width = self.size - self.head
        return np.concatenate([self.starts[:-1], len(self.rows) + np.arange(width) * (width + 1)])

    @cached_property
    def corner(self) -> Positions:
        """Those of the symmetric block of the columns that all rows share."""
        width = self.size - self.head
        order = np.arange(width - self.shared, width)
        low, high = np.minimum.outer(order, order), np.maximum.outer(order, order)
        return np.asarray(len(self.rows) + low * width + high)

    def zeros(self) -> Array:
        return np.zeros(len(self.rows) + (self.size - self.head) ** 2)

    def tail(self, entries: Array) -> Array:
        """A view of it, as a square."""
        width = self.size - self.head
        return entries[len(self.rows) :].reshape(width, width)

    def slots(self, first: Index, second: Index) -> Positions:
        index = np.array([np.minimum(first, second), np.maximum(first, second)]).T
        return np.array(self._slots_of(index, np.array([[0, 1]], np.uint32))[0], np.intp)

    def places(self, index: Index, keep: bool = False) -> Places:
        """If they are to be kept, the next call with this very array costs nothing."""
        if (kept := self._kept) is not None and kept[0] is index:
            return kept[1]
        width, shared = index.shape[1], self.shared
        if not (0 < shared <= width and (index[:, -shared] == self.size - shared).all()):
            shared = 0
        # Columns that follow each other in every row, as a group's terms do, are stored in a run.
        follows = [
            a > width - shared or bool((index[:, a] == index[:, a - 1] + 1).all())
            for a in range(1, width)
        ]
        pairs, firsts = _pairs((False, *follows)[:width], shared)
        places = Places(pairs, self._slots_of(index, firsts), shared)
        if keep:
            self._kept = index, places
        return places

    def _slots_of(self, index: Index, pairs: Small) -> Small:
        slots = np.empty((len(pairs), len(index)), np.uint32)
        columns = np.ascontiguousarray(index.T, np.int32).view(np.uint32)
        _look_up(*self.unsigned, np.uint64(self.size), columns, pairs, slots)
        return slots


@cache
def _pairs(follows: tuple[bool, ...], shared: int) -> tuple[Small, Small]:
    """`Places.pairs`, and the two entries with which each run of them begins."""
    pairs, firsts = [], []
    for a in range(len(follows) - shared):
        for b in range(a, len(follows)):
            if b == a or not follows[b]:
                firsts.append((a, b))
            pairs.append((a, b, len(firsts) - 1, b - firsts[-1][1]))
    return np.array(pairs, np.uint32).reshape(-1, 4), np.array(firsts, np.uint32).reshape(-1, 2)


@helper
def find(rows: Small, at: np.uint64, stop: np.uint64, row: np.uint32) -> np.uint64:
    """The position of a row that is there, between `at` and `stop`."""
    if rows[at] == row:
        return at
    while stop - at > ONE:
        middle = (at + stop) >> ONE
        if rows[middle] <= row:
            at = middle
        else:
            stop = middle
    return at


@compiled
def _look_up(
    starts: Unsigned, rows: Small, size: np.uint64, index: Small, pairs: Small, slots: Small
) -> None:
    head = np.uint64(len(starts) - 1)
    for k in range(len(pairs)):
        for i in range(index.shape[1]):
            low, high = index[pairs[k, 0], i], index[pairs[k, 1], i]
            if low < head:
                slots[k, i] = find(rows, starts[low], starts[low + ONE], high)
            else:
                slots[k, i] = starts[head] + (low - head) * (size - head) + high - head


def _symbolic(index: Index, size: int, first: int, last: int, most: int) -> tuple[Positions, Index]:
    """Arrays are made and sorted out here, since Numba takes seconds to compile that."""
    index = np.ascontiguousarray(index)
    room, head, earlier = index.size + 4 * size, -1, np.empty(len(index), np.intp)
    while head < 0:
        starts, rows = np.zeros(last + 1, np.intp), np.empty(room := 2 * room, np.int32)
        latest, child, sibling, seen = np.full((4, size), -1)
        head = _fill_in(index, latest, child, sibling, seen, earlier, first, most, starts, rows)
    starts, rows = starts[: head + 1].copy(), rows[: starts[head]].copy()
    matrix = csr_array((np.ones(len(rows), bool), rows, starts.astype(np.int32)), (head, size))
    matrix.sort_indices()
    return starts, matrix.indices.astype(np.int32)


@compiled
def _fill_in(
    index: Index,
    latest: Positions,
    child: Positions,
    sibling: Positions,
    seen: Positions,
    earlier: Positions,
    first: int,
    most: int,
    starts: Positions,
    rows: Index,
) -> int:
    """A column has the entries of the rows of T that begin in it, and those of its children.

    The rows of a column are linked from its `latest` through `earlier`, and its children in the
    elimination tree from `child` through `sibling`. Gives the number of columns in the head, or −1
    if their entries need more room.
    """
    size, width = len(seen), index.shape[1]
    for i in range(len(index) if width else 0):
        earlier[i] = latest[index[i, 0]]
        latest[index[i, 0]] = i
    for j in range(len(starts) - 1):
        start = starts[j]
        if start + size > len(rows):
            return -1
        rows[start] = seen[j] = j
        end, i, below, parent = start + 1, latest[j], child[j], size
        while i >= 0:
            for a in range(width):
                end = _add_new(index[i, a], seen, j, rows, end)
            i = earlier[i]
        while below >= 0:
            for entry in range(starts[below] + 1, starts[below + 1]):
                end = _add_new(rows[entry], seen, j, rows, end)
            below = sibling[below]
        if end > most or (j >= first and end - start > 16 and end - start > (size - j) // 8):
            return j
        for entry in range(start + 1, end):
            parent = rows[entry] if rows[entry] < parent else parent
        if parent < size:
            sibling[j], child[parent] = child[parent], j
        starts[j + 1] = end
    return len(starts) - 1


@helper
def _add_new(row: int, seen: Positions, column: int, rows: Index, end: int) -> int:
    if seen[row] == column:
        return end
    seen[row], rows[end] = column, row
    return end + 1
