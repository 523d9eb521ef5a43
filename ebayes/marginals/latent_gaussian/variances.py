"""The whitened variances S, a matrix of a few blocks, as coordinates for a search."""

import math
from functools import cache
from typing import Any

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
        places, mirrored = self.rows * size + self.columns, self.columns * size + self.rows
        self._places, each = places, np.arange(self.count)
        self._flat = np.zeros((self.count, size * size))
        self._flat[each, places] = self._flat[each, mirrored] = 1
        self.directions = self._flat.reshape(-1, size, size)
        """For each coordinate, the change in S: a one in its place on either side."""
        self.copies = np.where(self.rows == self.columns, 1.0, 2.0)
        self._halved = self._flat / self.copies[:, None]
        self.is_lower = np.tril(self.directions.any(axis=0))
        self.is_free = self.is_lower.diagonal()
        self.is_below = np.tril(self.is_lower, -1)
        self._larger = [slice(start, stop) for start, stop in edges if stop - start > 1]
        self._on_diagonal, self._least = 1.0 * self.is_free, 1e-24 * self.is_free
        # Where the entries (c, e), (d, e), (d, f) and (c, f) are, for coordinates (c, d), (e, f).
        c, d = size * self.rows[:, None], size * self.columns[:, None]
        self._by_rows = np.array([c + self.rows, d + self.rows])
        self._by_columns = np.array([d + self.columns, c + self.columns])
        self._in_one_column = 2.0 * (self.columns[:, None] == self.columns)

    def coordinates(self, variances: Array) -> Array:
        """Those of one S, or of each in a stack."""
        if variances.ndim == 2:
            return variances.take(self._places)
        return variances[..., self.rows, self.columns]

    def slopes(self, gradient: Array) -> Array:
        """Along each direction, from a symmetric matrix of slopes in the entries of S."""
        return gradient.take(self._places) * self.copies

    def gradient(self, slopes: Array) -> Array:
        """The reverse of that."""
        return np.asarray(slopes.dot(self._halved).reshape(self.identity.shape))

    def triangle(self, coordinates: Array) -> Array:
        """The lower triangular matrix that has them."""
        matrix = np.zeros(self.identity.shape)
        matrix.put(self._places, coordinates)
        return matrix

    def symmetric(self, coordinates: Array) -> Array:
        """The S that has them; or one for each of their rows."""
        flat = coordinates.dot(self._flat)
        return np.asarray(flat.reshape(*coordinates.shape[:-1], *self.identity.shape))

    def jacobian(self, vectors: Array, root: Array) -> Array:
        """Of S = RR′, as R changes by the `vectors` times a lower triangular D.

        That changes S by vectors·D·R′ and its transpose.
        """
        halves = vectors.take(self._by_rows) * root.take(self._by_columns)
        return np.asarray(halves[0] + halves[1])

    def traces_with(self, matrix: Array) -> Array:
        """tr(M·A·M·B) for a symmetric M, and each two directions A and B."""
        return np.asarray(self.jacobian(matrix, matrix) * self.copies * self.copies[:, None] / 2)

    def bend(self, falling: Array) -> Array:
        """The second derivatives of tr(falling·DD′) in the entries of that D."""
        return np.asarray(falling.take(self._by_rows[0]) * self._in_one_column)

    def axes(self, variances: Array) -> tuple[Array, Array]:
        """The eigenvectors of each block of an S, the longest first, and their lengths."""
        vectors, squares = self._eigen(variances)
        return vectors, np.sqrt(np.maximum(squares, self._least))

    def negative_part(self, gradient: Array) -> Array:
        """The matrix with the sizes of its negative eigenvalues, and zeros for the others."""
        vectors, values = self._eigen(gradient)
        return np.asarray((vectors * np.minimum(values, 0.0)).dot(-vectors.T))

    def _eigen(self, matrix: Array) -> tuple[Array, Array]:
        """The vectors and the values of each free block."""
        vectors, values = self.identity.copy(), matrix.diagonal() * self._on_diagonal
        for block in self._larger:
            own = matrix[block, block]
            values[block], vectors[block, block] = (_of_two if len(own) == 2 else _of_many)(own)
        return vectors, values


def _of_many(matrix: Array) -> tuple[Any, Any]:
    """Its falling eigenvalues, and their vectors.

    Each vector's largest entry is made positive, so that nearby matrices have nearby axes.
    """
    values, vectors = eigh(matrix)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0)].diagonal())
    return values[::-1], vectors[:, ::-1]


def _of_two(matrix: Array) -> tuple[Any, Any]:
    """The same, by one rotation of Jacobi's through at most 45°."""
    (a, _), (b, c) = matrix.tolist()
    tangent = b and 2 * b / (a - c + math.copysign(math.hypot(a - c, 2 * b), a - c))
    cosine = 1 / math.hypot(1, tangent)
    sine, first, second = tangent * cosine, a + tangent * b, c - tangent * b
    if first < second:
        return (second, first), ((-sine, cosine), (cosine, sine))
    return (first, second), ((cosine, -sine), (sine, cosine))


variances_of = cache(Variances)
"""Models with the same blocks share one."""
