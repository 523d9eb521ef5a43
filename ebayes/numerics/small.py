"""Algebra for the tiny matrices of a search, where NumPy's checks take longer than the work."""

import numpy as np

from ebayes.numerics.arrays import Array


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and their vectors, from the lower triangle of one matrix."""
    from scipy.linalg import lapack  # which closed-form fits never load

    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors
