"""What a family provides.

Code outside a family's folder knows it through this protocol alone. A new family subclasses
`ebayes.core.model.Model` and is listed in `ebayes.families.FAMILIES`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np

from ebayes.core.arrays import ALL, Array, Mask, Positions, Selection, blocks
from ebayes.core.design import Design
from ebayes.core.errors import InputError
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.laws import Law
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.target import Target

if TYPE_CHECKING:
    import xarray as xr

    from ebayes.core.solution import Settings, Solution

Summarize: TypeAlias = Callable[[slice, list[Array]], Positions]
"""Fills in a run of units' estimates, sds, limits and shrinkage.

Gives the positions, within the run, of any that it leaves to the general calculation.
"""


class Family(ABC):
    """The protocol. A "unit" here is one row of `rows`; for vectors, that is one cell."""

    arguments: ClassVar[tuple[str, ...]]
    """The constructor's data arguments; the first holds the observations."""
    extras: ClassVar[tuple[str, ...]] = ()
    """Its other arguments that describe the data."""
    conjugate: ClassVar[str]
    default_method: ClassVar[str]
    spread_name: ClassVar[str]
    """The key of `Fit.prior` that says how far units differ."""

    exact_probabilities: ClassVar[bool] = False
    """Whether `probability_above` has a closed form."""
    forms: ClassVar[tuple[str, ...]] = ("marginal", "noncentered", "centered")
    """Those of its twin. One called `exact` drops an approximation that the others make."""

    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    transforms: ClassVar[Mapping[str, Any]] = {}
    """For the closed-form rules; the first is the default."""

    rows: Rows
    design: Design
    observed: Array
    se: Array
    informative: Mask
    size: Any = None
    """For counts, the trials or exposure."""

    # The family's part.

    @classmethod
    @abstractmethod
    def methods(cls) -> Mapping[str, Callable[..., "Solution"]]:
        """Estimators by name. Each takes the model, `Settings` and its own keyword options."""

    @abstractmethod
    def _check(self, rows: Rows) -> None:
        """Refuse bad data; set `observed`, `se` and `informative`."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """From the scale of the estimates to that of the design."""

    @abstractmethod
    def population(self, priors: Priors) -> Law:
        """The distribution of each unit's true value before its data, one row for each prior."""

    @abstractmethod
    def log_likelihood(self, priors: Priors) -> Array:
        """The log marginal density of each informative unit given the others, for each prior."""

    @abstractmethod
    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Law, Array]:
        """The units' posteriors and shrinkage factors, one row for each prior."""

    @abstractmethod
    def simulate(self, truth: Array, priors: Priors, rng: np.random.Generator) -> Array:
        """The first data argument, drawn afresh for each row of true values."""

    @abstractmethod
    def standardize(self, data: Array, prior: Priors) -> Array:
        """Values of the first data argument, less their marginal mean, over their marginal sd."""

    @abstractmethod
    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The posterior P(w·θ > bound) for each row w of `weights`, and its error."""

    @abstractmethod
    def parameters(self, priors: Priors) -> dict[str, Array]:
        """The priors' parameters, other than the coefficients, as users know them."""

    @abstractmethod
    def spread_of(self, variance: Array) -> Array:
        """The spread at which true values have this mean variance about a known mean."""

    @abstractmethod
    def variance_of(self, spread: Array) -> Array:
        """The inverse of `spread_of`."""

    @abstractmethod
    def hyperprior(self, choice: Any) -> Hyperprior:
        """The user's choice, scaled to the data; refused if the posterior would be improper."""

    @abstractmethod
    def twin(self, hyperprior: Hyperprior, form: str) -> None:
        """Add the equivalent variables to the PyMC model that is open."""

    @abstractmethod
    def from_draws(self, hyperprior: Hyperprior, raw: Mapping[str, Array]) -> Priors:
        """The priors that draws of the twin's free variables stand for."""

    @abstractmethod
    def variables(self, priors: Priors) -> "xr.Dataset":
        """All the priors' parameters for ArviZ, along the dimension `sample`."""

    @abstractmethod
    def monitored(self, priors: Priors) -> dict[str, Array]:
        """The numbers whose chains are checked."""

    @abstractmethod
    def full_bayes(self, belief: Priors, level: float) -> "Solution":
        """The solution for a posterior over priors, from quadrature or from draws."""

    # Defaults, for units that are independent given the prior.

    def log_marginal(self, priors: Priors) -> Array:
        parts = blocks(len(priors), len(self), 1 << 18)
        return np.concatenate([self.log_likelihood(priors.take(j)).sum(axis=1) for j in parts])

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """One joint draw of the true values for each prior."""
        return self.conditional(priors, units)[0].draw(rng)

    def draw_averaged(
        self, belief: Priors, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        """Joint draws, in which each unit has the law of `conditional`, averaged over priors."""
        return self.draw(belief.sample(count, rng), rng, units)

    def draw_population(self, priors: Priors, rng: np.random.Generator) -> Array:
        """One joint draw of the true values for each prior, before the data."""
        return self.population(priors).draw(rng)

    def rescaled(self, prior: Priors, variance: Array) -> Priors:
        """A prior's shape about a known mean, stretched to each of several variances."""
        count = len(variance)
        return Priors(np.ones(count), np.empty((count, 0)), self.spread_of(variance))

    def noise_sd(self, truth: Array) -> Array:
        """The standard error of each raw value, given its true value."""
        return self.se

    def simulate_scale(self, count: int, rng: np.random.Generator) -> Array:
        """Ratios of reported to true sampling variances, where those were estimated."""
        return np.ones(count)

    def batch(self, data: Array, scale: Array, options: Mapping[str, Any]) -> Array | None:
        """A rule's estimates for each row of simulated data, if it can be vectorised."""
        return None

    def form_to_sample(self, form: str) -> str:
        """A family may have a form of its own with the same density, which is quicker."""
        return form

    def compiled_twin(self, hyperprior: Hyperprior, form: str) -> Target | None:
        """A family may have a twin's density ready compiled, to spare PyTensor the work."""
        return None

    def compiled_summary(self, point: Priors, belief: Priors, level: float) -> Summarize | None:
        """A family may have a kernel of its own for the units' results, which is quicker."""
        return None

    def sweep(
        self, method: str, settings: "Settings", groups: list[Positions]
    ) -> list["Solution | None"]:
        """Many groups' solutions at once; None for each that is to be fitted on its own."""
        return [None] * len(groups)

    def halves(self, rng: np.random.Generator) -> tuple[Self, Self]:
        """The data, split at random into two independent halves."""
        raise InputError(
            "Only counts can be split in half. Give successes and trials, counts, or a row for "
            "each item."
        )

    def discrepancies(self, first: Self, estimate: Array | None) -> tuple[float, float]:
        """Pearson's statistic and the deviance of these counts, against estimates from `first`.

        Without estimates, against its raw values. Families that have `halves` provide this.
        """
        raise InputError("Only counts can be scored in this way.")

    def __len__(self) -> int:
        return len(self.rows)

    def hyperprior_notes(self, hyperprior: Hyperprior) -> tuple[str, ...]:
        return ()
