"""Compiled products of tall matrices. Row i of a sparse T has `values[i]` in `index[i]`.

NumPy's own would wake its BLAS threads, which then spin against those of SciPy's LAPACK.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ebayes.numerics.arrays import Array, Mask, Positions
from ebayes.numerics.compiling import compiled

Index: TypeAlias = NDArray[np.int32]


@compiled
def times(left: Array, right: Array) -> Array:
    """For a small matrix on the right, perhaps mostly of zeros."""
    product = np.zeros((len(left), right.shape[1]))
    a, b = np.nonzero(right)
    for i in range(len(left)):
        for k in range(len(a)):
            product[i, np.uint64(b[k])] += (
                left[i, np.uint64(a[k])] * right[np.uint64(a[k]), np.uint64(b[k])]
            )
    return product


@compiled
def crossed_with(left: Array, right: Array) -> Array:
    """left′·right."""
    product = np.zeros((left.shape[1], right.shape[1]))
    for i in range(len(left)):
        for a in range(left.shape[1]):
            for b in range(right.shape[1]):
                product[a, b] += left[i, a] * right[i, b]
    return product


@compiled
def applied(index: Index, values: Array, x: Array) -> Array:
    """T·x."""
    product = np.zeros((len(index), x.shape[1]))
    for i in range(len(index)):
        if x.shape[1] == 1:  # a loop of one would take three times as long
            total = 0.0
            for a in range(index.shape[1]):
                total += values[i, a] * x[np.uint64(index[i, a]), 0]
            product[i, 0] = total
            continue
        for a in range(index.shape[1]):
            for m in range(x.shape[1]):
                product[i, m] += values[i, a] * x[np.uint64(index[i, a]), m]
    return product


@compiled
def gathered(index: Index, values: Array, y: Array, size: int) -> Array:
    """T′·y."""
    sums = np.zeros((size, y.shape[1]))
    for i in range(len(index)):
        if y.shape[1] == 1:
            for a in range(index.shape[1]):
                sums[np.uint64(index[i, a]), 0] += values[i, a] * y[i, 0]
            continue
        for a in range(index.shape[1]):
            for m in range(y.shape[1]):
                sums[np.uint64(index[i, a]), m] += values[i, a] * y[i, m]
    return sums


@compiled
def by_blocks(matrix: Array, x: Array, out: Array) -> None:
    """Each run of rows of x, as long as the matrix is wide, times that matrix."""
    width = len(matrix)
    for start in range(0, len(x), width):
        for a in range(width):
            for m in range(x.shape[1]):
                total = 0.0
                for b in range(width):
                    total += matrix[a, b] * x[start + b, m]
                out[start + a, m] = total


def condensed(
    cell: Positions, values: Array, y: Array, used: Mask
) -> tuple[Positions, Array, float]:
    """Fewer rows (values, y) with each cell's own cross-products, and the y′y that they leave out.

    Every cell keeps a row at least.
    """
    width, count = values.shape[1], cell.max() + 1
    roots, kept = np.zeros((count, width + 1, width + 1)), np.zeros((count, width), bool)
    _roots_by_cell(cell, values, y, used, roots, kept, np.empty(width))
    kept[:, 0] = True
    owner, which = np.nonzero(kept)
    return owner, roots[owner, which], float(roots[:, width, width].sum())


@compiled
def _roots_by_cell(
    cell: Positions, values: Array, y: Array, used: Mask, gram: Array, kept: Mask, size: Array
) -> None:
    """Each cell's Gram matrix becomes its Cholesky factor, with y′y less its fit in the corner."""
    width = values.shape[1]
    for i in range(len(cell)):
        if used[i]:
            at = np.uint64(cell[i])
            gram[at, width, width] += y[i] * y[i]
            for a in range(width):
                gram[at, a, width] += values[i, a] * y[i]
                for b in range(width):
                    gram[at, a, b] += values[i, a] * values[i, b]
    for c in range(len(gram)):
        for a in range(width):
            size[a] = gram[c, a, a]
        for a in range(width):
            kept[c, a] = gram[c, a, a] > 1e-12 * size[a]
            over = 1 / math.sqrt(gram[c, a, a]) if kept[c, a] else 0.0
            for b in range(width + 1):
                gram[c, a, b] = gram[c, a, b] * over if b >= a else 0.0
            for b in range(a + 1, width + 1):
                for d in range(b, width + 1):
                    gram[c, b, d] -= gram[c, a, b] * gram[c, a, d]
