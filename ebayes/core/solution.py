"""What an estimator is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Selection
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows


@dataclass(frozen=True)
class Settings:
    """The choices that every estimator takes."""

    level: float = 0.95
    adjusted: bool = True
    hyperprior: Any = "default"


class Posterior(ABC):
    """What a fit believes about the true values, on the scale of its estimates."""

    @abstractmethod
    def summary(self, level: float) -> dict[str, Array]:
        """`estimate`, `sd`, `lower`, `upper` and `shrinkage`, then any columns of the method."""

    @abstractmethod
    def plug_in(self) -> list[tuple[Positions, Model, Priors]]:
        """Each set of units that shares a prior: their positions, their model, and that prior."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """Joint draws of the true values, one draw a row."""

    @abstractmethod
    def cdf(self, values: Array) -> Array:
        """Each unit's probability of being at or below its entry of `values`."""

    @abstractmethod
    def for_rows(self, rows: Rows) -> "Posterior":
        """The same fitted prior, applied to other units."""

    def limits(self, summary: Mapping[str, Array], level: float) -> tuple[Array, Array]:
        """The limits to report, if not the quantiles in its `summary`."""
        return summary["lower"], summary["upper"]

    def priors(self) -> Priors:
        """The priors that the errors are averaged over."""
        return self.plug_in()[0][2]

    def believing(self, priors: Priors) -> "Posterior":
        """The same estimates, with their errors averaged over other priors like `priors()`."""
        return replace(self, belief=priors)  # type: ignore[type-var]

    def center(self) -> Array:
        """The value that each unit is pulled towards."""
        ((_, model, prior),) = self.plug_in()
        return np.array(model.population(prior).mean[0])


@dataclass(frozen=True)
class Solution:
    """An estimator's answer, before labels are attached."""

    posterior: Posterior
    prior: Mapping[Any, Any]
    log_marginal: float
    boundary: bool = False
    converged: bool = True
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
