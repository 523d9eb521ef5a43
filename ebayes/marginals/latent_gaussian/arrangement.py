"""Where each effect stands in the latent vector, and which of them each row has.

All this follows from the design alone, and so serves every refit to other outcomes.
"""

from functools import cached_property

import numpy as np

from ebayes.data.codes import crossed, first_rows
from ebayes.marginals.latent_gaussian.precision import Markov
from ebayes.marginals.latent_gaussian.variances import Variances
from ebayes.numerics import tall
from ebayes.numerics.arrays import ALL, Array, Positions, Selection, matrix_root
from ebayes.numerics.grams import gram_of, whitening_of
from ebayes.terms.design import Design
from ebayes.terms.placed import Mix


class Arrangement:
    """The latent vector holds each grouping's effects, group by group, and then the coefficients.

    Errors that rows have `shared` count as effects of known variance, after those of the groupings.
    """

    def __init__(self, design: Design, shared: Mix | None) -> None:
        self.levels, self._basis, self._shared = design.levels, design.basis, shared
        self.columns: list[slice] = []
        """Each grouping's among the variances."""
        self.effects: list[slice] = []
        """Each grouping's in the latent vector."""
        self.blocks: list[slice] = []
        """Those of the variances that may be correlated."""
        column, effect, owners = 0, 0, list[int]()
        for level in self.levels:
            width = len(level.names)
            self.blocks += [slice(column + at.start, column + at.stop) for at in level.blocks]
            if level.mix:
                owners += [column] * level.mix.effects.shape[1]
            else:
                owners += range(column, column + width)
            self.columns.append(slice(column, column := column + width))
            self.effects.append(slice(effect, effect := effect + width * len(level.labels)))
        self.shared = slice(effect, effect + (int(shared.effects.max()) + 1 if shared else 0))
        self.width, self.count = column, self.shared.stop
        self.size = self.count + design.size
        self.entries = len(owners) + (shared.effects.shape[1] if shared else 0)
        """So many of a row's values are on effects. A term may have several for one variance."""
        self.shared_entries = slice(len(owners), self.entries)
        self.markov = Markov(self.levels, self.effects, self.shared)
        self._owners, self._identity = np.array(owners, int), np.eye(self.entries + design.size)
        # An entry takes its own variance, and none of the others that share it.
        self._apart = (self._owners[:, None] != self._owners) | np.eye(len(owners), dtype=bool)
        runs = zip(self.columns, self.effects, strict=True)
        self._runs = np.array(
            [(c.start, c.stop - c.start, at.start, at.stop) for c, at in runs], np.intp
        ).reshape(-1, 4)
        self._known_exchanges: dict[Variances, list[tuple[int, slice, slice]]] = {}

    @cached_property
    def index(self) -> tall.Index:
        return self.index_of(ALL)

    def index_of(self, rows: Selection) -> tall.Index:
        """For each of those rows, the places of its effects and of the coefficients."""
        index = np.empty((len(self._basis[rows, :0]), len(self._identity)), np.int32, "F")
        places: list[Positions | int] = []
        for level, at in zip(self.levels, self.effects, strict=True):
            if level.mix:
                places += [*(at.start + level.mix.effects[rows]).T]
            else:
                first = at.start + level.codes[rows] * len(level.names)
                places += [first + term for term in range(len(level.names))]
        if self._shared:
            places += [*(self.shared.start + self._shared.effects[rows]).T]
        index[:, self.entries :] = np.arange(self.count, self.size)
        for column, place in zip(index.T, places, strict=False):
            column[:] = place
        return index

    def by_columns(self, whiten: Array) -> Array:
        """The values that go with `index`, transposed, for effects that are `whiten`ed so."""
        values, start = np.empty((len(self._identity), len(self._basis))), 0
        for level, at in zip(self.levels, self.columns, strict=True):
            weights = level.mix.weights if level.mix else level.values
            own = values[start : (start := start + weights.shape[1])]
            if at.stop - at.start == 1:
                np.multiply(weights.T, whiten[at, at], out=own)
            else:
                np.einsum("ab,ai->bi", whiten[at, at], weights.T, out=own)
        if self._shared:
            values[self.shared_entries] = self._shared.weights.T
        values[self.entries :] = self._basis.T
        return values

    @cached_property
    def whitening(self) -> Array:
        """It makes each block's terms orthonormal over the rows. A last column is for φ."""
        matrix = np.eye(self.width + 1)
        for level, at in zip(self.levels, self.columns, strict=True):
            for block in level.blocks:
                own = slice(block.start, block.stop)
                matrix[at, at][own, own] = _whitening(level.values[:, own])
        return matrix

    @cached_property
    def cells(self) -> tuple[Positions, Positions]:
        """A number for each row, the same where all their effects are; and a row of each cell."""
        codes = [
            column
            for level in self.levels
            for column in (level.mix.effects.T if level.mix else [level.codes])
        ]
        cell = crossed(codes)
        return cell, first_rows(cell)

    @cached_property
    def variance_of_each(self) -> Positions:
        """For each effect of the groupings, its column among the variances."""
        runs = self._runs.tolist()
        return np.concatenate([c + np.arange(stop - at) % width for c, width, at, stop in runs])

    @cached_property
    def is_balanced(self) -> bool:
        """Whether it has one block of effects, in groups that all have the same size."""
        return len(self.blocks) == 1 and not np.ptp(self.levels[0].sizes)

    def by_group(self, latent: Array, term: int) -> Array:
        """One grouping's part of some latent vectors, as groups × terms × vectors."""
        return latent[self.effects[term]].reshape(
            len(self.levels[term].labels), -1, latent.shape[1]
        )

    def over_groups(self, left: Array, right: Array) -> Array:
        """Σ lr′ over the groups of each grouping, for two latent vectors; in the shape of S."""
        sums = np.zeros((self.width + 1, self.width + 1))
        tall.add_over_runs(self._runs, left, right, sums)
        return sums

    def times(self, matrix: Array, latent: Array) -> Array:
        """Each group's effects times its block of a matrix. The coefficients stay as they are."""
        latent = np.ascontiguousarray(latent)
        product = latent.copy()
        tall.by_blocks(self._runs, np.ascontiguousarray(matrix), latent, product)
        return product

    def along(self, space: Variances, latent: Array) -> Array:
        """One vector's effects times each of the directions of S, in a column each."""
        product = np.zeros((self.size, space.count))
        for k, target, source in self._exchanges(space):
            product[target, k] = latent[source]
        return product

    def _exchanges(self, space: Variances) -> list[tuple[int, slice, slice]]:
        """A direction only copies one term of each group to another, and that one back."""
        if space not in self._known_exchanges:
            effects = [
                slice(start + term, stop, width)
                for _, width, start, stop in self._runs.tolist()
                for term in range(width)
            ]
            ones = np.argwhere(space.directions[:, :-1, :-1]).tolist()
            self._known_exchanges[space] = [(k, effects[c], effects[d]) for k, c, d in ones]
        return self._known_exchanges[space]

    def widened(self, root: Array) -> Array:
        """The matrix that turns rows of `values` into those of T, for effects b = root·u."""
        matrix, count = self._identity.copy(), len(self._owners)
        if count == self.width:
            matrix[:count, :count] = root[:count, :count]
        else:
            matrix[:count, :count] = root[self._owners[:, None], self._owners] * self._apart
        return matrix

    def narrowed(self, slopes: Array) -> Array:
        """From slopes in the entries of `widened` to those in the root."""
        slopes = slopes[: len(self._owners), : len(self._owners)]
        if len(self._owners) == self.width:
            return slopes
        member = np.eye(self.width)[self._owners]
        return np.asarray(member.T @ (slopes * self._apart) @ member)


def _whitening(values: Array) -> Array:
    if (whitening := whitening_of(gram_of(values) / len(values))) is not None:
        return whitening
    center = values.mean(axis=0)  # which is what takes the digits, as with years
    gaps = values - center
    stacked = np.vstack([matrix_root(gram_of(gaps) / len(values)).T, center])
    return np.asarray(np.linalg.inv(np.linalg.qr(stacked, mode="r")), float)
