"""What is known of the true values after the data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Positions, Selection

_OVERSHOOT = 0.1  # a limit that must pass the estimate goes this share further
FOR_ROWS = "for the rows: "
"""Starts the name of a summary's column that users do not see, and that a fit's rows keep."""


class Settled(dict[str, Array]):
    """A summary whose limits are known to hold its estimates, and need not be read again."""


class Sums(NamedTuple):
    """Of some weighted sums: each one's variance, and its covariance with the total of them all."""

    variance: Array
    with_total: Array

    @classmethod
    def of(cls, weights: Any, own: Array, moves: Array) -> "Sums":
        """For units with variances of their `own`, and `moves` with each error that they share."""
        shared, total = weights @ moves, weights.sum(axis=0)
        variance = weights.power(2) @ own + np.einsum("gm,gm->g", shared, shared)
        return cls(variance, weights @ (own * total) + shared @ shared.sum(axis=0))


class Posterior(ABC):
    """On the scale of the estimates. Intervals, thresholds and ranks all come from one of these."""

    @abstractmethod
    def summary(self, level: float) -> dict[str, Array]:
        """`estimate`, `sd`, `lower`, `upper` and `shrinkage`, then any columns of the method."""

    @abstractmethod
    def cdf(self, values: Array) -> Array:
        """Each unit's probability of being at or below its entry of `values`."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """Joint draws of the true values, one draw a row."""


@dataclass(frozen=True)
class Level:
    """One grouping's effects as the units of a model, whose raw values are the unpooled effects."""

    model: Model
    posterior: "Hierarchical"
    sizes: Positions
    first: Positions
    """Each group's number of rows, and the first of them. A model from PyMC tells neither."""


PlugIn: TypeAlias = list[tuple[Positions, Marginal[Any], Priors]]


class Hierarchical(Posterior):
    """A posterior that rests on a fitted prior, which can serve new units and be simulated from."""

    together: Any = None
    """For one of many groups that were fitted at once, what holds them all."""
    number: int
    """Its place among those."""

    @abstractmethod
    def plug_in(self) -> PlugIn:
        """Each set of units that shares a prior: their positions, their marginal and that prior."""

    @abstractmethod
    def for_rows(self, rows: Rows) -> "Hierarchical":
        """The same fitted prior, applied to other units."""

    def hyperposterior(self) -> Priors:
        """The priors that the errors are averaged over."""
        return self.plug_in()[0][2]

    def drawn_priors(self, count: int, rng: np.random.Generator) -> Priors:
        """Draws of those, with every number definite."""
        return self.hyperposterior().drawn(count, rng)

    def averaged_over(self, priors: Priors) -> "Hierarchical":
        """The same estimates, with their errors averaged over other such priors."""
        return replace(self, priors=priors)  # type: ignore[type-var]

    def center(self) -> Array:
        """The value that each unit is pulled towards."""
        ((_, marginal, prior),) = self.plug_in()
        return np.array(marginal.population(prior).mean[0])

    def about_spike(self, values: Array) -> Array | None:
        """The chances of lying above and below a point mass that may well be at these values.

        They are NaN for a unit whose value is clear of any, and None if that is so of all.
        """
        return None

    def levels(self) -> dict[str, Level]:
        """Those of its grouping terms, if it has any."""
        return {}

    def joint(self, alone: Marginal[Any]) -> Marginal[Any]:
        """The marginal on which risks rest. `alone` takes the units' prior mean as known."""
        return alone

    def for_checks(self) -> PlugIn:
        """As `plug_in`, with the data that checks of the model are to look at."""
        return self.plug_in()

    def of_scores(self, weights: Any) -> Sums | None:
        """For sparse rows of weights on the units' standardised errors. None if only draws know."""
        return None

    def averaged(self, rows: Rows, level: float) -> dict[str, Array]:
        """For new rows without effects: the columns that change if those are averaged over."""
        return {}

    def state(self) -> dict[str, Any] | None:
        """What a saved fit keeps of it, if `io.states` cannot import its class to list it."""
        return None

    def limits(self, summary: Mapping[str, Array], level: float) -> tuple[Array, Array]:
        """The limits to report, if not the quantiles in its `summary`."""
        return summary["lower"], summary["upper"]


def settled(
    estimate: Array, lower: Array, upper: Array, widest: Array | None, support: tuple[float, float]
) -> tuple[Array, Array]:
    """Limits that hold the estimate, and that are at most `widest` apart where that is a number."""
    if widest is not None or ((estimate < lower) | (estimate > upper)).any():
        lower = np.minimum(lower, estimate - _OVERSHOOT * np.maximum(lower - estimate, 0))
        upper = np.maximum(upper, estimate + _OVERSHOOT * np.maximum(estimate - upper, 0))
        if widest is not None:
            half = np.fmin(widest * (1 - 1e-9), upper - lower) / 2
            reach, over = half / (1 + _OVERSHOOT), 2 * half < upper - lower
            middle = np.clip((lower + upper) / 2, estimate - reach, estimate + reach)
            lower, upper = np.where(over, [middle - half, middle + half], [lower, upper])
        lower, upper = np.maximum(lower, support[0]), np.minimum(upper, support[1])
    return lower, upper
