"""Weighted cross-products X′WX and their inverses, where X may have hundreds of columns."""

from typing import Any

import numpy as np

from ebayes.numerics.arrays import PRODUCT_ROWS, Array, blocks
from ebayes.numerics.blas import one_thread

WIDE = 48
"""From so many columns on, the zeros of a basis are kept, and products go to BLAS."""
_MOST_INFLATION = 500


def sparse_if_wide(basis: Array) -> Any:
    """As a sparse matrix, if it is wide and mostly zeros; otherwise as it is."""
    if basis.shape[1] < WIDE or np.count_nonzero(basis) > basis.size / 8:
        return basis
    from scipy.sparse import csr_array

    return csr_array(basis)


def gram_of(matrix: Array) -> Array:
    """X′X. For a few columns BLAS is slow, and over many rows it would wake its threads."""
    if matrix.shape[1] < 4:
        return np.asarray(np.einsum("ip,iq->pq", matrix, matrix))
    gram = np.zeros((matrix.shape[1],) * 2)
    for at in blocks(len(matrix), budget=PRODUCT_ROWS):
        gram += matrix[at].T @ matrix[at]
    return gram


def whitening_of(gram: Array) -> Array | None:
    """The upper triangular T with T′·gram·T = I. None if collinearity would cost it digits."""
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(gram).T)
    except np.linalg.LinAlgError:
        return None
    inflation = (whitening * whitening).sum(axis=1) * gram.diagonal()  # of each column's variance
    return np.asarray(whitening, float) if inflation.max() < _MOST_INFLATION else None


def weighted_grams(basis: Any, weights: Array) -> Array:
    """X′WX for each row of `weights`. X may be sparse."""
    if basis.shape[1] < WIDE:
        return np.asarray((weights[:, None, :] * basis.T) @ basis)
    grams = ((basis.T * row) @ basis for row in weights)
    return np.array([gram if isinstance(gram, np.ndarray) else gram.toarray() for gram in grams])


def in_batches(values: Array, size: int) -> list[Array]:
    """So few at a time that a square matrix of that `size` for each takes little memory."""
    return [values[at] for at in blocks(len(values), size**2, 1 << 21)]


def definite_inverses(matrices: Array) -> tuple[Array, Array] | None:
    """Of a stack of wide matrices, with their log determinants; None unless all are definite.

    Cholesky's method takes a fraction of the work of a general inverse or an eigensolver.
    """
    if matrices.shape[1] < WIDE:
        return None
    from scipy.linalg import lapack

    inverses, log_dets = np.empty_like(matrices), np.empty(len(matrices))
    with one_thread():
        for j, matrix in enumerate(matrices):
            factor, failed = lapack.dpotrf(matrix.T, lower=True)
            pivots = factor.diagonal()
            if failed or pivots.min() < 1e-7 * pivots.max():
                return None
            log_dets[j], lower = 2 * np.log(pivots).sum(), lapack.dpotri(factor, lower=True)[0]
            inverses[j] = lower + np.tril(lower, -1).T
    return inverses, log_dets
