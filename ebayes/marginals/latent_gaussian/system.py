"""The rows of Z and X, in the form that the sparse algebra takes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ebayes.data.codes import crossed, first_rows
from ebayes.marginals.latent_gaussian.algebra import Algebra, choose_algebra
from ebayes.marginals.latent_gaussian.precision import Markov
from ebayes.marginals.latent_gaussian.rows import RecordRows, RowModel
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array, matrix_root
from ebayes.terms.design import Design
from ebayes.terms.placed import Mix


class Units(NamedTuple):
    scale: float
    phi_unit: float
    whiten: Array


class System:
    """The latent vector holds each grouping's effects, group by group, and then the coefficients.

    The effects' terms are whitened, and scaled to the data. Variances V in the user's units are
    `whiten`·S·`whiten`′, where S has a last row and column for the rows' own variance φ.

    Errors that rows have `shared` count as effects of known variance, after those of the groupings.
    """

    def __init__(
        self,
        design: Design,
        rows: RowModel,
        scale: float,
        laplace: bool = False,
        shared: Mix | None = None,
        units: Units | None = None,
    ) -> None:
        """`scale` is a large variance of η. With `laplace`, no row is integrated by quadrature.

        Any `units` are those of another system, with which this one is to be summed.
        """
        self.levels, self.rows, self.offset = design.levels, rows, design.offset
        widths = [len(level.names) for level in self.levels]
        columns = np.cumsum([0, *widths]).tolist()
        ends = np.cumsum(
            [0, *(len(level.labels) * len(level.names) for level in self.levels)]
        ).tolist()
        self.columns, self.effects = ([*map(slice, edges, edges[1:])] for edges in (columns, ends))
        self.shared = slice(ends[-1], ends[-1] + (int(shared.effects.max()) + 1 if shared else 0))
        self.width, self.count = columns[-1], self.shared.stop
        self.size = self.count + design.size
        own = Units(scale, scale * rows.unit, np.eye(self.width + 1) * np.sqrt(scale * rows.unit))
        self.scale, self.phi_unit, self.whiten = units or own
        self.blocks = [slice(self.width, self.width + 1)] * rows.has_variance
        """Those of S that are free."""
        entries = [level.entries() for level in self.levels]
        of_terms = sum(index.shape[1] for index, _ in entries)
        self.entries = of_terms + (shared.effects.shape[1] if shared else 0)
        """So many of a row's values are on effects. A term may have several for one variance."""
        self.index = np.empty((len(rows.used), self.entries + design.size), np.int32)
        self.values = np.empty(self.index.shape)
        self.index[:, self.entries :] = np.arange(self.count, self.size)
        self.values[:, self.entries :] = design.basis
        self.shared_entries = slice(of_terms, self.entries)
        if shared:
            self.index[:, self.shared_entries] = self.shared.start + shared.effects
            self.values[:, self.shared_entries] = shared.weights
        self._owners, stop = np.empty(of_terms, int), 0
        for term, (level, (index, weights)) in enumerate(zip(self.levels, entries, strict=True)):
            of_term, slots = self.columns[term], slice(stop, stop := stop + index.shape[1])
            for block in level.blocks:
                whole = slice(of_term.start + block.start, of_term.start + block.stop)
                if units is None:
                    self.whiten[whole, whole] = _whitening(level.values[:, block]) * np.sqrt(scale)
                self.blocks.append(whole)
            self.index[:, slots] = self.effects[term].start + index
            whiten = self.whiten[of_term, of_term]
            self.values[:, slots] = weights * whiten if level.mix else weights @ whiten
            self._owners[slots] = range(of_term.start, of_term.stop)
        # An entry takes its own variance, and none of the others that share it.
        self._apart = np.not_equal.outer(self._owners, self._owners) | np.eye(of_terms, dtype=bool)
        self.unwhiten = np.asarray(np.linalg.inv(self.whiten), float)
        self.is_plain = rows.linear and not (np.ndim(rows.ratio) or design.has_offset or shared)
        """Whether it is the usual linear mixed model, for which there are quicker ways."""
        self.work = self._condensed() or Work(
            self.index, self.values, rows.by_laplace() if laplace else rows
        )
        self.has_noise = rows.has_noise
        self.markov = markov = Markov(self.levels, self.effects, self.shared)
        kept = design.kept.get("algebra")
        if kept is None or shared or not np.array_equal(kept.index, self.work.index):
            design.kept["algebra"] = kept = choose_algebra(self)
        self.algebra: Algebra = kept
        self.pattern, self.work = kept.pattern, replace(self.work, index=kept.index)
        floor = 1e-5 if rows.linear else 3e-3  # a density with a huge shape loses its digits
        self.least_noise = (
            floor if markov.fields and self.has_noise and not rows.may_vanish else 0.0
        )
        """A field can follow every record, and the noise's whitened sd then stops here."""
        self.crossed = self.pattern.size - self.pattern.head - design.size
        """So many effects are in the dense part of the factor."""

    @property
    def units(self) -> Units:
        return Units(self.scale, self.phi_unit, self.whiten)

    def _condensed(self) -> "Work | None":
        """Records in the same groups count only through their cross-products."""
        rows = self.rows
        if not (self.is_plain and rows.has_noise and self.levels):
            return None
        codes = [
            c
            for level in self.levels
            for c in (level.mix.effects.T if level.mix else [level.codes])
        ]
        cell, basis = crossed(codes), self.values[:, self.entries :]
        if (cell.max() + 1) * max(4, len(self.values.T) // 2) > len(cell):
            return None
        coef = np.einsum("i,ip->p", rows.y * rows.used, basis) / (count := int(rows.used.sum()))
        residual = rows.y - np.einsum("ip,p->i", basis, coef)  # a large mean would cost digits
        owner, reduced, rest = tall.condensed(cell, self.values, residual, rows.used)
        if not rest > 1e-7 * np.einsum("i,i->", reduced[:, -1], reduced[:, -1]):
            return None
        y = reduced[:, -1] + reduced[:, self.entries : -1] @ coef
        few, index = RecordRows(y, np.ones(len(y), bool)), self.index[first_rows(cell)[owner]]
        return Work(index, reduced[:, :-1].copy(), few, rest, count - len(y))

    def by_group(self, latent: Array, term: int) -> Array:
        """One grouping's part of some latent vectors, as groups × terms × vectors."""
        return latent[self.effects[term]].reshape(
            len(self.levels[term].labels), -1, latent.shape[1]
        )

    def times(self, matrix: Array, latent: Array) -> Array:
        """Each group's effects times its block of a matrix. The coefficients stay as they are."""
        latent = np.ascontiguousarray(latent)
        product = latent.copy()
        for columns, at in zip(self.columns, self.effects, strict=True):
            tall.by_blocks(matrix[columns, columns].copy(), latent[at], product[at])
        return product

    def widened(self, root: Array) -> Array:
        """The matrix that turns rows of `values` into those of T, for effects b = root·u."""
        matrix, count = np.eye(len(self.values.T)), len(self._owners)
        matrix[:count, :count] = root[self._owners][:, self._owners] * self._apart
        return matrix

    def narrowed(self, slopes: Array) -> Array:
        """From slopes in the entries of `widened` to those in the root."""
        slopes = slopes[: len(self._owners), : len(self._owners)]
        if len(self._owners) == self.width:
            return slopes
        member = np.eye(self.width)[self._owners]
        return np.asarray(member.T @ (slopes * self._apart) @ member)

    def axes(self, variances: Array) -> tuple[Array, Array]:
        """The eigenvectors of each block of an S, the longest first, and their lengths."""
        vectors, roots = np.eye(len(variances)), np.zeros(len(variances))
        for block in self.blocks:
            values, turn = np.linalg.eigh(variances[block, block])
            turn *= np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(len(turn))])
            vectors[block, block], roots[block] = (
                turn[:, ::-1],
                np.sqrt(np.maximum(values[::-1], 1e-24)),
            )
        return vectors, roots

    @cached_property
    def directions(self) -> Array:
        """A basis for the changes that S may undergo."""
        pairs = [
            (c, d)
            for block in self.blocks
            for c in range(block.start, block.stop)
            for d in range(block.start, c + 1)
        ]
        basis = np.zeros((len(pairs), self.width + 1, self.width + 1))
        for matrix, (c, d) in zip(basis, pairs, strict=True):
            matrix[c, d] = matrix[d, c] = 1
        return basis


@dataclass(frozen=True)
class Work:
    """The rows on which the likelihood is computed."""

    index: tall.Index
    values: Array
    rows: RowModel
    rest: float = 0.0
    spare: int = 0
    """Condensed records leave out so many degrees of freedom, with that sum of squares."""


def _whitening(values: Array) -> Array:
    center = values.mean(axis=0)
    gaps = values - center
    stacked = np.vstack([matrix_root(gaps.T @ gaps / len(values)).T, center])
    return np.asarray(np.linalg.inv(np.linalg.qr(stacked, mode="r")), float)
