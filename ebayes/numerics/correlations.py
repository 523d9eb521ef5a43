"""The LKJ distribution of a correlation matrix, which may be block diagonal.

Its partial correlations are independent, each a beta stretched over (−1, 1) (Lewandowski,
Kurowicka and Joe 2009). They sample well even when the matrix is nearly singular.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaln

from ebayes.numerics.arrays import Array


class Lkj:
    """`xp` is NumPy or PyTensor, so that the twins share these formulas."""

    def __init__(self, blocks: Sequence[range], shape: float) -> None:
        self.width, self.shape = blocks[-1].stop, shape
        pairs = [
            (a, b, block.stop - 2 - b) for block in blocks for a in block for b in block if b < a
        ]
        self.row, self.column, rest = np.array(pairs, int).reshape(-1, 3).T
        self.beta = shape + rest / 2
        """Both shapes of each pair's beta."""

    def root(self, xp: Any, share: Any) -> Any:
        """The Cholesky factor, from each pair's beta variable."""
        # Sums with constant matrices put each pair in its place, and compile faster than indexing.
        count, width = len(self.row), self.width
        place, later = np.zeros((2, count, width, width))
        place[np.arange(count), self.row, self.column] = 1
        later[np.arange(count), self.row] = np.arange(width) > self.column[:, None]
        partial = ((2 * share - 1)[:, None, None] * place).sum(axis=0) + np.eye(width)
        log_rest = (xp.log(share) + xp.log1p(-share) + np.log(4)) / 2
        return partial * xp.exp((log_rest[:, None, None] * later).sum(axis=0))

    def share(self, xp: Any, root: Any) -> Any:
        """The inverse of `root`."""
        rest = 1 - xp.cumsum(root**2, axis=1) + root**2
        return (1 + root[self.row, self.column] / xp.sqrt(rest[self.row, self.column])) / 2

    def log_density(self, log_det: Any) -> Any:
        """Of a matrix with this log determinant."""
        constant = np.sum(betaln(self.beta, self.beta) + (2 * self.beta - 1) * np.log(2))
        return (self.shape - 1) * log_det - constant

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.matrices(rng.beta(self.beta, self.beta, (count, len(self.beta))))

    def matrices(self, shares: Array) -> Array:
        """One for each row of the pairs' beta variables."""
        partial = np.tile(np.eye(self.width), (len(shares), 1, 1))
        partial[:, self.row, self.column] = 2 * shares - 1
        rest = np.cumprod(np.sqrt(1 - partial**2), axis=2)
        partial[..., 1:] *= rest[..., :-1]
        return partial @ partial.swapaxes(1, 2)


def moved_covariance(cov: Array, changes: Array) -> Array:
    """R·exp(R⁻¹ER⁻¹′)·R′ for each change E, where RR′ = cov: near cov + E, and never negative."""
    values, vectors = np.linalg.eigh(cov)
    is_there = values > 1e-14 * values.max()
    root = vectors[:, is_there] * np.sqrt(values[is_there])
    back = vectors[:, is_there] / np.sqrt(values[is_there])
    logs, turns = np.linalg.eigh(back.T @ changes @ back)
    moved = root @ turns * np.exp(logs / 2)[:, None]
    return np.asarray(moved @ moved.swapaxes(1, 2))


def split_covariance(cov: Array) -> tuple[Array, Array]:
    """The sds and the correlations of a stack of covariances."""
    sd = np.sqrt(np.einsum("jcc->jc", cov))
    return sd, cov / sd[:, None] / sd[..., None]
