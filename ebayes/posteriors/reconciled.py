"""One distribution behind a fit's intervals, thresholds and ranks.

The limits are usually the posterior's own quantiles. Where they have to be others, the posterior
is stretched or squeezed until they are its quantiles again, so that no decision can contradict an
interval.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.core.marginal import Marginal
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, Level, PlugIn, Settled, Sums, settled
from ebayes.core.priors import Priors
from ebayes.core.result import Fit, Internal, check_fit
from ebayes.data.errors import check_choice
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Selection

S = TypeVar("S", bound=Solution)

FEW = 4
"""With so few units beyond the coefficients, averaging over the prior's error could make
intervals wider than the raw ones."""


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

    def drawn_priors(self, count: int, rng: np.random.Generator) -> Priors:
        return self.inner.drawn_priors(count, rng)

    def levels(self) -> dict[str, Level]:
        return self.inner.levels()

    def about_spike(self, values: Array) -> Array | None:
        return self.inner.about_spike(values)

    def joint(self, alone: Marginal[Any]) -> Marginal[Any]:
        return self.inner.joint(alone)

    def for_checks(self) -> PlugIn:
        return self.inner.for_checks()

    def of_scores(self, weights: Any) -> Sums | None:
        return self.inner.of_scores(weights)

    def averaged(self, rows: Rows, level: float) -> dict[str, Array]:
        return self.inner.averaged(rows, level)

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
    capped: Any = False
    """Whether no interval may be wider than the raw one; or that for each unit."""

    def summary(self, level: float) -> dict[str, Array]:
        return self._summaries(level)[1]

    @cached_property
    def _own(self) -> dict[str, Array]:
        return self.inner.summary(self.level)

    def _summaries(self, level: float) -> tuple[dict[str, Array], dict[str, Array]]:
        inner = self._own if level == self.level else self.inner.summary(level)
        widest = None
        if np.any(self.capped):
            widest = np.where(self.capped, self.likelihood.raw_width(level), np.inf)
        elif isinstance(inner, Settled):
            return inner, dict(inner)
        wanted = self.inner.limits(inner, level)
        lower, upper = settled(inner["estimate"], *wanted, widest, self.likelihood.support)
        return inner, inner | {"lower": lower, "upper": upper}

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The inner posterior's limits and the reported ones, each 2 × units."""
        inner, reported = (np.array([s["lower"], s["upper"]]) for s in self._summaries(self.level))
        if (moved := inner != reported).any():
            # A limit on a point mass is no exact quantile, and stretching would only misplace it.
            jump = np.array(
                [self.inner.cdf(x) - self.inner.cdf(np.nextafter(x, -np.inf)) for x in inner]
            )
            reported = np.where((moved & (jump > 1e-3)).any(axis=0), inner, reported)
        return inner, reported

    def cdf(self, values: Array) -> Array:
        (inner, reported), (low, high) = self._knots, self.likelihood.support
        inside = self.inner.cdf(_carried(values, reported, inner))
        return np.where(values < low, 0, np.where(values >= high, 1, inside))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        inner, reported = (ends[:, units] for ends in self._knots)
        draws = _carried(self.inner.draw(count, rng, units), inner, reported)
        return np.clip(draws, *self.likelihood.support)

    def for_rows(self, rows: Rows) -> Hierarchical:
        return replace(self, inner=self.inner.for_rows(rows), likelihood=self.likelihood.on(rows))


def at_level(fit: Fit, of: str | None) -> Fit:
    """The checked fit; or one whose units are the groups of the grouping term `of`."""
    check_fit(fit)
    if of is None:
        return fit
    levels = fit.internal.levels
    level = levels[check_choice("grouping term", of, levels, "`of=`")]
    posterior = Reconciled(level.posterior, level.model.likelihood, fit.level)
    internal = Internal(posterior, posterior.summary(fit.level), fit.internal.options)
    return replace(fit, model=level.model, idata=None, internal=internal)


def reconciled(solution: S, model: Model, level: float, may_cap: bool = False) -> S:
    capped = may_cap and model.spare_units() <= FEW
    posterior = Reconciled(solution.posterior, model.likelihood, level, capped)
    return replace(solution, posterior=posterior)


def _carried(values: Array, source: Array, goal: Array) -> Array:
    """The increasing map, for each unit, that takes one pair of limits to another."""
    moved = np.flatnonzero((source != goal).any(axis=0))
    if not len(moved):
        return values
    (low, high), (start, stop), carried = source[:, moved], goal[:, moved], np.array(values)
    inside = np.clip(carried[..., moved], low, high)
    share = (inside - low) / np.where(high > low, high - low, 1)
    carried[..., moved] = (1 - share) * start + share * stop + (carried[..., moved] - inside)
    return carried
