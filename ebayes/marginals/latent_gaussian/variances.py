"""The whitened variances S, a matrix of a few blocks, as coordinates for a search."""

from functools import cache

import numpy as np

from ebayes.numerics.arrays import Array
from ebayes.numerics.small import eigh


class Variances:
    """Coordinate k is the entry of S in `rows[k]` and `columns[k]`, on or below the diagonal."""

    def __init__(self, size: int, edges: tuple[tuple[int, int], ...]) -> None:
        """Each free block has two `edges`, at which it starts and stops."""
        pairs = [(c, d) for a, b in edges for c in range(a, b) for d in range(a, c + 1)]
        self.rows, self.columns = np.array(pairs, np.intp).reshape(-1, 2).T
        self.count, self.identity = len(pairs), np.eye(size)
        self.lower = np.zeros((self.count, size, size))
        """For each coordinate, a matrix with a one in its place."""
        self.lower[np.arange(self.count), self.rows, self.columns] = 1
        self.directions = np.maximum(self.lower, self.lower.swapaxes(1, 2))
        """The same with a one on either side, which is the change in S."""
        self.copies = np.where(self.rows == self.columns, 1.0, 2.0)
        self.is_lower = self.lower.any(axis=0)
        self.is_below = np.tril(self.is_lower, -1)
        self._singles = [start for start, stop in edges if stop - start == 1]
        self._larger = [slice(start, stop) for start, stop in edges if stop - start > 1]

    def coordinates(self, variances: Array) -> Array:
        """Those of one S, or of each in a stack."""
        return variances[..., self.rows, self.columns]

    def slopes(self, gradient: Array) -> Array:
        """Along each direction, from a symmetric matrix of slopes in the entries of S."""
        return np.asarray(gradient[..., self.rows, self.columns] * self.copies)

    def triangle(self, coordinates: Array) -> Array:
        """The lower triangular matrix that has them."""
        matrix = np.zeros(self.identity.shape)
        matrix[self.rows, self.columns] = coordinates
        return matrix

    def symmetric(self, coordinates: Array) -> Array:
        """The S that has them; or one for each of their rows."""
        flat = coordinates @ self.directions.reshape(self.count, self.identity.size)
        return flat.reshape(*coordinates.shape[:-1], *self.identity.shape)

    def axes(self, variances: Array) -> tuple[Array, Array]:
        """The eigenvectors of each block of an S, the longest first, and their lengths."""
        vectors, squares = self.identity.copy(), np.zeros(len(variances))
        for at in self._singles:
            squares[at] = max(variances[at, at], 1e-24)
        for block in self._larger:
            values, turn = eigh(variances[block, block])
            turn *= np.sign(turn[np.abs(turn).argmax(axis=0)].diagonal())
            vectors[block, block], squares[block] = turn[:, ::-1], np.maximum(values[::-1], 1e-24)
        return vectors, np.sqrt(squares)

    def negative_part(self, gradient: Array) -> Array:
        """The matrix with the sizes of its negative eigenvalues, and zeros for the others."""
        part = np.maximum(-gradient, 0) * self.identity
        for block in self._larger:
            values, vectors = eigh(gradient[block, block])
            part[block, block] = vectors * np.maximum(-values, 0) @ vectors.T
        return np.asarray(part)


variances_of = cache(Variances)
"""Models with the same blocks share one."""
