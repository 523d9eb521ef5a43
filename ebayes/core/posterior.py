"""What is known of the true values after the data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ebayes.core.marginal import Marginal
from ebayes.core.priors import Priors
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Positions, Selection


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


PlugIn: TypeAlias = list[tuple[Positions, Marginal[Any], Priors]]


class Hierarchical(Posterior):
    """A posterior that rests on a fitted prior, which can serve new units and be simulated from."""

    @abstractmethod
    def plug_in(self) -> PlugIn:
        """Each set of units that shares a prior: their positions, their marginal and that prior."""

    @abstractmethod
    def for_rows(self, rows: Rows) -> "Hierarchical":
        """The same fitted prior, applied to other units."""

    def hyperposterior(self) -> Priors:
        """The priors that the errors are averaged over."""
        return self.plug_in()[0][2]

    def averaged_over(self, priors: Priors) -> "Hierarchical":
        """The same estimates, with their errors averaged over other such priors."""
        return replace(self, priors=priors)  # type: ignore[type-var]

    def center(self) -> Array:
        """The value that each unit is pulled towards."""
        ((_, marginal, prior),) = self.plug_in()
        return np.array(marginal.population(prior).mean[0])

    def limits(self, summary: Mapping[str, Array], level: float) -> tuple[Array, Array]:
        """The limits to report, if not the quantiles in its `summary`."""
        return summary["lower"], summary["upper"]
