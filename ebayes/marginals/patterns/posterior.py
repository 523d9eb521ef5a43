"""Each cell's posterior under a mixture of patterns: normal parts, and a point mass at its mean."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from ebayes.core.distributions import Gaussian
from ebayes.marginals.mixture.posterior import NEAR_SPIKE, quantile
from ebayes.marginals.patterns.components import relative
from ebayes.marginals.patterns.marginal import (
    VectorMixture,
    explained,
    runs,
    shrinkage_of,
    stacked_moments,
)
from ebayes.numerics.arrays import ALL, Array, Mask, Positions, Selection, threaded
from ebayes.posteriors.averaged import COLUMNS, AveragedPosterior
from ebayes.priors.patterns import PatternPriors


@dataclass(frozen=True)
class _Cells:
    """Components × cells, measured from the prior mean."""

    weight: Array
    mean: Array
    variance: Array

    def widened(self, sd: Array) -> "_Cells":
        return replace(self, variance=self.variance + sd**2) if sd.any() else self

    def sides(self, x: Array, is_on_spike: Mask | bool = False) -> Array:
        """The chances of lying above x, and below it. A spike that is at x is on neither side."""
        is_spike = self.variance == 0
        gap = np.where(is_spike & is_on_spike, 0, self.mean - x)
        z = np.where(is_spike, np.copysign(np.inf, gap), gap / np.sqrt(self.variance + is_spike))
        counted = self.weight * ~(is_spike & (gap == 0))
        above = np.einsum("mn,mn->n", counted, ndtr(z))
        return np.array([above, counted.sum(axis=0) - above]).clip(0, 1)

    def quantile(self, probability: float, above: Array, below: Array) -> Array:
        """Given the chances on either side of the mean. Between them is the spike."""
        limits, off = np.zeros(len(above)), (below > probability) | (1 - above < probability)
        if off.any():
            mean, variance = self.mean[:, off], self.variance[:, off]
            # A spike that the quantile does not reach may as well lie further off, and be wide.
            widest = variance.max(axis=0)
            reach = np.abs(mean).max(axis=0) + 9 * np.sqrt(widest)
            far = np.where(below[off] > probability, reach, -reach)
            dist = Gaussian(*np.where(variance == 0, [[far], [widest]], [mean, variance]))
            limits[off] = quantile(self.weight[:, off], dist, probability)
        return limits


@dataclass(frozen=True)
class PatternPosterior(AveragedPosterior):
    marginal: VectorMixture
    priors: PatternPriors
    point: PatternPriors | None = None

    def state(self) -> dict[str, Any]:
        basis, components = self.model.design.to_coef, asdict(self.marginal.components)
        priors = {"belief": self.priors, "point": self.point}
        return {"kind": "patterns", "basis": basis, "components": components, **priors}

    def _cells(self, units: Positions) -> tuple[_Cells, Array, Array]:
        """With their prior means, and their estimates' distances from those."""
        each, _, center = explained(self.marginal, self.priors.take(slice(1)), units)
        likelihood, (mean, variance) = relative(each)[0], stacked_moments(each)

        def weights(priors: PatternPriors) -> Array:
            totals = np.maximum(priors.share @ likelihood, 1e-300)
            by_unit = likelihood * (priors.share.T @ (priors.weight[:, None] / totals))
            return np.asarray(by_unit.repeat(self.marginal.width, axis=1))

        cells = _Cells(weights(self.priors), *(k.reshape(len(k), -1) for k in (mean, variance)))
        fitted = cells.weight if self.point is None else weights(self.point)
        return cells, center.ravel(), np.einsum("mn,mn->n", fitted, cells.mean)

    @cached_property
    def _mean_error(self) -> Array:
        """The standard error of each cell's prior mean."""
        marginal, cov = self.marginal, (self.point or self.priors).coef_cov
        if cov is None or not cov.size:
            return np.zeros(len(self.model))
        blocks = np.einsum(
            "kpkq->kpq", cov[0].reshape((marginal.width, marginal.basis.shape[1]) * 2)
        )
        variance: Array = np.einsum("np,kpq,nq->nk", marginal.basis, blocks, marginal.basis)
        return np.sqrt(variance).ravel()

    def _is_on_spike(self, values: Array) -> Mask:
        """The cells of each category whose mean may truly be these values, in all the units."""
        is_near = np.abs(values - self.center()) <= NEAR_SPIKE * self._mean_error
        by_unit = is_near.reshape(-1, self.marginal.width)
        return np.tile(by_unit.all(axis=0), len(by_unit))

    def _over_cells(self, task: Any, count: int) -> Array:
        """So many rows of figures. The task takes what `_cells` gives, and the cells' places."""
        figures, width = np.empty((count, len(self.model))), self.marginal.width

        def fill(units: Positions) -> None:
            at = slice(units[0] * width, (units[-1] + 1) * width)
            figures[:, at] = task(*self._cells(units), at)

        threaded(fill, runs(self.marginal, np.arange(len(self.marginal.basis))))
        return figures

    def _leaning(self, cells: _Cells, at: slice) -> tuple[Array, Array]:
        """Each cell's shrinkage, and the error that it takes from the mean by leaning so on it."""
        width, within = self.marginal.width, np.einsum("mn,mn->n", cells.weight, cells.variance)
        units = slice(at.start // width, at.stop // width)
        shrinkage = shrinkage_of(self.marginal, within.reshape(-1, width), units).ravel()
        return shrinkage, shrinkage * self._mean_error[at] * (self.priors is not self.point)

    def _sides(self, cells: _Cells, gap: Array, is_on_spike: Mask, at: slice) -> Array:
        """Where the spike may be at the value asked about, it keeps no width."""
        return cells.widened(self._leaning(cells, at)[1] * ~is_on_spike).sides(gap, is_on_spike)

    def summary(self, level: float) -> dict[str, Array]:
        is_on_spike = self._is_on_spike(np.zeros(len(self.model)))

        def summarised(cells: _Cells, center: Array, estimate: Array, at: slice) -> list[Array]:
            shrinkage, error = self._leaning(cells, at)
            whole = cells.widened(error)
            squares = whole.variance + (whole.mean - estimate) ** 2
            sd = np.sqrt(np.einsum("mn,mn->n", whole.weight, squares))
            sides = whole.sides(np.zeros(len(center)))
            limits = [center + whole.quantile((1 + side * level) / 2, *sides) for side in (-1, 1)]
            if center.any():
                sides = self._sides(cells, -center, is_on_spike[at], at)
            return [center + estimate, sd, *limits, shrinkage, 1 - sides.max(axis=0)]

        return dict(zip((*COLUMNS, "lfsr"), self._over_cells(summarised, 6), strict=True))

    def cdf(self, values: Array) -> Array:
        def at_or_below(cells: _Cells, center: Array, _: Array, at: slice) -> Array:
            whole = cells.widened(self._leaning(cells, at)[1])
            return np.asarray(1 - whole.sides(values[at] - center)[0])

        return np.asarray(self._over_cells(at_or_below, 1)[0])

    def about_spike(self, values: Array) -> Array | None:
        if not (is_on_spike := self._is_on_spike(values)).any():
            return None

        def sides(cells: _Cells, center: Array, _: Array, at: slice) -> Array:
            return self._sides(cells, values[at] - center, is_on_spike[at], at)

        return self._over_cells(sides, 2)

    @cached_property
    def _taken_error(self) -> Array:
        if not self._mean_error.any():
            return self._mean_error
        return np.asarray(self._over_cells(lambda c, _, __, at: self._leaning(c, at)[1], 1)[0])

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        draws, error = super().draw(count, rng, units), self._taken_error[units]
        if not error.any():
            return draws
        # A category's mean errs the same way for all its cells.
        categories = np.arange(len(self.model))[units] % self.marginal.width
        return draws + error * rng.standard_normal((count, self.marginal.width))[:, categories]
