"""Compiled products of tall matrices. Row i of a sparse T has `values[i]` in `index[i]`.

NumPy's own are slow for narrow matrices, and wake its BLAS threads, which then spin against those
of SciPy's LAPACK. Results are allocated outside the kernels, which then compile in half the time.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ebayes.numerics.arrays import PRODUCT_ROWS, Array, Mask, Positions
from ebayes.numerics.compiling import ONE, compiled

Index: TypeAlias = NDArray[np.int32]

FEW_COLUMNS = 7
"""Up to so many vectors are taken one at a time. More fill the processor's vector instructions."""
IN_CACHE = 256
"""A kernel that goes over its rows several times takes so many at once."""


def times(left: Array, right: Array) -> Array:
    """For a small matrix on the right, perhaps mostly of zeros."""
    product = np.zeros((len(left), right.shape[1]))
    add_times(left, right, product)
    return product


def dot(left: Array, right: Array) -> float:
    """Of two vectors. BLAS is the quickest, as long as it keeps to one thread."""
    return float(left.dot(right) if len(left) <= PRODUCT_ROWS else np.einsum("i,i->", left, right))


def row_products(left: Array, right: Array) -> Array:
    """Each row of one times the same row of the other."""
    products = np.empty(len(left))
    _row_products(left, right, products)
    return products


def crossed_with(left: Array, weight: Array, right: Array, width: int) -> Array:
    """left′·W·right, for the first `width` columns of each."""
    product = np.zeros((width, width))
    _add_crossed(left, weight, right, product)
    return product


def applied(index: Index, values: Array, x: Array) -> Array:
    """T·x."""
    product = np.zeros((len(index), x.shape[1]))
    (apply_to_each if x.shape[1] <= FEW_COLUMNS else _apply_together)(index, values, x, product)
    return product


def gathered(index: Index, values: Array, y: Array, size: int) -> Array:
    """T′·y."""
    sums = np.zeros((size, y.shape[1]))
    (gather_each if y.shape[1] <= FEW_COLUMNS else _gather_together)(index, values, y, sums)
    return sums


@compiled
def add_times(left: Array, right: Array, product: Array) -> None:
    for start in range(0, len(left), IN_CACHE):
        stop = min(start + IN_CACHE, len(left))
        for a in range(right.shape[0]):
            for b in range(right.shape[1]):
                entry = right[a, b]
                if entry != 0:
                    for i in range(np.uint64(start), np.uint64(stop)):
                        product[i, b] += left[i, a] * entry


@compiled
def _row_products(left: Array, right: Array, products: Array) -> None:
    for i in range(len(left)):
        total = 0.0
        for a in range(left.shape[1]):
            total += left[i, a] * right[i, a]
        products[i] = total


@compiled
def _add_crossed(left: Array, weight: Array, right: Array, product: Array) -> None:
    for start in range(0, len(left), IN_CACHE):
        stop = min(start + IN_CACHE, len(left))
        for a in range(len(product)):
            for b in range(len(product)):
                total = 0.0
                for i in range(np.uint64(start), np.uint64(stop)):
                    total += left[i, a] * weight[i] * right[i, b]
                product[a, b] += total


@compiled
def apply_to_each(index: Index, values: Array, x: Array, product: Array) -> None:
    for i in range(len(index)):
        for m in range(x.shape[1]):
            total = 0.0
            for a in range(index.shape[1]):
                total += values[i, a] * x[np.uint64(index[i, a]), m]
            product[i, m] = total


@compiled
def _apply_together(index: Index, values: Array, x: Array, product: Array) -> None:
    for i in range(len(index)):
        for a in range(index.shape[1]):
            for m in range(x.shape[1]):
                product[i, m] += values[i, a] * x[np.uint64(index[i, a]), m]


@compiled
def gather_each(index: Index, values: Array, y: Array, sums: Array) -> None:
    for i in range(len(index)):
        for m in range(y.shape[1]):
            for a in range(index.shape[1]):
                sums[np.uint64(index[i, a]), m] += values[i, a] * y[i, m]


@compiled
def _gather_together(index: Index, values: Array, y: Array, sums: Array) -> None:
    for i in range(len(index)):
        for a in range(index.shape[1]):
            for m in range(y.shape[1]):
                sums[np.uint64(index[i, a]), m] += values[i, a] * y[i, m]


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
    _roots_by_cell(cell, columns, y, used, roots, kept, np.empty(width + 1))
    kept[:, 0] = True
    owner, which = np.nonzero(kept)
    return owner, roots[owner, which], float(roots[:, width, width].sum())


@compiled
def _roots_by_cell(
    cell: Positions, columns: Array, y: Array, used: Mask, gram: Array, kept: Mask, row: Array
) -> None:
    """Each cell's Gram matrix becomes its Cholesky factor, with y′y less its fit in the corner."""
    width, end = len(columns), np.uint64(len(row))
    for i in range(len(cell)):
        if used[i]:
            at, row[end - ONE] = np.uint64(cell[i]), y[i]
            for a in range(width):
                row[a] = columns[a, i]
            for a in range(end):
                for b in range(a, end):
                    gram[at, a, b] += row[a] * row[b]
    for c in range(len(gram)):
        for a in range(width):
            row[a] = gram[c, a, a]
        for a in range(width):
            kept[c, a] = gram[c, a, a] > 1e-12 * row[a]
            over = 1 / math.sqrt(gram[c, a, a]) if kept[c, a] else 0.0
            for b in range(a, width + 1):
                gram[c, a, b] *= over
            for b in range(a + 1, width + 1):
                for d in range(b, width + 1):
                    gram[c, b, d] -= gram[c, a, b] * gram[c, a, d]
