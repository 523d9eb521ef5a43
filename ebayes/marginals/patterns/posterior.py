"""Each cell's posterior under a mixture of patterns: normal parts, and a point mass at its mean."""

from collections.abc import Callable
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
class _Run:
    """The cells of some consecutive units."""

    at: slice
    cells: _Cells
    center: Array
    """Their prior means."""
    estimate: Array
    """Measured from those."""
    shrinkage: Array
    error: Array
    """The error that each takes from its prior mean, by leaning so far on it."""

    @classmethod
    def of(cls, posterior: "PatternPosterior", units: Positions, mean_error: Array) -> "_Run":
        marginal, belief, point = posterior.marginal, posterior.priors, posterior.point
        each, _, center = explained(marginal, belief.take(slice(1)), units)
        likelihood, (mean, variance) = relative(each)[0], stacked_moments(each)
        width = marginal.width

        def weights(priors: PatternPriors) -> Array:
            totals = np.maximum(priors.share @ likelihood, 1e-300)
            by_unit = likelihood * (priors.share.T @ (priors.weight[:, None] / totals))
            return np.asarray(by_unit.repeat(width, axis=1))

        cells = _Cells(weights(belief), *(k.reshape(len(k), -1) for k in (mean, variance)))
        fitted = cells.weight if point is None else weights(point)
        estimate = np.einsum("mn,mn->n", fitted, cells.mean)
        within = np.einsum("mn,mn->n", cells.weight, cells.variance).reshape(-1, width)
        shrinkage = shrinkage_of(marginal, within, slice(units[0], units[-1] + 1)).ravel()
        at = slice(units[0] * width, (units[-1] + 1) * width)
        error = shrinkage * mean_error[at] * (belief is not point)
        return cls(at, cells, center.ravel(), estimate, shrinkage, error)

    def sides(self, values: Array, is_on_spike: Mask) -> Array:
        """Where the spike may be at the value asked about, it keeps no width."""
        cells = self.cells.widened(self.error * ~is_on_spike[self.at])
        return cells.sides(values[self.at] - self.center, is_on_spike[self.at])


@dataclass(frozen=True)
class PatternPosterior(AveragedPosterior):
    marginal: VectorMixture
    priors: PatternPriors
    point: PatternPriors | None = None

    def state(self) -> dict[str, Any]:
        basis, components = self.model.design.to_coef, asdict(self.marginal.components)
        priors = {"belief": self.priors, "point": self.point}
        return {"kind": "patterns", "basis": basis, "components": components, **priors}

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

    def _over_cells(self, task: Callable[[_Run], Any], count: int) -> Array:
        """So many rows of figures, with a column for each cell."""
        figures = np.empty((count, len(self.model)))

        def fill(units: Positions) -> None:
            run = _Run.of(self, units, self._mean_error)
            figures[:, run.at] = task(run)

        threaded(fill, runs(self.marginal, np.arange(len(self.marginal.basis))))
        return figures

    def summary(self, level: float) -> dict[str, Array]:
        zeros = np.zeros(len(self.model))
        is_on_spike = self._is_on_spike(zeros)

        def summarised(run: _Run) -> list[Array]:
            whole, center = run.cells.widened(run.error), run.center
            squares = whole.variance + (whole.mean - run.estimate) ** 2
            sd = np.sqrt(np.einsum("mn,mn->n", whole.weight, squares))
            sides = whole.sides(zeros[run.at])
            limits = [center + whole.quantile((1 + side * level) / 2, *sides) for side in (-1, 1)]
            if center.any():
                sides = run.sides(zeros, is_on_spike)
            return [center + run.estimate, sd, *limits, run.shrinkage, 1 - sides.max(axis=0)]

        return dict(zip((*COLUMNS, "lfsr"), self._over_cells(summarised, 6), strict=True))

    def cdf(self, values: Array) -> Array:
        def above(run: _Run) -> Array:
            return np.asarray(run.cells.widened(run.error).sides(values[run.at] - run.center)[0])

        return np.asarray(1 - self._over_cells(above, 1)[0])

    def about_spike(self, values: Array) -> Array | None:
        if not (is_on_spike := self._is_on_spike(values)).any():
            return None
        return self._over_cells(lambda run: run.sides(values, is_on_spike), 2)

    @cached_property
    def _taken_error(self) -> Array:
        if not self._mean_error.any():
            return self._mean_error
        return np.asarray(self._over_cells(lambda run: run.error, 1)[0])

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        draws, error = super().draw(count, rng, units), self._taken_error[units]
        if not error.any():
            return draws
        # A category's mean errs the same way for all its cells.
        categories = np.arange(len(self.model))[units] % self.marginal.width
        return draws + error * rng.standard_normal((count, self.marginal.width))[:, categories]
