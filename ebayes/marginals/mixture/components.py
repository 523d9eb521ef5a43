"""A mixture's components: where they lie, what each makes of the data, and their best weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from ebayes.core.distributions import Distribution
from ebayes.core.priors import Priors
from ebayes.marginals.scalar import ScalarMarginal
from ebayes.numerics import simplex
from ebayes.numerics.arrays import ALL, Array, Positions, Selection, blocks, threaded
from ebayes.priors.mixture import Distinct, MixturePrior, Mixtures
from ebayes.priors.parametric import Parametric
from ebayes.terms.design import Design

SCANNED = 20_000  # with more units than this, searches start on so many
Lattice: TypeAlias = tuple[Array, Array]


class Components:
    """Each is a prior of `single`, the marginal with one spread, about a shifted mean."""

    def __init__(self, single: ScalarMarginal) -> None:
        assert isinstance(single.model.prior, MixturePrior)
        self.single, self.model, self.prior = single, single.model, single.model.prior

    @cached_property
    def shifted(self) -> ScalarMarginal:
        """`single`, with one more coefficient that shifts every unit's mean."""
        design = self.model.design
        basis = np.column_stack([design.basis, np.ones(len(self.model))])
        wider = Design(design.offset, basis, np.eye(design.size + 1), (*design.names, ""), None)
        return self.single.on(self.model.with_design(wider))

    @cached_property
    def single_fit(self) -> Priors:
        return self.single.peak()

    @property
    def start(self) -> Array:
        """Coefficients for the mean."""
        return np.asarray(self.single_fit.coef[0]) if self.model.design.size else np.empty(0)

    @cached_property
    def constant(self) -> Array:
        """The coefficients that add one to every mean; zeros if there are none such."""
        basis = self.model.design.basis[self.model.informative]
        direction = basis.mean(axis=0)
        return np.asarray(direction * (abs(direction @ direction - 1) < 1e-9))

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """The informative units' distances from that mean on the link scale, and their errors."""
        values, se = self.model.likelihood.on_link_scale()
        residual = values - self.model.design.predictor(self.start[None])[0]
        return residual[self.model.informative], se[self.model.informative]

    @cached_property
    def lattice(self) -> tuple[Array, Array]:
        """The components' shifts from the mean, and their widths as spreads of `single`."""
        shift, variance = self.prior.grid(*self.residuals)
        return shift, self.widths(shift, variance)

    def widths(self, shift: Array, variance: Array) -> Array:
        """The spreads that give components at these shifts about these variances."""
        predictor = self.model.design.predictor(self.start).mean() + shift
        return np.asarray(variance * self.single.link_spread(1.0, predictor))

    def mixture(self, coef: Array, share: Array, shift: Array, width: Array) -> Mixtures:
        """As `Mixtures.of`, for widths that are not on the link scale."""
        mixtures = Mixtures.of(coef, share, shift, width / self.widths(shift, np.ones(len(shift))))
        return replace(mixtures, width=np.broadcast_to(width, mixtures.share.shape).astype(float))

    def likelihoods(
        self, priors: Priors, units: Selection, rough: bool = False
    ) -> tuple[Array, Array]:
        """Components × units, each unit's largest being one; and the log of that largest.

        `rough` ones have seven digits, and take half the time.
        """
        used = self.model.informative[units]
        with np.errstate(invalid="ignore", divide="ignore"):
            log = self.shifted.log_likelihood(priors, units)
        if not used.all():
            log = np.where(used, log, 0)
        top = log.max(axis=0)
        log -= top
        if rough:
            return np.exp(np.maximum(log, -80, dtype=np.float32)), top
        return np.exp(np.maximum(log, -600, out=log), out=log), top

    def runs(self, parts: Distinct, units: Selection) -> Iterator[Selection]:
        size = len(parts.priors) + parts.count
        if units is ALL:
            yield from blocks(len(self.model), size, 1 << 17)
        else:
            chosen: Positions = np.arange(len(self.model))[units]
            yield from (chosen[part] for part in blocks(len(chosen), size, 1 << 17))

    def draw(
        self,
        priors: Mixtures,
        rng: np.random.Generator,
        units: Selection = ALL,
        finish: Callable[[Distribution, Array, Selection], Array] | None = None,
    ) -> Array:
        """`finish` may draw from the chosen components, given their shrinkage and units."""
        keys = np.column_stack([priors.coef, priors.spread, priors.values])
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        draws = np.empty((len(priors), len(self.model.informative[units])))
        for index, row in enumerate(first):
            parts, rows, pieces = (
                priors.take(slice(row, row + 1)).parts(),
                kind.ravel() == index,
                [],
            )
            for at in self.runs(parts, units):
                below = (parts.shares.T * self.likelihoods(parts.priors, at)[0]).cumsum(axis=0)
                dist, factors = self.shifted.conditional(parts.priors, at)
                column = np.arange(below.shape[1])
                # Each unit's cumulative weights are raised by its number, for one search.
                ladder = (below / below[-1] + column).T.ravel()
                pick = np.searchsorted(
                    ladder, column + rng.random((rows.sum(), len(column))), "right"
                )
                pick = np.minimum(pick - column * len(below), len(below) - 1)
                dist = dist[pick, column]
                pieces.append(finish(dist, factors[pick, column], at) if finish else dist.draw(rng))
            draws[rows] = np.hstack(pieces)
        return draws

    def softening(self) -> float:
        """A variance that the data cannot tell from a spike: one standard error's worth."""
        se = self.residuals[1]
        return float(se.min() ** 2 * np.sqrt(2 / np.sum((se.min() / se) ** 4)) * self.prior.spike)


@dataclass(frozen=True)
class Peak:
    prior: Mixtures
    value: float
    gap: float | None = None
    converged: bool = True


class Matrix:
    """Components' likelihoods at given coefficients. It keeps the last, and writes over them."""

    def __init__(
        self, components: Components, coef: Array, most: int | None = None, rough: bool = False
    ) -> None:
        self.components, self.coef = components, coef
        self._likelihoods = partial(components.likelihoods, rough=rough)
        self.units = np.flatnonzero(components.model.informative)
        self.complete = most is None or len(self.units) <= most
        if most is not None and not self.complete:
            self.units = self.units[:: -(-len(self.units) // most)]
        self.near: Array | None = None
        """The weights of the last scan, from which the next solution starts."""
        self._key: bytes | None = None
        self._found = np.empty((0, 0)), 0.0

    def at(self, shift: Any, width: Any) -> tuple[Array, float]:
        """Components × units, and the log of the factor that was taken out."""
        shift, width = np.broadcast_arrays(shift, width)
        if self._key != (key := shift.tobytes() + width.tobytes()):
            matrix, self._key = self._found[0], None
            if matrix.shape != (len(shift), len(self.units)):
                self._found = (matrix := np.empty((0, 0)), 0.0)  # frees the memory first
                matrix = np.empty((len(shift), len(self.units)))
            coef = np.column_stack([np.tile(self.coef, (len(shift), 1)), shift])
            priors = Priors(np.ones(len(shift)), coef, width.astype(float))

            def fill(part: slice) -> float:
                matrix[:, part], top = self._likelihoods(priors, self.units[part])
                return float(top.sum())

            total = sum(threaded(fill, blocks(len(self.units), len(shift), 1 << 16)))
            self._key, self._found = key, (matrix, total)
        return self._found

    def solved(
        self, shift: Any, width: Any, tolerance: float = 1e-9, mark: float | None = None
    ) -> Peak:
        """With a `mark`, the value is only on the same side of it as the peak's."""
        matrix, total = self.at(shift, width)
        mark = None if mark is None else (mark - total) / len(self.units)
        share, gap = simplex.solve(matrix, tolerance, self.near, mark)
        self.near = None if self.complete else share
        kept, (shift, width) = share > 0, np.broadcast_arrays(shift, width)
        prior = self.components.mixture(self.coef, share[kept], shift[kept], width[kept])
        mixed = np.einsum("j,jn->n", share[kept], matrix[kept])
        return Peak(prior, total + np.log(mixed).sum(), gap, gap < max(1e-6, tolerance))

    def parametric(self, log_scale: Array, u: Array) -> Mixtures:
        """The priors with these pairs of parameters."""
        share, width = self._laid_out(log_scale, u)
        return Mixtures.of(self.coef, share, 0, width, np.column_stack([np.exp(log_scale), u]))

    def heights(self, log_scale: Array, u: Array) -> Array:
        """Their log-likelihoods."""
        share, width = self._laid_out(log_scale, u)
        distinct = width[0]
        if (width != distinct).any():
            distinct, place = np.unique(width, return_inverse=True)
            by_component, share = share, np.zeros((len(share), len(distinct)))
            np.put_along_axis(share, place.reshape(by_component.shape), by_component, axis=1)
        matrix, total = self.at(0.0, distinct)
        mixed = share @ matrix
        return np.asarray(total + np.log(mixed, out=mixed).sum(axis=1))

    def _laid_out(self, log_scale: Array, u: Array) -> tuple[Array, Array]:
        prior, grid = self.components.prior, self.components.lattice[1]
        assert isinstance(prior, Parametric)
        with np.errstate(divide="ignore"):
            pairs = zip(np.exp(log_scale), u, strict=True)
            logs, width = np.swapaxes([prior.components(np, grid, *pair) for pair in pairs], 0, 1)
        share = np.exp(logs - logs.max(axis=1, keepdims=True))
        return share / share.sum(axis=1, keepdims=True), width
