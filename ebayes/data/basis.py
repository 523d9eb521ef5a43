"""Model matrices as orthonormal bases."""

import numpy as np

from ebayes.data.aliasing import DEPENDENT
from ebayes.data.errors import counted
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array
from ebayes.numerics.grams import gram_of, whitening_of


def orthonormalizer(matrix: Array, names: tuple[str, ...], rows: Rows, argument: str) -> Array:
    """The T that makes `matrix @ T` a basis; refuses columns that depend on each other."""
    count, size = matrix.shape
    if count < size:
        raise rows.error(
            f"`{argument}=` has {counted(size, 'coefficient')}, but there are only "
            f"{counted(count, 'unit')} with data. Use fewer terms, or add units."
        )
    if not size:
        return np.empty((0, 0))
    if (whitening := whitening_of(gram_of(matrix) / count)) is not None:
        return whitening
    triangle = np.linalg.qr(matrix, mode="r") / np.sqrt(count)  # slower, but keeps every digit
    length = np.linalg.norm(triangle, axis=0)
    dependent = np.abs(np.diag(triangle)) <= DEPENDENT * length
    if dependent.any():
        j = int(dependent.argmax())
        if length[j] == 0:
            raise rows.error(
                f"The term {names[j]} of `{argument}=` is zero for every unit with data. "
                "Drop the term, or merge that category with another."
            )
        share = np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * length[:j] / length[j]
        partners = ", ".join(names[i] for i in np.flatnonzero(np.abs(share) > 1e-6))
        raise rows.error(
            f"The term {names[j]} of `{argument}=` is collinear with {partners}. Drop one of them."
        )
    return np.asarray(np.linalg.inv(triangle) * np.sign(np.diag(triangle)), dtype=float)
