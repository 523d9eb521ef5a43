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
        for a in range(index.shape[1]):
            for m in range(x.shape[1]):
                product[i, m] += values[i, a] * x[np.uint64(index[i, a]), m]
    return product


@compiled
def gathered(index: Index, values: Array, y: Array, size: int) -> Array:
    """T′·y."""
    sums = np.zeros((size, y.shape[1]))
    for i in range(len(index)):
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


@compiled
def condensed(
    cell: Positions, values: Array, y: Array, used: Mask
) -> tuple[Positions, Array, float]:
    """Fewer rows (values, y) with each cell's own cross-products, and the y′y that they leave out.

    Every cell keeps a row at least.
    """
    width = values.shape[1]
    gram, rest = np.zeros((cell.max() + 1, width + 1, width + 1)), 0.0
    for i in range(len(cell)):
        if used[i]:
            at = np.uint64(cell[i])
            gram[at, width, width] += y[i] * y[i]
            for a in range(width):
                gram[at, a, width] += values[i, a] * y[i]
                for b in range(width):
                    gram[at, a, b] += values[i, a] * values[i, b]
    kept, size = np.zeros((len(gram), width), np.bool_), np.empty(width)
    for c, cell_gram in enumerate(gram):
        for a in range(width):
            size[a] = cell_gram[a, a]
        for a in range(width):
            kept[c, a] = cell_gram[a, a] > 1e-12 * size[a]
            over = 1 / math.sqrt(cell_gram[a, a]) if kept[c, a] else 0.0
            for b in range(width + 1):
                cell_gram[a, b] = cell_gram[a, b] * over if b >= a else 0.0
            for b in range(a + 1, width + 1):
                for d in range(b, width + 1):
                    cell_gram[b, d] -= cell_gram[a, b] * cell_gram[a, d]
        kept[c, 0], rest = True, rest + cell_gram[width, width]
    owner, which = np.nonzero(kept)
    reduced = np.empty((len(owner), width + 1))
    for i in range(len(owner)):
        for b in range(width + 1):
            reduced[i, b] = gram[owner[i], which[i], b]
    return owner, reduced, rest
