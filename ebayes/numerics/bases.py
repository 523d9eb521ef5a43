"""Orthonormal bases for a field's free values, in which its precision is nearly diagonal."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.fields import Field

_DENSE = 400  # a larger piece gets wavelets, which are sparse


class Block(NamedTuple):
    """Pieces of a field that share a basis, with a row of `values` and of `columns` for each."""

    basis: Any
    values: Positions
    columns: Positions

    def entries(self) -> tuple[Array, Positions, Positions]:
        """Those of the whole basis, with their rows and columns."""
        entries = coo_array(self.basis)
        data = np.tile(entries.data, len(self.values))
        return data, self.values[:, entries.row].ravel(), self.columns[:, entries.col].ravel()


def root_matrix(field: Field, values: Array) -> csr_array:
    rows = np.arange(len(field.index)).repeat(field.index.shape[1])
    return csr_array((values.ravel(), (rows, field.index.ravel())), (len(field.index), field.size))


def differences(field: Field) -> csr_array:
    """R; or for an autoregression, the steps from each value to the next."""
    if not field.has_rho:
        return root_matrix(field, field.values)
    return root_matrix(field, (field.values > 0) * np.array([-1.0, 1.0]))


def blocks_of(field: Field) -> list[Block]:
    """The ones with the most entries first."""
    steps, (row, column, value, _) = differences(field), field.constraints
    square = csr_array(steps.T @ steps)
    bound = csr_array((value, (column, row)), (field.size, field.constraints.size))
    order, alike = np.argsort(field.pieces, kind="stable"), dict[Any, list[Positions]]()
    for at in np.split(order, np.cumsum(np.bincount(field.pieces))[:-1]):
        local = square[at][:, at].sorted_indices()
        key = len(at), local.indices.tobytes(), local.data.tobytes(), bound[at].data.tobytes()
        alike.setdefault(key, []).append(at)
    blocks, count = [], 0
    for at, *others in alike.values():
        tied = bound[at][:, np.unique(bound[at].indices)].toarray().T
        if len(at) > _DENSE and len(tied) < 2 and (tied == tied[:, :1]).all():
            basis = _wavelets(square[at][:, at], constant=not len(tied))
        else:
            free, local = null_space(tied) if len(tied) else np.eye(len(at)), steps[:, at]
            basis = free @ np.linalg.svd(local[np.diff(local.indptr) > 0] @ free)[2].T
        shape = (1 + len(others), basis.shape[1])
        columns = np.arange(count, count := count + shape[0] * shape[1]).reshape(shape)
        blocks.append(Block(basis, np.array([at, *others]), columns))
    return sorted(blocks, key=lambda block: -block.basis.size * len(block.values))


def whole_basis(blocks: list[Block]) -> csr_array:
    data, row, column = map(
        np.concatenate, zip(*(block.entries() for block in blocks), strict=True)
    )
    return csr_array((data, (row, column)))


def _wavelets(graph: csr_array, constant: bool) -> coo_array:
    """Each sets one half of a connected stretch against the other, as Haar's do."""

    def halved(at: Positions) -> Iterator[tuple[Positions, Array]]:
        if len(at) > 8:
            at = at[reverse_cuthill_mckee(graph[at][:, at], symmetric_mode=True)]
        if half := len(at) // 2:
            values = np.where(np.arange(len(at)) < half, 1 / half, -1 / (len(at) - half))
            yield at, values / np.linalg.norm(values)
            yield from (*halved(at[:half]), *halved(at[half:]))

    every = np.arange(graph.shape[0])
    parts = [*halved(every), *[(every, np.full(len(every), len(every) ** -0.5))] * constant]
    rows, values = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, (rows, np.arange(len(parts)).repeat([len(at) for at, _ in parts]))))
