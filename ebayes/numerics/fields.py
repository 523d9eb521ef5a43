"""Gaussian Markov fields: values v for which Rv is standard normal and Av = 0, with R sparse."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ebayes.numerics import tall
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.constrained import NO_CONSTRAINTS, ConstrainedFactor, Constraints, Elimination

EDGE = 5e-7
"""An autocorrelation is kept so far inside its range, where its precision is finite."""


@dataclass(frozen=True, eq=False)
class Field:
    """Row i of R has `values[i]` in the columns `index[i]`, which may repeat."""

    size: int
    index: tall.Index
    values: Array
    constraints: Constraints = NO_CONSTRAINTS
    has_rho: ClassVar[bool] = False
    lowest: float = 0.0
    """That of any ρ: −1 if the gaps are whole, and otherwise 0."""

    @property
    def rank(self) -> int:
        return self.size - self.constraints.size

    @cached_property
    def pairs(self) -> Positions:
        """The entries of Q = R′R, with a term from each row."""
        width = self.index.shape[1]
        return np.column_stack([self.index.repeat(width), np.tile(self.index, width).ravel()])

    @cached_property
    def plan(self) -> Elimination:
        return Elimination(np.empty((0, 1), np.int32), self.pairs, self.constraints, self.size)

    @cached_property
    def pieces(self) -> Positions:
        """A number for each value, which it shares with all that it depends on."""
        graph = coo_array((np.ones(len(self.pairs)), self.pairs.T), (self.size,) * 2)
        return np.asarray(connected_components(graph, directed=False)[1], np.intp)

    @cached_property
    def variances(self) -> Array:
        each = np.arange(self.size, dtype=np.int32)[:, None]
        return self.at(0).factor.inverse(self.size).times(each, np.ones(each.shape))[:, 0]

    @cached_property
    def _root(self) -> "Root":
        return Root(self, self.values, 0 * self.values)

    def at(self, rho: float) -> "Root":
        """Under an autocorrelation, if it has one."""
        return self._root

    def scaled(self, variances: Array) -> "Field":
        """With each value over an sd, which is the same throughout its piece."""
        return replace(self, values=self.values * np.sqrt(variances[self.index[:, :1]]))

    def digest(self) -> str:
        parts = self.index, self.values, *self.constraints
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


@dataclass(frozen=True, eq=False, kw_only=True)
class Autoregression(Field):
    """Series with variance 1, and the correlation ρ^gap between one value and the next.

    Row i has the value before i, and i. Its `values` are their gap, which is 0 at a series' start.
    """

    has_rho = True

    @cached_property
    def variances(self) -> Array:
        return np.ones(self.size)

    def at(self, rho: float) -> "Root":
        rho, gap = float(np.clip(rho, self.lowest + EDGE, 1 - EDGE)), self.values[:, 0]
        tie = np.where(gap > 0, rho**gap, 0)
        slope = np.where(gap > 0, gap * rho ** np.where(gap > 0, gap - 1, 0), 0)
        over = np.maximum(1 - tie**2, 1e-12) ** -0.5
        change = np.column_stack([-np.ones(self.size), tie]) * (slope * over**3)[:, None]
        return Root(self, np.column_stack([-tie * over, over]), change)


@dataclass(frozen=True, eq=False)
class Root:
    """A field's R, and its slope in ρ."""

    field: Field
    values: Array
    change: Array

    def entries(self, slope: bool = False) -> Array:
        """Those of Q at the field's `pairs`, or their slopes."""
        products = (self.change if slope else self.values)[:, :, None] * self.values[:, None]
        return (products + products.swapaxes(1, 2) if slope else products).ravel()

    def times(self, x: Array, slope: bool = False) -> Array:
        """Q, or its slope, times each column."""
        index, size, x = self.field.index, self.field.size, np.ascontiguousarray(x)
        sides = [(self.change, self.values), (self.values, self.change)] if slope else []
        parts = (
            tall.gathered(index, left, tall.applied(index, right, x), size)
            for left, right in sides or [(self.values, self.values)]
        )
        return np.asarray(sum(parts))

    def square(self, x: Array) -> float:
        """x′Qx."""
        steps = tall.applied(self.field.index, self.values, x[:, None])
        return float(np.einsum("ia,ia->", steps, steps))

    @cached_property
    def factor(self) -> ConstrainedFactor:
        factor = ConstrainedFactor(self.field.plan, np.empty((0, 1)), np.empty(0), self.entries())
        if not factor.definite:
            raise np.linalg.LinAlgError("the field's precision cannot be resolved")
        return factor

    def solve(self, x: Array) -> Array:
        """The covariance times each column."""
        return self.factor.solve(x, self.field.size)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.factor.solve(
            rng.standard_normal((self.field.size, count)), self.field.size, False
        )

    def log_det(self) -> tuple[float, float]:
        """That of Q, as `ConstrainedFactor` has it, and its slope."""
        if not self.field.has_rho:
            return self.factor.log_det(self.field.size), 0.0
        diagonal = self.values[:, 1]
        return 2 * float(np.log(diagonal).sum()), 2 * float((self.change[:, 1] / diagonal).sum())


def on_graph(size: int, edges: Positions) -> Field:
    """The intrinsic CAR, in which neighbours differ by standard normal steps (Besag 1974).

    Each component sums to zero, and its variances have a geometric mean of one. An island is
    standard normal (Freni-Sterrantino, Ventrucci and Rue 2018).
    """
    alone = np.setdiff1d(np.arange(size), edges)
    index = np.vstack([edges, np.column_stack([alone, alone])]).astype(np.int32)
    values = np.column_stack([np.ones(len(index)), -1.0 * (index[:, 0] != index[:, 1])])
    piece, tied = Field(size, index, values).pieces, np.unique(edges)
    row, ones = np.unique(piece[tied], return_inverse=True)[1], np.ones(len(tied), int)
    field = Field(size, index, values, Constraints(row, tied, 1.0 * ones, ones))
    return field.scaled(
        np.exp(np.bincount(piece, np.log(field.variances)) / np.bincount(piece))[piece]
    )


def by_rows(matrix: csr_array) -> tuple[tall.Index, Array]:
    """Each row's columns and entries. A short row repeats its last column, with zeros."""
    counts, slots = (
        np.diff(matrix.indptr)[:, None],
        np.arange(np.diff(matrix.indptr).max(initial=1)),
    )
    at = np.maximum(matrix.indptr[:-1, None] + np.minimum(slots, counts - 1), 0)
    index, values = np.append(matrix.indices, 0)[at], np.append(matrix.data, 0.0)[at]
    return index.astype(np.int32), np.where(slots < counts, values, 0.0)


def penalised(root: csr_array) -> Field:
    """For any R. In each piece, what R leaves free is held at zero.

    Such a piece has no scale of its own, and gets variances whose geometric mean is one.
    """
    field = Field(root.shape[1], *by_rows(root))
    parts, count, is_intrinsic = [NO_CONSTRAINTS], 0, np.zeros(field.size, bool)
    for piece in range(field.pieces.max() + 1):
        at = np.flatnonzero(field.pieces == piece)
        block = root[:, at]
        free = null_space(block[np.diff(block.indptr) > 0].toarray()).T if block.nnz else np.eye(1)
        rows = np.arange(count, count := count + len(free)).repeat(len(at))
        parts.append(Constraints(rows, np.tile(at, len(free)), free.ravel(), 0 * rows + len(free)))
        is_intrinsic[at] = len(free) > 0
    field = replace(field, constraints=Constraints(*map(np.concatenate, zip(*parts, strict=True))))
    logs = np.log(np.maximum(field.variances, 1e-300)) * is_intrinsic
    return field.scaled(
        np.exp(np.bincount(field.pieces, logs) / np.bincount(field.pieces))[field.pieces]
    )


def autoregression(series: Positions, times: Array, lowest: float) -> Autoregression:
    order, before = np.lexsort((times, series)), np.arange(len(times))
    follows = np.diff(series[order]) == 0
    before[order[1:][follows]] = order[:-1][follows]
    index = np.column_stack([before, np.arange(len(times))]).astype(np.int32)
    return Autoregression(len(times), index, (times - times[before])[:, None], lowest=lowest)
