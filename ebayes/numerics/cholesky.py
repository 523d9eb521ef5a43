"""The Cholesky factor of H = I + T′WT, and the entries of H⁻¹ on its pattern.

Row i of T has `values[i]` in the ascending columns `index[i]`. The first columns of the factor, its
head, are sparse. Its tail, where fill has made it nearly dense, goes to LAPACK. For nested factors
the tail holds only the coefficients; for crossed ones, all but the largest factor.

Some pivots of the head may be negative, as those of Lagrange multipliers are. Then H = LSL′, with
their signs on the diagonal of S.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.compiling import compiled, inlined
from ebayes.numerics.grams import WIDE, sparse_if_wide, weighted_grams
from ebayes.numerics.tall import Index

_ONE = np.uint64(1)


class Pattern:
    """Head column j has entries in `rows[starts[j]:starts[j + 1]]`, the diagonal first."""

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

    def wide_end(self, index: Index) -> int:
        """How many last columns all these rows have in common, if BLAS should take them."""
        count = self.shared
        is_wide = WIDE <= count <= index.shape[1] and len(index) > 0
        return count if is_wide and (index[:, -count] == self.size - count).all() else 0

    def slots(self, first: Index, second: Index) -> Positions:
        """Where entries are stored: the head's, and then the tail's square."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        return _slots(self.starts, self.rows, self.size, low, high)


def assembled(
    pattern: Pattern,
    index: Index,
    values: Array,
    weight: Array,
    ridged: int,
    entries: tuple[Positions, Array] | None,
    last: Array | None,
) -> tuple[Array, Array]:
    """H on the head's pattern, and the upper triangle of its tail.

    `entries` are added, each in its slot, and the matrix `last` to the last columns.
    """
    whole = np.zeros(len(pattern.rows) + (width := pattern.size - pattern.head) ** 2)
    sparse, tail = whole[: len(pattern.rows)], whole[len(pattern.rows) :].reshape(width, width)
    wide = pattern.wide_end(index)
    _assemble(pattern.starts, pattern.rows, sparse, tail, index, values, weight, ridged, wide)
    if wide:
        block = weighted_grams(sparse_if_wide(values[:, -wide:]), weight[None])[0]
        tail[-wide:, -wide:] += np.triu(block)
    if last is not None and len(last):
        tail[-len(last) :, -len(last) :] += last
    if entries is not None:
        np.add.at(whole, *entries)
    return sparse, tail


class Factor:
    """Only the first `ridged` columns get the I. A `count` asks about the leading block of H."""

    def __init__(
        self,
        pattern: Pattern,
        index: Index,
        values: Array,
        weight: Array,
        ridged: int,
        entries: tuple[Positions, Array] | None = None,
        last: Array | None = None,
    ) -> None:
        self.pattern, self.parts = pattern, (pattern.starts, pattern.rows)
        self.sparse, tail = assembled(pattern, index, values, weight, ridged, entries, last)
        self.definite = _eliminate(*self.parts, self.sparse, tail, pattern.signs)
        self.dense = tail.T
        if self.definite and tail.size:
            self.dense, failed = lapack.dpotrf(tail.T, lower=True, overwrite_a=True, clean=False)
            self.definite = not failed

    def _tail(self, count: int) -> Array:
        return self.dense[: count - self.pattern.head, : count - self.pattern.head]

    def log_det(self, count: int) -> float:
        pivots = self.sparse[self.pattern.starts[:-1]], self._tail(count).diagonal()
        return 2 * float(np.log(np.concatenate(pivots)).sum())

    def solve(self, right: Array, count: int, forward: bool = True) -> Array:
        """H⁻¹ times each column. Without `forward`, L′⁻¹ instead, which turns noise into draws."""
        x, head, tail = right.copy(), self.pattern.head, self._tail(count)
        signs = self.pattern.signs
        if forward:
            _forward(*self.parts, self.sparse, x, signs)
        elif (signs < 0).any():
            _balance(*self.parts, self.sparse, x, signs)
        x[count:] = 0
        if tail.size and forward:
            x[head:count] = lapack.dpotrs(tail, x[head:count], lower=True)[0]
        elif tail.size:
            x[head:count] = lapack.dtrtrs(tail, x[head:count], lower=True, trans=1)[0]
        _backward(*self.parts, self.sparse, x)
        return x

    @cached_property
    def _whole_inverse(self) -> Array:
        """Of the tail, in its upper triangle."""
        return np.asarray(
            lapack.dpotri(self.dense, lower=True)[0].T if self.dense.size else self.dense
        )

    def inverse(self, count: int) -> "Inverse":
        dense, kept = self._whole_inverse, count - self.pattern.head
        if kept < len(dense):
            last = np.eye(len(dense), len(dense) - kept, -kept)
            spread = lapack.dtrtrs(self.dense, last, lower=True, trans=1)[0]
            dense = blas.dsyrk(-1.0, spread, 1.0, dense.T, lower=True).T
            dense[:, kept:] = 0
        dense = np.ascontiguousarray(dense)
        sparse = np.zeros(len(self.sparse))
        _takahashi(*self.parts, self.sparse, dense, self.pattern.signs, sparse)
        return Inverse(self.pattern, sparse, dense)


@dataclass(frozen=True)
class Inverse:
    pattern: Pattern
    sparse: Array
    dense: Array

    def times(self, index: Index, values: Array) -> Array:
        """For each row t, H⁻¹t in that row's own columns."""
        pattern, wide = self.pattern, self.pattern.wide_end(index)
        product, inverse = np.zeros(values.shape), (self.sparse, self.dense)
        flat, runs = (
            (index.ravel(), values.ravel(), product.ravel()),
            (0, index.size, index.shape[1]),
        )
        if index.size:
            _products((pattern.starts, pattern.rows), inverse, *flat, *runs, wide)
        if wide:
            upper = np.triu(self.dense[-wide:, -wide:])
            product[:, -wide:] += sparse_if_wide(values[:, -wide:]) @ (upper + np.triu(upper, 1).T)
        return product

    def at(self, slots: Positions) -> Array:
        entries, early = np.empty(len(slots)), slots < len(self.sparse)
        entries[early] = self.sparse[slots[early]]
        entries[~early] = self.dense.ravel()[slots[~early] - len(self.sparse)]
        return entries


@inlined
def _find(rows: Index, at: int, stop: int, row: int) -> int:
    """The position of a row that is there, between `at` and `stop`."""
    if rows[np.uint64(at)] == row:
        return at
    while stop - at > 1:
        middle = (at + stop) >> 1
        at, stop = (middle, stop) if rows[np.uint64(middle)] <= row else (at, middle)
    return at


@compiled
def _slots(starts: Positions, rows: Index, size: int, low: Index, high: Index) -> Positions:
    head, slots = len(starts) - 1, np.empty(len(low), np.intp)
    for i, j in enumerate(low):
        if j < head:
            slots[i] = _find(rows, starts[j], starts[j + 1], high[i])
        else:
            slots[i] = len(rows) + (j - head) * (size - head) + high[i] - head
    return slots


@compiled
def _fill_in(
    index: Index, links: Positions, earlier: Positions, first: int, most: int, pattern: Any
) -> int:
    """A column has the entries of its own rows of T, and those of its children in the tree.

    Gives the number of columns in the head, or −1 if their entries need more room.
    """
    (starts, rows), (count, width), size = pattern, index.shape, links.shape[1]
    latest, child, sibling, seen = links[0], links[1], links[2], links[3]
    for i in range(count):
        for a in range(width):
            earlier[i * width + a] = latest[index[i, a]]
            latest[index[i, a]] = i * width + a
    for j in range(len(starts) - 1):
        start = starts[j]
        if start + size > len(rows):
            return -1
        rows[start] = seen[j] = j
        end, entry, below, parent = start + 1, latest[j], child[j], size
        while entry >= 0:
            for a in range(entry % width, width):
                end = _add_new(index[entry // width, a], seen, j, rows, end)
            entry = earlier[entry]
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


@compiled
def _add_new(row: int, seen: Positions, column: int, rows: Index, end: int) -> int:
    if seen[row] == column:
        return end
    seen[row], rows[end] = column, row
    return end + 1


def _symbolic(index: Index, size: int, first: int, last: int, most: int) -> tuple[Positions, Index]:
    """Arrays are made and sorted out here, since Numba takes seconds to compile that."""
    room, head, earlier = index.size + 4 * size, -1, np.empty(index.size, np.intp)
    while head < 0:
        pattern = starts, rows = np.zeros(last + 1, np.intp), np.empty(room := 2 * room, np.int32)
        head = _fill_in(index, np.full((4, size), -1), earlier, first, most, pattern)
    starts, rows = starts[: head + 1].copy(), rows[: starts[head]].copy()
    matrix = csr_array((np.ones(len(rows), bool), rows, starts.astype(np.int32)), (head, size))
    return starts, matrix.sorted_indices().indices.astype(np.int32)


@compiled
def _assemble(
    starts: Positions,
    rows: Index,
    sparse: Array,
    tail: Array,
    index: Index,
    values: Array,
    weight: Array,
    ridged: int,
    wide: int,
) -> None:
    """All but the products among the last `wide` columns. Unsigned places need no checks."""
    head, width = np.uint64(len(starts) - 1), index.shape[1]
    for k in range(np.uint64(ridged)):
        if k < head:
            sparse[starts[k]] = 1
        else:
            tail[k - head, k - head] = 1
    for i in range(len(index)):
        for a in range(np.uint64(width - wide)):
            j, weighted = np.uint64(index[i, a]), weight[i] * values[i, a]
            if j >= head:
                for b in range(a, np.uint64(width)):
                    tail[j - head, np.uint64(index[i, b]) - head] += weighted * values[i, b]
                continue
            at, stop = starts[j] - 1, starts[j + _ONE]
            is_full = stop - at - 1 == width - np.int64(a)  # the row has all the column's entries
            for b in range(a, np.uint64(width)):
                at = at + 1 if is_full else _find(rows, at + 1, stop, index[i, b])
                sparse[np.uint64(at)] += weighted * values[i, b]


@compiled
def _eliminate(starts: Positions, rows: Index, sparse: Array, tail: Array, signs: Array) -> bool:
    head = len(starts) - 1
    for j in range(head):
        start, stop = starts[j], starts[j + 1]
        if not signs[j] * sparse[start] > 0:
            return False
        pivot = signs[j] * math.sqrt(signs[j] * sparse[start])
        for a in range(start, stop):
            sparse[a] /= pivot
        for a in range(start + 1, stop):
            k, signed = rows[a], signs[j] * sparse[a]
            if k >= head:
                for b in range(a, stop):
                    tail[k - head, rows[b] - head] -= signed * sparse[b]
                continue
            at = starts[k] - 1
            for b in range(a, stop):
                at = _find(rows, at + 1, starts[k + 1], rows[b])
                sparse[at] -= signed * sparse[b]
    return True


@compiled
def _products(
    pattern: tuple[Positions, Index],
    inverse: tuple[Array, Array],
    index: Index,
    x: Array,
    out: Array,
    first: int,
    last: int,
    width: int,
    wide: int,
) -> None:
    """For each run of `width` entries from `first` to `last`, adds H⁻¹[own, own]·x to `out`.

    It leaves out the block of the last `wide` columns.
    """
    (starts, rows), (sparse, dense) = pattern, inverse
    head = np.uint64(len(starts) - 1)
    for start in range(first, last, width):
        end = np.uint64(start + width)
        for a in range(np.uint64(start), np.uint64(start + width - wide)):
            j, own = np.uint64(index[a]), x[a]
            if j >= head:
                total = dense[j - head, j - head] * own
                for b in range(a + _ONE, end):
                    entry = dense[j - head, np.uint64(index[b]) - head]
                    total += entry * x[b]
                    out[b] += entry * own
            else:
                at, stop = starts[j], starts[j + _ONE]
                total, is_full = sparse[np.uint64(at)] * own, stop - at == np.int64(end - a)
                for b in range(a + _ONE, end):
                    at = at + 1 if is_full else _find(rows, at + 1, stop, index[b])
                    total += sparse[np.uint64(at)] * x[b]
                    out[b] += sparse[np.uint64(at)] * own
            out[a] += total


@compiled
def _takahashi(
    starts: Positions, rows: Index, factor: Array, dense: Array, signs: Array, sparse: Array
) -> None:
    """Each column of the inverse from the later ones (Takahashi, Fagan and Chen 1973).

    `sparse` gets them, and must start as zeros.
    """
    none = len(starts) - len(starts)  # as a plain 0 it would have a kernel of its own compiled
    for j in range(len(starts) - 2, -1, -1):
        start, stop = starts[j], starts[j + 1]
        if stop > start + 1:
            count = stop - start - 1
            _products(
                (starts, rows), (sparse, dense), rows, factor, sparse, start + 1, stop, count, none
            )
        total = signs[j] / factor[start]
        for a in range(start + 1, stop):
            sparse[a] /= -factor[start]
            total -= sparse[a] * factor[a]
        sparse[start] = total / factor[start]


@compiled
def _forward(starts: Positions, rows: Index, factor: Array, x: Array, signs: Array) -> None:
    for j in range(len(starts) - 1):
        for m in range(x.shape[1]):
            x[j, m] /= factor[starts[j]]
        for a in range(starts[j] + 1, starts[j + 1]):
            for m in range(x.shape[1]):
                x[rows[a], m] -= factor[a] * x[j, m]
        for m in range(x.shape[1]):
            x[j, m] *= signs[j]


@compiled
def _balance(starts: Positions, rows: Index, factor: Array, x: Array, signs: Array) -> None:
    """Replaces the noise at each negative pivot, so that LSx is zero in its row.

    The draws then keep to the constraint of which that pivot is the multiplier.
    """
    head = len(starts) - 1
    for multiplier in np.flatnonzero(signs < 0):
        x[multiplier] = 0
    for j in range(head):
        if signs[j] < 0:
            x[j] /= factor[starts[j]]
        for a in range(starts[j] + 1, starts[j + 1]):
            if rows[a] < head and signs[rows[a]] < 0:
                for m in range(x.shape[1]):
                    x[rows[a], m] += signs[j] * factor[a] * x[j, m]


@compiled
def _backward(starts: Positions, rows: Index, factor: Array, x: Array) -> None:
    for j in range(len(starts) - 2, -1, -1):
        for a in range(starts[j] + 1, starts[j + 1]):
            for m in range(x.shape[1]):
                x[j, m] -= factor[a] * x[rows[a], m]
        for m in range(x.shape[1]):
            x[j, m] /= factor[starts[j]]


@compiled
def all_sparse(
    pattern: tuple[Positions, Index, Array],
    sparse: Array,
    index: Index,
    values: Array,
    weight: Array,
    x: Array,
) -> tuple[float, Array]:
    """In one call, where there is no tail, and `sparse` holds H less T′WT.

    It becomes the entries of H⁻¹, and x becomes H⁻¹x. Gives log|H|, and `Inverse.times`.
    """
    (starts, rows, signs), none = pattern, np.zeros((0, 0))
    _assemble(starts, rows, sparse, none, index, values, weight, 0, 0)
    if not _eliminate(starts, rows, sparse, none, signs):
        return np.inf, 0 * values
    _forward(starts, rows, sparse, x, signs)
    _backward(starts, rows, sparse, x)
    log_det = 2 * np.log(sparse[starts[:-1]]).sum()
    factor, product, zero = sparse.copy(), np.zeros(values.shape), len(none)
    sparse.fill(0)
    _takahashi(starts, rows, factor, none, signs, sparse)
    places, x, out, width = index.ravel(), values.ravel(), product.ravel(), index.shape[1]
    _products((starts, rows), (sparse, none), places, x, out, zero, index.size, width, zero)
    return log_det, product
