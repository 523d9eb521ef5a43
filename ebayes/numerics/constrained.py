"""The factor of H = Q + T′WT for any sparse Q, under linear constraints Ax = 0.

The columns are put in an order that keeps the factor sparse. Each constraint adds one for its
Lagrange multiplier, ahead of the last columns that it binds. Those hold Q's null space still until
the constraint takes over, so no pivot is zero, and nothing need be added to the diagonal.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.linalg import spilu

from ebayes.numerics import cholesky
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.pattern import Pattern
from ebayes.numerics.tall import Index

MOST_ENTRIES = 100_000_000  # of the sparse part of a factor


class Constraints(NamedTuple):
    """The entries of A. `rank` is the number of its rows that bind the same columns as this one."""

    row: Positions
    column: Positions
    value: Array
    rank: Positions

    @property
    def size(self) -> int:
        return int(self.row.max(initial=-1)) + 1


NO_CONSTRAINTS = Constraints(*(np.empty(0, kind) for kind in (int, int, float, int)))


class Elimination:
    """The order and the pattern for the rows `index` of T, and the entries `pairs` of Q.

    The last `dense` columns stay last. Without `tail`, every column is kept sparse.
    """

    def __init__(
        self,
        index: Index,
        pairs: Positions,
        constraints: Constraints,
        size: int,
        dense: int = 0,
        tail: bool = True,
    ) -> None:
        self.size, self.extra, self.index = size, constraints.size, index
        links = np.vstack([pairs, np.column_stack([constraints.column, size + constraints.row])])
        self.place = _fill_reducing(index[:, : index.shape[1] - dense], pairs, size - dense, size)
        """Each column's in the factor; those of the multipliers follow."""
        sparse = 0 if tail else size + self.extra
        if self.extra:
            head = self._pattern(pairs, sparse, dense).head
            self.place = _with_multipliers(self.place, constraints, head)
            sparse = max(sparse, int(self.place[size:].max()) + 1)
        self.pattern = self._pattern(links, sparse, dense)
        self.pattern.signs[self.place[size:][self.place[size:] < self.pattern.head]] = -1
        self.slots = self.pattern.slots(*self.place[links].T.copy())
        self.share = np.where(pairs[:, 0] == pairs[:, 1], 1.0, 0.5)  # Q has each pair both ways
        self.bound, self.own = constraints.value, self.sorted(index)

    def _pattern(self, links: Positions, sparse: int, dense: int) -> Pattern:
        width = max(self.index.shape[1], 2)
        parts = [np.sort(self.place[rows], axis=1) for rows in (self.index, links) if rows.size]
        rows = np.vstack(
            [np.pad(part, [(0, 0), (0, width - len(part.T))], "edge") for part in parts]
        )
        return Pattern(rows, len(self.place), sparse, dense, MOST_ENTRIES)

    def sorted(self, index: Index) -> tuple[Index, Positions]:
        """Rows as the factor takes them, and where each entry of their transpose was."""
        if index is self.index and hasattr(self, "own"):
            return self.own
        placed = self.place[index.T]
        order = np.argsort(placed, axis=0) * len(index) + np.arange(len(index))
        return placed.ravel()[order].T, order

    def entries(self, precision: Array) -> tuple[Positions, Array]:
        """Those of Q, which has these values at the `pairs`, and those of A."""
        return self.slots, np.concatenate([precision * self.share, self.bound])


class ConstrainedFactor:
    """As `cholesky.Factor`, with the columns in their own order, and within the constraints."""

    def __init__(
        self,
        plan: Elimination,
        values: Array,
        weight: Array,
        precision: Array,
        last: Array | None = None,
    ) -> None:
        self.plan, (index, order) = plan, plan.own
        self.inner = cholesky.Factor(
            plan.pattern, index, values.T.ravel()[order].T, weight, 0, plan.entries(precision), last
        )
        self.definite, self.dense = self.inner.definite, self.inner.dense

    def log_det(self, count: int) -> float:
        """Up to a term that depends on A alone."""
        return self.inner.log_det(count + self.plan.extra)

    def solve(self, right: Array, count: int, forward: bool = True) -> Array:
        plan, x = self.plan, np.zeros((len(self.plan.place), right.shape[1]))
        x[plan.place[: plan.size]] = right
        return self.inner.solve(x, count + plan.extra, forward)[plan.place[: plan.size]]

    def inverse(self, count: int) -> "ConstrainedInverse":
        return ConstrainedInverse(self.plan, self.inner.inverse(count + self.plan.extra))


class ConstrainedInverse(NamedTuple):
    plan: Elimination
    inner: cholesky.Inverse

    def times(self, index: Index, values: Array) -> Array:
        (placed, order), product = self.plan.sorted(index), np.empty(values.shape[::-1])
        product.ravel()[order] = self.inner.times(placed, values.T.ravel()[order].T).T
        return product.T

    def at_pairs(self) -> Array:
        return self.inner.entries[self.plan.slots[: len(self.plan.share)]]


def _fill_reducing(index: Index, pairs: Positions, count: int, size: int) -> Index:
    """Places by minimum degree, for the first `count` columns. The crowded ones go last."""
    more = (index[:, [a, b]] for a in range(index.shape[1]) for b in range(a))
    first, second = np.vstack([pairs, *more]).T
    graph: Any = csc_array(coo_array((np.ones(len(first)), (first, second)), (count, count)))
    graph = ((graph + graph.T) > 0).astype(float)
    degree = graph.sum(axis=0)
    key, light = count + degree, np.flatnonzero(degree <= max(50, 3 * np.sqrt(count)))
    if len(light):
        # SuperLU orders before it factors, and this factor drops nearly every entry.
        matrix = csc_array(graph[light][:, light] + diags_array(1e6 * (1 + degree[light])))
        options = {"SymmetricMode": True}
        key[light] = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    return _ranks(np.r_[key, np.full(size - count, np.inf)])


def _with_multipliers(place: Index, constraints: Constraints, head: int) -> Index:
    """Each comes after the first `rank` of its columns, before the last `rank`, and in the head."""
    order = np.lexsort((place[constraints.column], constraints.row))
    row, column, rank = constraints.row[order], constraints.column[order], constraints.rank[order]
    sizes = np.bincount(row)
    nth, key = np.arange(len(row)) - (np.cumsum(sizes) - sizes)[row], place.astype(float)
    key[column[nth < rank]] = np.minimum(key[column[nth < rank]], head - 0.5)
    return _ranks(np.r_[key, np.minimum(place[column[nth == sizes[row] - rank]], head) - 0.25])


def _ranks(key: Array) -> Index:
    return np.argsort(np.argsort(key, kind="stable")).astype(np.int32)
