"""Algebra for the tiny matrices of a search, where NumPy's checks take longer than the work."""

import math
from functools import cache
from typing import Any

import numpy as np

from ebayes.numerics.arrays import Array


@cache
def _lapack() -> Any:
    from scipy.linalg import lapack  # which closed-form fits never load

    return lapack


@cache
def identity(size: int) -> Array:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and their vectors, from the lower triangle of one matrix."""
    values, vectors, failed = _lapack().dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def solve(matrix: Array, right: Array) -> Array:
    if not matrix.size:
        return np.zeros(right.shape)
    _, _, solved, failed = _lapack().dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")
    return np.ascontiguousarray(solved)


def inverse(matrix: Array) -> Array:
    return solve(matrix, identity(len(matrix)))


def solve_if_definite(matrix: Array, right: Array) -> Array | None:
    """By Cholesky's method, for a symmetric matrix. None unless it is clearly positive definite."""
    if not matrix.size:
        return None
    factor, solved, failed = _lapack().dposv(matrix, right)
    if failed:
        return None
    # Each is the share of a variable that the earlier ones do not explain.
    shares = factor.diagonal() ** 2 / matrix.diagonal()
    return np.asarray(solved) if math.prod(shares.tolist()) > 1e-6 else None


def solve_with_log_det(matrix: Array, right: Array) -> tuple[Array, float]:
    """For a matrix that must be positive definite."""
    if not matrix.size:
        return np.zeros(right.shape), 0.0
    factor, solved, failed = _lapack().dposv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return solved, 2 * sum(map(math.log, factor.diagonal().tolist()))
