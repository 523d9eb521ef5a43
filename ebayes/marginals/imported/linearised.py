"""The targets as linear functions of the latent values, J(u − û), whose variances are exact."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ebayes.data import limits
from ebayes.numerics.arrays import Array
from ebayes.numerics.constrained import ConstrainedFactor
from ebayes.numerics.sparsity import Colouring, TooDense, find_pattern

_NARROW = 8  # rows with more entries are solved for, and not read from the sparse inverse
_MOST_CELLS = 20_000_000


class Jacobian:
    """Where J has entries. It has none at all if its variances would cost too much."""

    def __init__(self, program: Any, h: Array, u: Array) -> None:
        self.slopes, values = program.target_slopes, program.values(h, u)
        self.shape = sum(values[name].size for name in program.targets), len(u)
        pattern = self._pattern(program, h, u)
        widths = pattern.sum(axis=1)
        self.wide = np.flatnonzero(widths > _NARROW)
        if len(self.wide) * len(u) > _MOST_CELLS:
            pattern, widths, self.wide = (
                csr_array(self.shape, dtype=bool),
                0 * widths,
                self.wide[:0],
            )
        self.colouring = Colouring(pattern)
        rows, columns = self.colouring.rows, self.colouring.columns
        by_row = np.flatnonzero(widths[rows] <= _NARROW)
        by_row = by_row[np.argsort(rows[by_row], kind="stable")]
        lagged = [
            np.column_stack([by_row[: len(by_row) - lag], by_row[lag:]])
            for lag in range(min(_NARROW, len(by_row) + 1))
        ]
        self.entries = np.vstack([k[rows[k[:, 0]] == rows[k[:, 1]]] for k in lagged])
        """Each pair of entries in one narrow row."""
        self.pairs = columns[self.entries]

    def _pattern(self, program: Any, h: Array, u: Array) -> Any:
        if self.slopes is not None:
            groups, most = list(program.groups.values()), limits.JOINT_VARIABLES
            try:
                return find_pattern(lambda v: self.slopes(h, u, v), self.shape, groups, most)
            except TooDense:
                pass
        return csr_array(self.shape, dtype=bool)

    def at(
        self, h: Array, u: Array, factor: ConstrainedFactor, covariances: Array
    ) -> tuple[Any, Array]:
        """J, and the diagonal of JH⁻¹J′, given H⁻¹ at the `pairs`."""
        colouring, (first, second) = self.colouring, self.entries.T
        values = np.nan_to_num(colouring.read(lambda v: self.slopes(h, u, v)))
        matrix = csr_array((values, (colouring.rows, colouring.columns)), self.shape)
        terms = values[first] * values[second] * covariances * (1 + (first != second))
        variance = np.bincount(colouring.rows[first], terms, self.shape[0]).astype(float)
        if len(self.wide):
            dense = matrix[self.wide].T.toarray(order="C")
            variance[self.wide] = np.einsum("un,un->n", dense, factor.solve(dense, len(u)))
        return matrix, np.maximum(variance, 0)
