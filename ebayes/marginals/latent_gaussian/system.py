"""The rows of Z and X, in the form that the sparse algebra takes."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ebayes.marginals.latent_gaussian.algebra import Algebra, choose_algebra
from ebayes.marginals.latent_gaussian.arrangement import Arrangement
from ebayes.marginals.latent_gaussian.dense import DenseRows, are_few
from ebayes.marginals.latent_gaussian.rows import RecordRows, RowModel, Work
from ebayes.marginals.latent_gaussian.variances import variances_of
from ebayes.numerics import small, tall
from ebayes.numerics.arrays import Array, keep_freed_memory
from ebayes.terms.design import Design
from ebayes.terms.placed import Mix


class Units(NamedTuple):
    scale: float
    phi_unit: float
    whiten: Array


class System:
    """A design's `Arrangement`, whose parts it passes on, together with some rows' data.

    The effects' terms are whitened, and scaled to the data. Variances V in the user's units are
    `whiten`·S·`whiten`′, where S has a last row and column for the rows' own variance φ.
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
        keep_freed_memory()
        self.rows, self.offset, self.has_noise = rows, design.offset, rows.has_noise
        # Shared errors come with the data, and not with the design.
        self._kept = kept = {} if shared else design.kept
        if "arrangement" not in kept:
            kept["arrangement"] = Arrangement(design, shared)
        self._take(kept["arrangement"])
        in_sum = units is not None
        if units is None:
            whiten = self.arranged.whitening * np.sqrt(scale)
            whiten[-1, -1] *= np.sqrt(rows.unit)
            units = Units(scale, scale * rows.unit, whiten)
        self.scale, self.phi_unit, self.whiten = self.units = units
        self.unwhiten = small.inverse(self.whiten)
        self.blocks = [slice(self.width, self.width + 1)] * rows.has_variance + self.arranged.blocks
        """Those of S that are free."""
        self.space = variances_of(self.width + 1, tuple((at.start, at.stop) for at in self.blocks))
        self.directions, self.axes = self.space.directions, self.space.axes
        self.is_plain = rows.linear and not (np.ndim(rows.ratio) or design.has_offset or shared)
        """Whether it is the usual linear mixed model, for which there are quicker ways."""
        self.work = self._condensed(design.basis) or Work(
            self.index, self.values, rows.by_laplace() if laplace else rows
        )
        if "algebra" in kept and _are_equal(kept["algebra"].index, self.work.index):
            self.work = replace(self.work, index=kept["algebra"].index)
        is_simple = rows.linear and not (rows.auxiliary or self.markov.fields or shared or in_sum)
        self.dense = None
        """Any quicker way to the likelihood."""
        if is_simple and self.levels and are_few(self.work, self.space):
            self.dense = DenseRows(self.work, self.arranged, self.space, self.offset, self.phi_unit)
        floor = 1e-5 if rows.linear else 3e-3  # a density with a huge shape loses its digits
        has_floor = self.markov.fields and self.has_noise and not rows.may_vanish
        self.least_noise = floor if has_floor else 0.0
        """A field can follow every record, and the noise's whitened sd then stops here."""

    @cached_property
    def algebra(self) -> Algebra:
        algebra: Algebra | None = self._kept.get("algebra")
        if algebra is None or algebra.index is not self.work.index:
            self._kept["algebra"] = algebra = choose_algebra(self)
        return algebra

    @property
    def crossed(self) -> int:
        """So many effects are in the dense part of the factor."""
        pattern = self.algebra.pattern
        return pattern.size - pattern.head - (self.size - self.count)

    @property
    def is_probed(self) -> bool:
        """Whether its determinants and variances are estimated, by iterations."""
        return self.dense is None and self.algebra.layout is not None

    def _take(self, arranged: Arrangement) -> None:
        self.arranged, self.levels, self.markov = arranged, arranged.levels, arranged.markov
        self.columns, self.effects = arranged.columns, arranged.effects
        self.width, self.count, self.size = arranged.width, arranged.count, arranged.size
        self.entries, self.shared_entries = arranged.entries, arranged.shared_entries
        self.shared, self.by_group, self.times = arranged.shared, arranged.by_group, arranged.times
        self.widened, self.narrowed = arranged.widened, arranged.narrowed

    @property
    def index(self) -> tall.Index:
        return self.arranged.index

    @cached_property
    def values(self) -> Array:
        """Those of all the rows. A fit to condensed records needs them only to summarise those."""
        return self.arranged.by_columns(self.whiten).T

    def _condensed(self, basis: Array) -> Work | None:
        """Records in the same groups count only through their cross-products."""
        rows = self.rows
        if not (self.is_plain and rows.has_noise and self.levels):
            return None
        cell, first = self.arranged.cells
        if len(first) * max(4, (self.entries + basis.shape[1]) // 2) > len(cell):
            return None
        columns, count = self.arranged.by_columns(self.whiten), np.count_nonzero(rows.used)
        x = columns[self.entries :]
        coef = np.einsum("pi,i->p", x, rows.y if count == len(cell) else rows.y * rows.used) / count
        residual = np.einsum("pi,p->i", x, -coef)  # a large mean would cost digits
        residual += rows.y
        owner, reduced, rest = tall.condensed(cell, columns, residual, rows.used)
        if not rest > 1e-7 * tall.dot(reduced[:, -1], reduced[:, -1]):
            return None
        y = reduced[:, -1] + reduced[:, self.entries : -1] @ coef
        few, index = RecordRows(y, np.ones(len(y), bool)), self.arranged.index_of(first[owner])
        return Work(index, reduced[:, :-1].copy("F"), few, rest, int(count) - len(y))


def _are_equal(first: tall.Index, second: tall.Index) -> bool:
    return first is second or np.array_equal(first, second)
