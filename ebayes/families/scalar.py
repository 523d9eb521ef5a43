"""What families with one value a unit share: a choice of priors, and full Bayes."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np

from ebayes.core.arrays import Array, Selection
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.solution import Solution
from ebayes.families.integration import weighted_quantiles
from ebayes.families.posterior import MixturePosterior, averaged_over

if TYPE_CHECKING:
    import xarray as xr

Each: TypeAlias = Callable[[Callable[[Any], Any]], list[Any]]


class ScalarModel(Model):
    @classmethod
    def _under(cls, prior: str | None) -> type["ScalarModel"]:
        """The family's class for its conjugate prior, or its subclass for the others."""
        if prior not in (cls.conjugate, *cls.other_priors):
            return cls
        own = next(kind for kind in cls.__mro__ if "conjugate" in vars(kind))
        if prior == cls.conjugate:
            return own
        from ebayes.families.mixed.model import Mixed

        return next(kind for kind in Mixed.__subclasses__() if issubclass(kind, own))

    def with_prior(self, name: str) -> "ScalarModel":
        other = object.__new__(self._under(name))
        vars(other).update(vars(self._copy()), prior_name=name)
        return other

    # What mixtures of the conjugate prior need.

    @abstractmethod
    def log_likelihood_of(self, priors: Priors, units: Selection) -> Array:
        """As `log_likelihood`, for any units."""

    @abstractmethod
    def on_link_scale(self) -> tuple[Array, Array]:
        """Each unit's raw value and its error, roughly, on the scale of the design."""

    def link_spread(self, variance: float, predictor: Array | None = None) -> Any:
        """About the spread that gives this variance on the scale of the design, at a mean there."""
        return variance

    # What data that are not in memory need.

    summed_methods: ClassVar[tuple[str, ...]] = ()
    """Those that can be fitted through sums over parts of the data."""

    @abstractmethod
    def standing_for(self, each: Each) -> Self:
        """This sample, with the likelihood of the parts that `each` applies a function to."""

    # Full Bayes.

    def from_draws(self, hyperprior: Hyperprior, raw: Mapping[str, Array]) -> Priors:
        count = len(raw["sd_raw"])
        return Priors(
            np.full(count, 1 / count),
            hyperprior.coefficients(raw, count),
            hyperprior.floor + (hyperprior.sd_scale * raw["sd_raw"]) ** 2,
            scale=np.exp(raw["log_scale"]) if "log_scale" in raw else None,
        )

    def variables(self, priors: Priors) -> "xr.Dataset":
        import xarray as xr

        found = xr.Dataset({name: ("sample", v) for name, v in self.parameters(priors).items()})
        if self.design.size:
            coef, terms = priors.coef @ self.design.to_coef.T, list(self.design.names)
            found["coef"] = xr.DataArray(coef, {"term": terms}, ("sample", "term"))
        return found

    def monitored(self, priors: Priors) -> dict[str, Array]:
        coef = self.design.to_coef @ priors.coef.T
        named = {f"coef[{term}]": coef[i] for i, term in enumerate(self.design.names)}
        return named | self.parameters(priors) | {self.spread_name: priors.spread}

    def full_bayes(self, belief: Priors, level: float) -> Solution:
        weight, average, to_coef = belief.weight, belief.average(), self.design.to_coef
        variance = weight @ ((belief.coef - average.coef) @ to_coef.T) ** 2
        if belief.coef_cov is not None:
            variance += np.diag(to_coef @ np.tensordot(weight, belief.coef_cov, 1) @ to_coef.T)
        prior: dict[str, object] = {
            "coef": self.coefficients(average.coef[0]),
            "coef_se": dict(zip(self.design.names, np.sqrt(variance).tolist(), strict=True)),
        }
        # Parameters at the mean spread: the mean of a concentration, 1/spread, need not exist.
        point = {name: float(values[0]) for name, values in self.parameters(average).items()}
        prior |= point
        name, relative = self.spread_name, belief.spread / average.spread - 1
        values = self.parameters(belief)[name]
        lower, upper = weighted_quantiles(values, weight, [(1 - level) / 2, (1 + level) / 2])
        prior[f"{name}_se"] = point[name] * float(np.sqrt(weight @ relative**2))
        prior[f"{name}_lower"], prior[f"{name}_upper"] = float(lower), float(upper)
        posterior = MixturePosterior(self, averaged_over(self, belief))
        return Solution(posterior, prior, float(self.log_marginal(average)[0]))
