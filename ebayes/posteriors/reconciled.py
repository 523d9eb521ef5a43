"""One distribution behind a fit's intervals, thresholds and ranks.

The limits are usually the posterior's own quantiles. Where they have to be others, the posterior
is stretched or squeezed until they are its quantiles again, so that no decision can contradict an
interval.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Selection

S = TypeVar("S", bound=Solution)

FEW = 4
"""With so few units beyond the coefficients, averaging over the prior's error could make
intervals wider than the raw ones."""
_OVERSHOOT = 0.1  # a limit that must pass the estimate goes this share further


@dataclass(frozen=True)
class Wrapped(Hierarchical):
    """Another posterior, with some of its answers to be changed."""

    inner: Hierarchical

    def summary(self, level: float) -> dict[str, Array]:
        return self.inner.summary(level)

    def plug_in(self) -> PlugIn:
        return self.inner.plug_in()

    def hyperposterior(self) -> Priors:
        return self.inner.hyperposterior()

    def center(self) -> Array:
        return self.inner.center()

    def cdf(self, values: Array) -> Array:
        return self.inner.cdf(values)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.inner.draw(count, rng, units)

    def averaged_over(self, priors: Priors) -> Self:
        return replace(self, inner=self.inner.averaged_over(priors))

    def for_rows(self, rows: Rows) -> Hierarchical:
        return replace(self, inner=self.inner.for_rows(rows))


@dataclass(frozen=True)
class Reconciled(Wrapped):
    """Between the limits the stretch is linear. Each tail moves with its limit."""

    likelihood: Likelihood
    level: float
    capped: bool = False
    """Whether no interval may be wider than the raw one."""

    def summary(self, level: float) -> dict[str, Array]:
        return self._summaries(level)[1]

    def _summaries(self, level: float) -> tuple[dict[str, Array], dict[str, Array]]:
        own = self.inner.summary(level)
        widest = self.likelihood.raw_width(level) if self.capped else None
        wanted = self.inner.limits(own, level)
        lower, upper = settled(own["estimate"], *wanted, widest, self.likelihood.support)
        return own, own | {"lower": lower, "upper": upper}

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The inner posterior's limits and the reported ones, each 2 × units."""
        own, reported = (np.array([s["lower"], s["upper"]]) for s in self._summaries(self.level))
        if (moved := own != reported).any():
            # A limit on a point mass is no exact quantile, and stretching would only misplace it.
            jump = np.array(
                [self.inner.cdf(x) - self.inner.cdf(np.nextafter(x, -np.inf)) for x in own]
            )
            reported = np.where((moved & (jump > 1e-3)).any(axis=0), own, reported)
        return own, reported

    def cdf(self, values: Array) -> Array:
        (own, reported), (low, high) = self._knots, self.likelihood.support
        inside = self.inner.cdf(_carried(values, reported, own))
        return np.where(values < low, 0, np.where(values >= high, 1, inside))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        own, reported = (ends[:, units] for ends in self._knots)
        draws = _carried(self.inner.draw(count, rng, units), own, reported)
        return np.clip(draws, *self.likelihood.support)

    def for_rows(self, rows: Rows) -> Hierarchical:
        return replace(self, inner=self.inner.for_rows(rows), likelihood=self.likelihood.on(rows))


def reconciled(solution: S, model: Model, level: float, may_cap: bool = False) -> S:
    capped = may_cap and model.spare_units() <= FEW
    posterior = Reconciled(solution.posterior, model.likelihood, level, capped)
    return replace(solution, posterior=posterior)


def settled(
    estimate: Array, lower: Array, upper: Array, widest: Array | None, support: tuple[float, float]
) -> tuple[Array, Array]:
    """Limits that hold the estimate, and that are at most `widest` apart where that is a number."""
    if widest is not None or np.any(estimate < lower) or np.any(estimate > upper):
        lower = np.minimum(lower, estimate - _OVERSHOOT * np.maximum(lower - estimate, 0))
        upper = np.maximum(upper, estimate + _OVERSHOOT * np.maximum(estimate - upper, 0))
        if widest is not None:
            half = np.fmin(widest * (1 - 1e-9), upper - lower) / 2
            reach, over = half / (1 + _OVERSHOOT), 2 * half < upper - lower
            middle = np.clip((lower + upper) / 2, estimate - reach, estimate + reach)
            lower, upper = np.where(over, [middle - half, middle + half], [lower, upper])
        lower, upper = np.maximum(lower, support[0]), np.minimum(upper, support[1])
    return lower, upper


def _carried(values: Array, source: Array, goal: Array) -> Array:
    """The increasing map, for each unit, that takes one pair of limits to another."""
    moved = np.flatnonzero((source != goal).any(axis=0))
    if not len(moved):
        return values
    (low, high), (start, stop), found = source[:, moved], goal[:, moved], np.array(values)
    inside = np.clip(found[..., moved], low, high)
    share = (inside - low) / np.where(high > low, high - low, 1)
    found[..., moved] = (1 - share) * start + share * stop + (found[..., moved] - inside)
    return found
