"""Compiled products of tall matrices. Row i of a sparse T has `values[i]` in `index[i]`.

NumPy's own are slow for narrow matrices, and wake its BLAS threads, which then spin against those
of SciPy's LAPACK. Small dense products are left to it, which spares a first fit their compiling.

The kernels run down the columns, since a loop along a row of three numbers spends its time on
starting and stopping. So they take the transposes, and matrices should be stored by columns.
Results are allocated outside the kernels, which then compile in half the time.
"""

import math
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ebayes.numerics.arrays import PRODUCT_ROWS, Array, Mask, Positions
from ebayes.numerics.compiling import compiled, helper

Index: TypeAlias = NDArray[np.int32]
T = TypeVar("T", bound=np.generic)

FEW_COLUMNS = 7
"""Up to so many vectors are taken one at a time. More fill the processor's vector instructions."""
IN_CACHE = 1024
"""A kernel that goes over its rows several times takes so many at once."""


def by_columns(matrix: NDArray[T]) -> NDArray[T]:
    """Its transpose, as the kernels take it. That is a copy unless it is stored by columns."""
    return np.ascontiguousarray(matrix.T)


def times(left: Array, right: Array) -> Array:
    """For a small matrix on the right, perhaps mostly of zeros."""
    if left.size <= PRODUCT_ROWS:
        return np.asarray(right.T.dot(left.T).T)
    product = np.zeros((right.shape[1], len(left)))
    add_times(by_columns(left), right, product)
    return product.T


def dot(left: Array, right: Array) -> float:
    """Of two vectors. BLAS is the quickest, as long as it keeps to one thread."""
    return float(left.dot(right) if len(left) <= PRODUCT_ROWS else np.einsum("i,i->", left, right))


def row_products(left: Array, right: Array) -> Array:
    """Each row of one times the same row of the other."""
    return np.asarray(np.einsum("ia,ia->i", left, right))


def crossed_with(left: Array, weight: Array, right: Array) -> Array:
    """left′·W·right."""
    if max(left.size, right.size) <= PRODUCT_ROWS:
        return np.asarray((left.T * weight).dot(right))
    product = np.zeros((left.shape[1], right.shape[1]))
    _add_crossed(by_columns(left), weight, by_columns(right), product)
    return product


def applied(index: Index, values: Array, x: Array, shared: int = 0) -> Array:
    """T·x. All rows have their last `shared` values in the same columns."""
    rows = by_columns(index), by_columns(values)
    if x.shape[1] > FEW_COLUMNS:
        product = np.zeros((len(index), x.shape[1]))
        _apply_together(*rows, np.ascontiguousarray(x), product)
        return product
    product = np.zeros((x.shape[1], len(index)))
    apply_to_each(*rows, shared, by_columns(x), product)
    return product.T


def gathered(index: Index, values: Array, y: Array, size: int, shared: int = 0) -> Array:
    """T′·y, likewise."""
    rows, sums = (by_columns(index), by_columns(values)), np.zeros((size, y.shape[1]))
    if y.shape[1] > FEW_COLUMNS:
        _gather_together(*rows, np.ascontiguousarray(y), sums)
    else:
        gather_each(*rows, shared, by_columns(y), sums)
    return sums


@helper
def block(start: int, count: int) -> range:
    """The next rows to be kept in the cache."""
    return range(np.uint64(start), np.uint64(min(start + IN_CACHE, count)))


@compiled
def add_times(left: Array, right: Array, product: Array) -> None:
    for start in range(0, left.shape[1], IN_CACHE):
        for a in range(right.shape[0]):
            for b in range(right.shape[1]):
                entry = right[a, b]
                if entry != 0:
                    for i in block(start, left.shape[1]):
                        product[b, i] += left[a, i] * entry


@compiled
def _add_crossed(left: Array, weight: Array, right: Array, product: Array) -> None:
    for start in range(0, len(weight), IN_CACHE):
        for a in range(len(left)):
            for b in range(len(right)):
                total = 0.0
                for i in block(start, len(weight)):
                    total += left[a, i] * weight[i] * right[b, i]
                product[a, b] += total


@compiled
def apply_to_each(index: Index, values: Array, shared: int, x: Array, product: Array) -> None:
    for start in range(0, index.shape[1], IN_CACHE):
        rows = block(start, index.shape[1])
        for m in range(len(x)):
            for a in range(len(index) - shared):
                for i in rows:
                    product[m, i] += values[a, i] * x[m, np.uint64(index[a, i])]
            for a in range(len(index) - shared, len(index)):
                same = x[m, index[a, 0]]
                for i in rows:
                    product[m, i] += values[a, i] * same


@compiled
def gather_each(index: Index, values: Array, shared: int, y: Array, sums: Array) -> None:
    for start in range(0, index.shape[1], IN_CACHE):
        rows = block(start, index.shape[1])
        for m in range(len(y)):
            for a in range(len(index) - shared):
                # Tables are often sorted by group. Its sum is then stored once, not for each row.
                at, total = index[a, start], 0.0
                for i in rows:
                    if index[a, i] != at:
                        sums[np.uint64(at), m] += total
                        at, total = index[a, i], 0.0
                    total += values[a, i] * y[m, i]
                sums[np.uint64(at), m] += total
            for a in range(len(index) - shared, len(index)):
                total = 0.0
                for i in rows:
                    total += values[a, i] * y[m, i]
                sums[index[a, 0], m] += total


@compiled
def _apply_together(index: Index, values: Array, x: Array, product: Array) -> None:
    for i in range(index.shape[1]):
        for a in range(len(index)):
            value, at = values[a, i], np.uint64(index[a, i])
            for m in range(x.shape[1]):
                product[i, m] += value * x[at, m]


@compiled
def _gather_together(index: Index, values: Array, y: Array, sums: Array) -> None:
    for i in range(index.shape[1]):
        for a in range(len(index)):
            value, at = values[a, i], np.uint64(index[a, i])
            for m in range(y.shape[1]):
                sums[at, m] += value * y[i, m]


@compiled
def by_blocks(runs: Positions, matrix: Array, x: Array, out: Array) -> None:
    """Rows of x, taken a few at a time, times a block on the diagonal of a matrix.

    A row of `runs` has the block's first column and its width, and where its rows start and stop.
    """
    for k in range(len(runs)):
        first, width = runs[k, 0], runs[k, 1]
        for start in range(runs[k, 2], runs[k, 3], width):
            for a in range(width):
                for m in range(x.shape[1]):
                    total = 0.0
                    for b in range(width):
                        total += matrix[first + a, first + b] * x[start + b, m]
                    out[start + a, m] = total


@compiled
def add_over_runs(runs: Positions, left: Array, right: Array, sums: Array) -> None:
    """The outer products of the same few entries of two vectors, added up in those blocks."""
    for k in range(len(runs)):
        first, width = runs[k, 0], runs[k, 1]
        for a in range(width):
            for b in range(width):
                total = 0.0
                for start in range(runs[k, 2], runs[k, 3], width):
                    total += left[start + a] * right[start + b]
                sums[first + a, first + b] += total


def condensed(
    cell: Positions, columns: Array, y: Array, used: Mask
) -> tuple[Positions, Array, float]:
    """Fewer rows (x, y) with each cell's own cross-products, and the y′y that they leave out.

    `columns` has those of x as its rows. Every cell keeps a row at least.
    """
    width, count = len(columns), cell.max() + 1
    roots, kept = np.zeros((count, width + 1, width + 1)), np.zeros((count, width), bool)
    y = y if used.all() else y * used
    _add_by_cell(cell, columns if used.all() else columns * used, y, roots)
    _factor_each(roots, kept, np.empty(width))
    kept[:, 0] = True
    owner, which = np.nonzero(kept)
    return owner, roots[owner, which], float(roots[:, width, width].sum())


@compiled
def _add_by_cell(cell: Positions, columns: Array, y: Array, gram: Array) -> None:
    """The upper triangle of each cell's Gram matrix, with y in its last column."""
    width = len(columns)
    for start in range(0, len(cell), IN_CACHE):
        for a in range(width + 1):
            left = columns[a] if a < width else y
            for b in range(a, width + 1):
                right = columns[b] if b < width else y
                for i in block(start, len(cell)):
                    gram[np.uint64(cell[i]), a, b] += left[i] * right[i]


@compiled
def _factor_each(gram: Array, kept: Mask, size: Array) -> None:
    """Each becomes its Cholesky factor, with y′y less its fit in the corner."""
    width = len(size)
    for c in range(len(gram)):
        for a in range(width):
            size[a] = gram[c, a, a]
        for a in range(width):
            kept[c, a] = gram[c, a, a] > 1e-12 * size[a]
            over = 1 / math.sqrt(gram[c, a, a]) if kept[c, a] else 0.0
            for b in range(a, width + 1):
                gram[c, a, b] *= over
            for b in range(a + 1, width + 1):
                for d in range(b, width + 1):
                    gram[c, b, d] -= gram[c, a, b] * gram[c, a, d]
