"""The posterior of many groups of counts that were fitted together, worked out in one pass."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ebayes.core.model import Model, subset
from ebayes.core.posterior import Hierarchical, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.rows import Rows
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.marginals.conjugate_counts.methods import CountsPosterior
from ebayes.numerics import incomplete
from ebayes.numerics.arrays import ALL, Array, Positions, Selection, blocks, threaded
from ebayes.numerics.compiling import compiled, helper, inlined, read_only
from ebayes.posteriors.grouped import Stack
from ebayes.posteriors.quantiles import UNEVEN, WIDENED
from ebayes.posteriors.skewed import Beta, Gamma, Skewed


@dataclass(frozen=True)
class StackedCounts(Stack):
    """Group g has the `priors` from `starts[g]` on, and row g of `point`, in the model's basis."""

    model: Model
    codes: Positions
    priors: Priors
    starts: Positions
    point: Priors

    @property
    def _binary(self) -> bool:
        return self.model.support[1] == 1

    def _distribution(self, mean: Array, variance: Array) -> Skewed:
        return (Beta if self._binary else Gamma)(mean, variance)

    def _units(self, at: Selection) -> Any:
        design, counts = self.model.design, ConjugateCounts(self.model).counts
        offset = np.broadcast_to(design.offset, len(self.model))
        arrays: Any = counts.count, counts.size, offset, design.basis, self.codes
        return self._binary, *(read_only(values[at]) for values in arrays)

    @cached_property
    def _averaged(self) -> Any:
        return _as_arrays(self.priors, self.starts)

    def summary(self, level: float) -> dict[str, Array]:
        point = _as_arrays(self.point, np.arange(len(self.starts)))

        def part(at: slice) -> Array:
            units, tails = self._units(at), np.array([1 - level, 1 + level]) / 2
            estimate, _, shrinkage, _ = _moments(units, point)
            mean, variance, _, unlike = _moments(units, self._averaged)
            ends = np.array([self._distribution(mean, variance).quantile(p) for p in tails])
            wanted = np.flatnonzero(unlike)
            solved = _quantiles(units, self._averaged, wanted, self._linked(ends), tails)
            ends = np.where(unlike, (expit if self._binary else np.exp)(solved), ends)
            return np.array(
                [estimate, np.sqrt(variance + (mean - estimate) ** 2), *ends, shrinkage]
            )

        columns = np.hstack(threaded(part, blocks(len(self.model), budget=1 << 13)))
        return dict(zip(("estimate", "sd", "lower", "upper", "shrinkage"), columns, strict=True))

    def _linked(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            values = np.clip(values, *self.model.support)
            return np.clip(logit(values) if self._binary else np.log(values), -700, 700)

    def cdf(self, values: Array) -> Array:
        def part(at: slice) -> Array:
            if len(self.priors) == len(self.point):  # which may have no spread
                mean, variance = _moments(self._units(at), self._averaged)[:2]
                return self._distribution(mean, variance).cdf(values[at])
            return _below(self._units(at), self._averaged, self._linked(values[at]))

        return np.concatenate(threaded(part, blocks(len(values), budget=1 << 13)))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """A group's units share their draw of its spread. Among few groups, of its mean too."""
        groups, codes = np.unique(self.codes[units], return_inverse=True)
        if len(groups) < 50:
            draws, wanted = np.empty((count, len(codes))), np.arange(len(self.model))[units]
            for code, group in enumerate(groups):
                alone = self._alone(group, subset(self.model, wanted[codes == code]))
                draws[:, codes == code] = alone.draw(count, rng)
            return draws
        ladder = np.cumsum(self.priors.weight)
        picks = np.searchsorted(ladder, groups + rng.random((count, len(groups))))
        picks = np.clip(picks, self.starts[groups], self.starts[groups + 1] - 1)
        picks = np.ascontiguousarray(picks[:, codes])
        return self._distribution(*_picked(self._units(units), self._averaged, picks)).draw(rng)

    def _alone(self, group: int, model: Model) -> Hierarchical:
        priors = self.priors.take(slice(*self.starts[group : group + 2]))
        return CountsPosterior(ConjugateCounts(model), priors, self.point.take(np.array([group])))

    def member(self, group: int) -> Hierarchical:
        return self._alone(group, subset(self.model, np.flatnonzero(self.codes == group)))

    def plug_in(self) -> PlugIn:
        order = np.argsort(self.codes, kind="stable")
        groups, sizes = np.unique(self.codes, return_counts=True)
        return [
            (at, ConjugateCounts(subset(self.model, at)), self.point.take(np.array([group])))
            for group, at in zip(groups, np.split(order, sizes.cumsum()[:-1]), strict=True)
        ]

    def center(self) -> Array:
        design = self.model.design
        eta = design.offset + np.einsum("ip,ip->i", design.basis, self.point.coef[self.codes])
        return self.model.likelihood.inverse_link(eta)

    def for_members(self, rows: Rows, codes: Positions) -> Stack:
        return replace(self, model=self.model.for_rows(rows), codes=codes)


def _as_arrays(priors: Priors, starts: Positions) -> Any:
    cov = priors.coef_cov
    cov = np.zeros((*priors.coef.shape, priors.coef.shape[1])) if cov is None else cov
    return tuple(map(read_only, (priors.weight, priors.spread, priors.coef, cov, starts)))  # type: ignore[arg-type]


@inlined
def _conditional(units: Any, priors: Any, i: int, j: int) -> tuple[float, float, float]:
    """As each pair's `update`: the mean, the variance and the shrinkage."""
    (binary, y, n, offset, basis, _), (_, spread, coef, cov, _) = units, priors
    eta, leverage, s = offset[i], 0.0, spread[j]
    for a in range(basis.shape[1]):
        eta += basis[i, a] * coef[j, a]
        for b in range(basis.shape[1]):
            leverage += basis[i, a] * cov[j, a, b] * basis[i, b]
    mean = math.exp(min(max(eta, -300.0), 300.0))
    if not binary:
        shrinkage = 1 / (1 + s * mean * n[i])
        estimate = mean * (1 + s * y[i]) * shrinkage
        return estimate, estimate**2 * (s / (1 + s * y[i]) + shrinkage**2 * leverage), shrinkage
    mean, shrinkage = mean / (1 + mean), 1 / (1 + n[i] * s)
    estimate = min((mean + s * y[i]) * shrinkage, 1.0)
    most, error = estimate * (1 - estimate), (shrinkage * mean * (1 - mean)) ** 2 * leverage
    variance = most * s / (1 + s * (n[i] + 1))
    return estimate, variance + error * (most - variance) / max(most + error, 1e-300), shrinkage


@compiled
def _moments(units: Any, priors: Any) -> Array:
    """The mixture's mean, variance and shrinkage; and 0 if one distribution can stand for it."""
    moments, weight, starts = np.zeros((4, len(units[1]))), priors[0], priors[4]
    for i, group in enumerate(units[5]):
        first = _conditional(units, priors, i, starts[group])[0]
        shift = square = within = fourth = 0.0
        for j in range(starts[group], starts[group + 1]):
            mean, variance, shrinkage = _conditional(units, priors, i, j)
            shift, square = (
                shift + weight[j] * (mean - first),
                square + weight[j] * (mean - first) ** 2,
            )
            within, fourth = within + weight[j] * variance, fourth + weight[j] * variance**2
            moments[2, i] += weight[j] * shrinkage
        moments[0, i], moments[1, i] = first + shift, within + max(square - shift**2, 0.0)
        moments[3, i] = fourth > (1 + UNEVEN**2) * within**2 or moments[1, i] > WIDENED * within
    return moments


@helper
def _components(units: Any, priors: Any, i: int) -> Array:
    first, last = priors[4][units[5][i]], priors[4][units[5][i] + 1]
    components = np.empty((4, last - first))
    for j in range(first, last):
        mean, variance, _ = _conditional(units, priors, i, j)
        incomplete.put(components, j - first, priors[0][j], mean, variance, units[0])
    return components


@compiled
def _quantiles(units: Any, priors: Any, wanted: Positions, ends: Array, tails: Array) -> Array:
    for i in wanted:
        mixture = _components(units, priors, i)
        for side in range(len(tails)):
            start = ends[side, i]
            ends[side, i] = incomplete.mixture_quantile(mixture, start, tails[side], units[0])
    return ends


@compiled
def _below(units: Any, priors: Any, linked: Array) -> Array:
    chances = np.empty(len(linked))
    for i, t in enumerate(linked):
        chances[i] = incomplete.mixture_at(_components(units, priors, i), t, units[0])[0]
    return chances


@compiled
def _picked(units: Any, priors: Any, picks: Positions) -> Array:
    parameters = np.empty((2, *picks.shape))
    for d in range(len(picks)):
        for i in range(picks.shape[1]):
            parameters[0, d, i], parameters[1, d, i], _ = _conditional(
                units, priors, i, picks[d, i]
            )
    return parameters
