"""What `cholesky.Factor` gives, for groupings so widely crossed that the factor would fill in.

The columns of H fall into three sets. The first grouping's, a, are in independent blocks A, and are
eliminated exactly: with C = H_ab and K = A⁻¹C, the others, b, are left with S = H_bb − C′K. That is
scaled to a unit diagonal, S = I − E, and is solved by conjugate gradients. The last few columns,
the border, are eliminated exactly again.

log|S| and the entries of S⁻¹ = I + ES⁻¹ are estimated from fixed probes z of ±1 (Hutchinson 1990;
Ubaru, Chen and Saad 2017). The terms of first order in E are known, and serve as controls. So are
the directions in which a whole grouping trades places with another, where S is nearly singular.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ebayes.numerics import cholesky, krylov
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.compiling import compiled
from ebayes.numerics.pattern import Pattern
from ebayes.numerics.tall import Index

FEWEST_PROBES = 8
_FOR_SOLVES, _FOR_PROBES = 1e-9, 1e-5  # the residuals at which the iterations stop


class Layout:
    """Where the blocks of H are among its entries, for rows of T with this `index`.

    The first `first` columns are in groups of `width`, and those from `head` on are the border.
    Each of the `terms` lists the columns of b that hold one term's effects.
    """

    def __init__(
        self,
        index: Index,
        size: int,
        edges: tuple[int, int, int],
        terms: Sequence[Positions],
        dense: int,
    ) -> None:
        self.width, self.first, self.head = width, first, head = edges
        self.probes, groups = FEWEST_PROBES, first // width
        starts = np.arange(len(index) + 1) * index.shape[1]
        rows = sparse.csr_array(
            (np.ones(index.size, bool), index.ravel(), starts), (len(index), size)
        )
        self.members = np.arange(first).reshape(groups, 1, width).repeat(width, axis=1)
        own = self.members.swapaxes(1, 2).ravel(), self.members.ravel()
        blocks = sparse.coo_array((np.ones(len(own[0]), bool), own), (size, size))
        whole = rows.T @ rows + blocks + sparse.eye_array(size, dtype=bool)
        upper: Any = sparse.triu(whole, format="csr")[:head]
        upper.sort_indices()
        self.pattern = Pattern.without_fill(upper.indptr, upper.indices, size, dense)
        self.of_blocks = self.pattern.slots(*(side.astype(np.int32) for side in own))
        # Each entry holds its own place, counted from one so that zero can stand for none.
        upper.data = np.arange(1, upper.nnz + 1)
        self.cross, inner = upper[:first, first:head], upper[first:, first:head]
        self.inner = sparse.csr_array(inner + sparse.triu(inner, 1).T)
        self.of_border = upper[:, head:].toarray()
        # A cell is one group's entries in one column of C.
        lengths = np.diff(self.cross.indptr)[::width]
        self.group = np.arange(groups).repeat(lengths)
        within = np.arange(len(self.group)) - (np.cumsum(lengths) - lengths)[self.group]
        self.cells = self.cross.indptr[:-1].reshape(groups, width)[self.group] + within[:, None]
        self.sums = np.zeros((head - first, len(terms)))
        for number, columns in enumerate(terms):
            self.sums[columns - first, number] = 1

    def like(self, places: Any, values: Array) -> Any:
        return sparse.csr_array((values, places.indices, places.indptr), places.shape)

    def blocks(self, values: Array) -> Any:
        """A stack of matrices, as one with them on its diagonal."""
        starts = np.arange(self.first + 1) * self.width
        return sparse.csr_array((values.ravel(), self.members.ravel(), starts), (self.first,) * 2)


class Probed(NamedTuple):
    """The scaled S⁻¹ is about diag(`diagonal`) + `left`·`right`′."""

    diagonal: Array
    left: Array
    right: Array
    log_det: float
    log_det_error: float
    sd_error: float
    """The root mean square of the relative standard errors of the sds."""
    range: tuple[float, float]
    """That of the eigenvalues."""


class CrossedFactor:
    def __init__(
        self,
        layout: Layout,
        index: Index,
        values: Array,
        weight: Array,
        ridged: int,
        last: Array | None = None,
    ) -> None:
        self.layout, width = layout, layout.width
        entries = cholesky.assembled(layout.pattern, index, values, weight, ridged, None, last)
        tail = layout.pattern.tail(entries)
        self.corner, entries = np.triu(tail) + np.triu(tail, 1).T, np.r_[0, entries]
        self.edge = entries[layout.of_border]
        self.blocks = entries[layout.of_blocks + 1].reshape(-1, width, width)
        self.cross = layout.like(layout.cross, entries[layout.cross.data])
        self.inner = layout.like(layout.inner, entries[layout.inner.data])
        try:
            self._eliminate()
            self.definite = bool(weight.min() >= 0 or (self.probed and self.dense is not None))
        except np.linalg.LinAlgError:
            self.definite = False

    def _eliminate(self) -> None:
        layout = self.layout
        if layout.width == 1 and np.all(self.blocks > 0):
            self.roots = self.blocks**-0.5
        else:
            self.roots = np.linalg.inv(np.linalg.cholesky(self.blocks)).swapaxes(1, 2)
        self.inverses = np.einsum("gac,gbc->gab", self.roots, self.roots)
        gains = np.empty(self.cross.nnz)
        cells = self.cross.data[layout.cells]
        gains[layout.cells] = np.einsum("cab,cb->ca", self.inverses[layout.group], cells)
        self.gain, self.block_inverse = layout.like(self.cross, gains), layout.blocks(self.inverses)
        lost = np.bincount(self.cross.indices, gains * self.cross.data, self.inner.shape[0])
        if not np.all((diagonal := self.inner.diagonal() - lost) > 0):
            raise np.linalg.LinAlgError("the matrix is not definite")
        self.scale = diagonal[:, None] ** -0.5

    def _times(self, x: Array) -> Array:
        """The scaled S times each column."""
        x = self.scale * x
        product: Array = self.inner @ x
        product -= self.gain.T @ (self.cross @ x)
        product *= self.scale
        return product

    def _with_first(self, of_b: Array) -> Array:
        """From scaled values of b, those of a and b where a is at its conditional mean."""
        of_b = self.scale * of_b
        return np.vstack([-(self.gain @ of_b), of_b])

    def _solve_head(self, right: Array) -> Array:
        of_a, of_b = np.split(right, [self.layout.first])
        reduced = self.scale * (of_b - self.gain.T @ of_a)
        x = self._with_first(krylov.conjugate_gradients(self._times, reduced, _FOR_SOLVES).x)
        x[: len(of_a)] += self.block_inverse @ of_a
        return x

    @cached_property
    def _on_border(self) -> Array:
        """The regression of a and b on the border, with its sign turned."""
        return self._solve_head(self.edge)

    @cached_property
    def dense(self) -> Array:
        """The Cholesky factor of what is left of the border."""
        left = self.corner - np.einsum("ia,ib->ab", self.edge, self._on_border)
        return np.asarray(np.linalg.cholesky((left + left.T) / 2), float)

    def _border_root(self, count: int) -> Array:
        """F, for which FF′ is the part of the inverse that goes through the border."""
        size, kept = self.layout.pattern.size, count - self.layout.head
        if not kept:
            return np.empty((size, 0))
        columns = np.vstack([-self._on_border[:, :kept], np.eye(len(self.corner), kept)])
        return np.asarray(np.einsum("ia,ba->ib", columns, np.linalg.inv(self.dense[:kept, :kept])))

    @cached_property
    def probed(self) -> Probed:
        count, sums = self.layout.probes, self.layout.sums / self.scale
        z = np.random.default_rng(0).choice([-1.0, 1.0], (len(sums), count))
        solved = krylov.conjugate_gradients(self._times, np.hstack([z, sums]), _FOR_PROBES)
        (x, slow), near = np.split(solved.x, [count], axis=1), z - self._times(z)  # near is Ez
        # S⁻¹ = Y(V′Y)⁻¹Y′ + the inverse given the sums V, where Y = S⁻¹V. Only that is probed.
        gram, along = np.einsum("ia,ib->ab", slow, sums), np.einsum("ia,im->am", slow, z)
        shares = np.einsum("ia,ab->ib", slow, np.linalg.inv(gram))
        x = x - np.einsum("ia,am->im", shares, along)
        known = np.einsum("ia,ia->i", slow - sums, shares)
        diagonals = 1 + known[:, None] + near * (x - z)
        errors = diagonals.std(axis=1, ddof=1) / diagonals.mean(axis=1) / np.sqrt(4 * count)

        spectra = [solved.spectrum(column) for column in range(count)]
        log_dets = np.array([len(z) * weights @ np.log(nodes) for nodes, weights in spectra])
        small, turn = linalg.eigh((gram + gram.T) / 2, np.einsum("ia,ib->ab", slow, slow))
        log_dets += krylov.dots(z, near) - (np.log(small) + 1 - small) @ ((turn.T @ along) ** 2 - 1)
        nodes = np.concatenate([small, *(nodes for nodes, _ in spectra)])
        return Probed(
            1 - np.mean(near * z, axis=1),
            np.hstack([near / count, slow - sums]),
            np.hstack([x, shares]),
            float(log_dets.mean()),
            float(log_dets.std(ddof=1) / np.sqrt(count)),
            float(np.sqrt(np.mean(errors**2))),
            (0.8 * nodes.min(), 1.1 * nodes.max()),
        )

    def log_det(self, count: int) -> float:
        roots = np.einsum("gaa->ga", self.roots)
        value = self.probed.log_det - 2 * (np.log(roots).sum() + np.log(self.scale).sum())
        if kept := count - self.layout.head:
            value += 2 * np.log(self.dense.diagonal()[:kept]).sum()
        return float(value)

    def solve(self, right: Array, count: int, forward: bool = True) -> Array:
        """H⁻¹ times each column. Without `forward`, its root, which turns noise into draws."""
        layout, root, x = self.layout, self._border_root(count), np.zeros(right.shape)
        if forward:
            x[: layout.head] = self._solve_head(right[: layout.head])
            return np.asarray(x + np.einsum("ia,am->im", root, np.einsum("ia,im->am", root, right)))
        of_a, of_b = right[: layout.first], right[layout.first : layout.head]
        x[: layout.head] = self._with_first(
            krylov.inverse_root_times(self._times, of_b, *self.probed.range)
        )
        x[: layout.first] += layout.blocks(self.roots) @ of_a
        return np.asarray(x + root @ right[layout.head : count])

    def inverse(self, count: int) -> cholesky.Inverse:
        layout, probed, root = self.layout, self.probed, self._border_root(count)
        below = ((0, len(self.corner)), (0, 0))
        left, right = (np.pad(self._with_first(k), below) for k in (probed.left / 2, probed.right))
        pattern, sides = (
            layout.pattern,
            (np.hstack([left, right, root]), np.hstack([right, left, root])),
        )
        entries = _products_at(pattern.starts, pattern.rows, *sides)
        # The diagonal part of S⁻¹, and what it gives a through K.
        variance = probed.diagonal * self.scale[:, 0] ** 2
        entries[pattern.starts[layout.first : -1]] += variance
        weighted = self.gain.data * variance[self.gain.indices]
        entries[layout.cross.data - 1] -= weighted
        places = layout.of_blocks.reshape(self.blocks.shape)
        for a, b in zip(*np.triu_indices(layout.width), strict=True):
            products = weighted[layout.cells[:, a]] * self.gain.data[layout.cells[:, b]]
            sums = np.bincount(layout.group, products, len(places))
            entries[places[:, a, b]] += self.inverses[:, a, b] + sums
        tail = root[layout.head :] @ root[layout.head :].T
        return cholesky.Inverse(pattern, np.concatenate([entries, tail.ravel()]))


@compiled
def _products_at(starts: Positions, rows: Index, left: Array, right: Array) -> Array:
    """left·right′, at the entries of a pattern."""
    products = np.empty(len(rows))
    for j in range(len(starts) - 1):
        for entry in range(starts[j], starts[j + 1]):
            total, k = 0.0, np.uint64(rows[entry])
            for m in range(left.shape[1]):
                total += left[j, m] * right[k, m]
            products[entry] = total
    return products
