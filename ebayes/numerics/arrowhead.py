"""Symmetric matrices of many small blocks and one dense border, known only by their products."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ebayes.numerics.arrays import Array, Mask, Positions

Product: TypeAlias = Callable[[Array], Array]
_WIDEST = 50


@dataclass(frozen=True)
class Arrow:
    """Where the entries may be: among a row of `blocks`, and between `border` and all."""

    blocks: Positions
    border: Positions

    @property
    def size(self) -> int:
        return self.blocks.size + len(self.border)

    def probes(self) -> Iterator[Array]:
        """The vectors whose products give every entry: one serves a column of all the blocks."""
        for at in (*self.blocks.T, *self.border):
            vector = np.zeros(self.size)
            vector[at] = 1
            yield vector


def halves(count: int) -> Iterator[Mask]:
    """Sets of so many things, of which some holds either of any two without the other."""
    for bit in range((count - 1).bit_length()):
        yield (chosen := np.arange(count) >> bit & 1 == 1)
        yield ~chosen


def find_arrow(product: Product, arrays: Sequence[Positions], rng: np.random.Generator) -> Arrow:
    """`arrays` hold the positions of each variable. A block is one place along a shared axis.

    Each axis of each variable is tried as that one, and others join it while the blocks stay apart.
    """
    size, arrays = (
        sum(array.size for array in arrays),
        sorted(arrays, key=lambda array: -array.size),
    )
    best = Arrow(np.empty((0, 0), np.intp), np.arange(size))
    for first, count in ((i, n) for i, array in enumerate(arrays) for n in set(array.shape) - {1}):
        if sum(array.size for array in arrays[first:] if count in array.shape) <= best.blocks.size:
            continue
        blocks = np.empty((count, 0), np.intp)
        for later in arrays[first:]:
            for axis in np.flatnonzero(np.array(later.shape) == count):
                wider = np.hstack([blocks, np.moveaxis(later, axis, 0).reshape(count, -1)])
                if wider.shape[1] <= _WIDEST and _apart(product, wider, size, rng):
                    blocks = wider
                    break
        if blocks.size > best.blocks.size:
            best = Arrow(blocks, np.setdiff1d(np.arange(size), blocks))
    return best


def _apart(product: Product, blocks: Positions, size: int, rng: np.random.Generator) -> bool:
    for chosen in halves(len(blocks)):
        vector = np.zeros(size)
        vector[blocks[chosen]] = rng.uniform(1, 2, blocks[chosen].shape)
        sizes = np.abs(product(vector))
        if not np.all(sizes[blocks[~chosen]] <= 1e-13 * np.median(sizes[blocks[chosen]])):
            return False
    return True


class ArrowFactor:
    """A root of the inverse. If the matrix is not `definite`, it is that of a like one that is."""

    def __init__(self, arrow: Arrow, products: Array) -> None:
        """`products` has a row for each of the probes."""
        self.arrow, width = arrow, arrow.blocks.shape[1]
        edge, columns = products[width:], products[:width]
        self.inner, block_figures, definite = _inverse_root(
            np.moveaxis(columns[:, arrow.blocks], 0, 2)
        )
        self.cross = np.einsum("nba,gnb->nag", self.inner, edge[:, arrow.blocks])
        flat = self.cross.reshape(arrow.blocks.size, len(edge))
        outer, rest, also = _inverse_root((edge[:, arrow.border] - flat.T @ flat)[None])
        self.outer, self.log_det, self.definite = outer[0], block_figures + rest, definite and also

    def spread(self, standard: Array) -> Array:
        """Turns each row of standard normal values into one whose covariance is the inverse."""
        arrow, draws = self.arrow, np.empty(standard.shape)
        draws[:, arrow.border] = border = standard[:, arrow.border] @ self.outer.T
        in_blocks = standard[:, arrow.blocks]
        if border.size:
            in_blocks = in_blocks - np.tensordot(border, self.cross, (1, 2))
        draws[:, arrow.blocks] = np.einsum("nab,jnb->jna", self.inner, in_blocks)
        return draws

    def solve(self, right: Array) -> Array:
        arrow, half = self.arrow, np.empty(len(right))
        half[arrow.blocks] = in_blocks = np.einsum("nba,nb->na", self.inner, right[arrow.blocks])
        half[arrow.border] = (
            right[arrow.border] - np.tensordot(in_blocks, self.cross, 2)
        ) @ self.outer
        return np.asarray(self.spread(half[None])[0])


def _inverse_root(matrices: Array) -> tuple[Array, float, bool]:
    """For a stack of H: R with RR′ = H⁻¹, the sum of log|H|, and whether all are definite."""
    if not matrices.size:
        return matrices, 0.0, True
    size = np.sqrt(np.maximum(np.abs(np.einsum("naa->na", matrices)), 1e-300))
    scaled = matrices / size[:, None] / size[..., None]
    if scaled.shape[1] > 1:
        try:
            root = np.linalg.cholesky(scaled)
            log_det = 2 * np.log(np.einsum("naa->na", root) * size).sum()
            return np.linalg.inv(root).swapaxes(1, 2) / size[..., None], float(log_det), True
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(scaled)
    else:
        values, vectors = scaled[:, 0], np.ones(scaled.shape)
    kept = np.maximum(np.abs(values), 1e-8)
    root = vectors / np.sqrt(kept)[:, None] / size[..., None]
    return (
        root,
        float(np.log(kept * size**2).sum()),
        bool(scaled.shape[1] == 1 and values.min() > 0),
    )
