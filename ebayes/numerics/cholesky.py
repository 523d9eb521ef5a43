"""The Cholesky factor of H = I + T′WT, and the entries of H⁻¹ on its `Pattern`.

Row i of T has `values[i]` in the columns `index[i]`. The factor's sparse head is worked out here,
and its dense tail by LAPACK.

Some pivots of the head may be negative, as those of Lagrange multipliers are. Then H = LSL′, with
their signs on the diagonal of S.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from ebayes.numerics import tall, triangular
from ebayes.numerics.arrays import PRODUCT_ROWS, Array, Positions
from ebayes.numerics.compiling import ONE, Unsigned, compiled
from ebayes.numerics.grams import sparse_if_wide, weighted_grams
from ebayes.numerics.pattern import Pattern, Small, find
from ebayes.numerics.tall import IN_CACHE, Index, block

_FOR_BLAS = 12  # from so many columns that all rows share, their products are left to it


def assembled(
    pattern: Pattern,
    index: Index,
    values: Array,
    weight: Array,
    ridged: int,
    added: tuple[Positions, Array] | None,
    last: Array | None,
) -> Array:
    """The entries of H, with some `added`, each in its slot, and `last` in the last columns."""
    entries, (pairs, slots, shared) = pattern.zeros(), pattern.places(index, keep=True)
    entries[pattern.diagonal[:ridged]] = 1
    add_products(pairs, slots, tall.by_columns(values), weight, entries)
    if shared:
        pattern.tail(entries)[-shared:, -shared:] += _gram(values[:, -shared:], weight)
    if last is not None and len(last):
        pattern.tail(entries)[-len(last) :, -len(last) :] += last
    if added is not None:
        np.add.at(entries, *added)
    return entries


def _gram(x: Array, weight: Array) -> Array:
    if x.shape[1] < _FOR_BLAS:
        return tall.crossed_with(x, weight, x)
    return np.asarray(weighted_grams(sparse_if_wide(x), weight[None])[0])


class Factor:
    """Only the first `ridged` columns get the I. A `count` asks about the leading block of H."""

    def __init__(
        self,
        pattern: Pattern,
        index: Index,
        values: Array,
        weight: Array,
        ridged: int,
        added: tuple[Positions, Array] | None = None,
        last: Array | None = None,
    ) -> None:
        self.pattern = pattern
        self._whole: Array | None = None
        self.entries = assembled(pattern, index, values, weight, ridged, added, last)
        self.definite = eliminate(
            *pattern.unsigned, np.uint64(pattern.size), pattern.signs, self.entries
        )
        self.dense = pattern.tail(self.entries).T
        """The tail of L, in its lower triangle."""
        if self.definite and self.dense.size:
            failed = lapack.dpotrf(self.dense, lower=True, overwrite_a=True, clean=False)[1]
            self.definite = not failed

    def log_det(self, count: int) -> float:
        return 2 * float(np.log(self.entries[self.pattern.diagonal[:count]]).sum())

    def solve(self, right: Array, count: int, forward: bool = True) -> Array:
        """H⁻¹ times each column. Without `forward`, L′⁻¹ instead, which turns noise into draws."""
        x, pattern, head = right.copy(), self.pattern, self.pattern.head
        if forward:
            triangular.forward(pattern, self.entries, x)
        elif (pattern.signs < 0).any():
            triangular.balance(pattern, self.entries, x)
        if count > head and x.size:
            # The leading block of a factor is that block's own factor, so zeros cut the rest off.
            of_tail = self._with_tail(x[head:], False) if forward else x[head:]
            of_tail[count - head :] = 0
            x[head:] = self._with_tail(of_tail, True)
        x[count:] = 0
        triangular.backward(pattern, self.entries, x)
        return x

    def _with_tail(self, x: Array, is_transposed: bool) -> Array:
        """Solves with the tail of L, or of L′. For one column, BLAS has a quicker routine."""
        if x.shape[1] == 1:
            return blas.dtrsv(self.dense, x[:, 0], lower=True, trans=is_transposed)[:, None]
        return blas.dtrsm(1.0, self.dense, x, lower=True, trans_a=is_transposed)

    def inverse(self, count: int) -> "Inverse":
        pattern, entries = self.pattern, self.pattern.zeros()
        if kept := count - pattern.head:
            self._invert_tail(pattern.tail(entries).T, kept)
        takahashi(*pattern.unsigned, np.uint64(pattern.size), pattern.signs, self.entries, entries)
        return Inverse(pattern, entries)

    def _invert_tail(self, inverse: Array, kept: int) -> None:
        """Fills in the lower triangle of `inverse`, for the tail's first `kept` columns."""
        rest = np.arange(kept, len(inverse))
        if self._whole is None:
            inverse[:kept] = self.dense[:kept]
            inverse[rest, rest] = 1  # and so those columns stand apart
            lapack.dpotri(inverse, lower=True, overwrite_c=True)
            self._whole = None if len(rest) else inverse
        else:  # H⁻¹ is the sum of squares of the rows of L⁻¹, and its last rows are taken out again
            last = np.eye(len(inverse), len(rest), -kept)
            last = blas.dtrsm(1.0, self.dense, last, lower=True, trans_a=1)
            inverse[:] = self._whole
            blas.dsyrk(-1.0, last, 1.0, inverse, lower=True, overwrite_c=True)
        inverse[kept:] = 0


@dataclass(frozen=True)
class Inverse:
    pattern: Pattern
    entries: Array

    def times(self, index: Index, values: Array) -> Array:
        """For each row t, H⁻¹t in that row's own columns."""
        product, (pairs, slots, shared) = np.zeros(values.shape[::-1]), self.pattern.places(index)
        values = tall.by_columns(values)
        corner = self.entries[self.pattern.corner]
        if shared and not corner[0, 0]:  # it is the inverse of the block without those columns
            pairs, shared = pairs[pairs[:, 1] < len(values) - shared], 0
        multiply(pairs, slots, self.entries, values, product)
        if 0 < shared < _FOR_BLAS and values.size > PRODUCT_ROWS:
            tall.add_times(values[-shared:], corner, product[-shared:])
        elif shared:
            product[-shared:] += (sparse_if_wide(values[-shared:].T) @ corner).T
        return product.T


@compiled
def add_products(pairs: Small, slots: Small, values: Array, weight: Array, entries: Array) -> None:
    """Adds T′WT, as far as the `Places` go. `values` are transposed."""
    for start in range(0, len(weight), IN_CACHE):
        for k in range(len(pairs)):
            a, b, run, step = pairs[k, 0], pairs[k, 1], pairs[k, 2], pairs[k, 3]
            slot, total = slots[run, start], 0.0  # a run of rows is summed before it is stored
            for i in block(start, len(weight)):
                if slots[run, i] != slot:
                    entries[slot + step] += total
                    slot, total = slots[run, i], 0.0
                total += weight[i] * values[a, i] * values[b, i]
            entries[slot + step] += total


@compiled
def multiply(pairs: Small, slots: Small, entries: Array, values: Array, product: Array) -> None:
    """Adds a symmetric matrix times each row of T, in that row's own columns; all transposed."""
    for start in range(0, values.shape[1], IN_CACHE):
        for k in range(len(pairs)):
            a, b, run, step = pairs[k, 0], pairs[k, 1], pairs[k, 2], pairs[k, 3]
            for i in block(start, values.shape[1]):
                entry = entries[slots[run, i] + step]
                product[a, i] += entry * values[b, i]
                if a != b:
                    product[b, i] += entry * values[a, i]


@compiled
def eliminate(starts: Unsigned, rows: Small, size: np.uint64, signs: Array, entries: Array) -> bool:
    """The head of H becomes that of L, and the tail what is left of H. False if a pivot fails."""
    head = np.uint64(len(starts) - 1)
    for j in range(head):
        start, stop = starts[j], starts[j + ONE]
        if not signs[j] * entries[start] > 0:
            return False
        pivot = signs[j] * math.sqrt(signs[j] * entries[start])
        for a in range(start, stop):
            entries[a] /= pivot
        for a in range(start + ONE, stop):
            k, signed = rows[a], signs[j] * entries[a]
            column = starts[head] + (k - head) * (size - head) - head  # if it is in the tail
            if k >= head and rows[stop - ONE] - k == stop - ONE - a:  # no gaps, so no looking up
                source, target = entries[a:stop], entries[column + k :]
                for b in range(stop - a):
                    target[b] -= signed * source[b]
            elif k >= head:
                for b in range(a, stop):
                    entries[column + rows[b]] -= signed * entries[b]
            else:
                at = starts[k]
                for b in range(a, stop):
                    at = find(rows, at, starts[k + ONE], rows[b])
                    entries[at] -= signed * entries[b]
                    at += ONE
    return True


@compiled
def takahashi(
    starts: Unsigned, rows: Small, size: np.uint64, signs: Array, factor: Array, inverse: Array
) -> None:
    """Each column of the inverse from the later ones (Takahashi, Fagan and Chen 1973).

    `inverse` comes with its tail, and with zeros for its head.
    """
    head = np.uint64(len(starts) - 1)
    for done in range(head):
        j = head - ONE - done
        start, stop = starts[j], starts[j + ONE]
        # Below its diagonal, the column is −H⁻¹l over the pivot, for that column l of the factor.
        for a in range(start + ONE, stop):
            k, own = rows[a], factor[a]
            if k >= head:
                column = starts[head] + (k - head) * (size - head) - head
                total = inverse[column + k] * own
                for b in range(a + ONE, stop):
                    entry = inverse[column + rows[b]]
                    total += entry * factor[b]
                    inverse[b] += entry * own
            else:
                at = starts[k]
                total = inverse[at] * own
                for b in range(a + ONE, stop):
                    at = find(rows, at + ONE, starts[k + ONE], rows[b])
                    total += inverse[at] * factor[b]
                    inverse[b] += inverse[at] * own
            inverse[a] = -(inverse[a] + total) / factor[start]
            inverse[start] -= inverse[a] * own
        inverse[start] = (inverse[start] + signs[j] / factor[start]) / factor[start]
