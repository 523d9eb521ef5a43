"""Units' posteriors from any family's conditional laws, and the solutions built on them."""

from dataclasses import dataclass, field, replace

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Selection, blocks
from ebayes.core.laws import NormalLaw
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior
from ebayes.families import mixture

COLUMNS = ("estimate", "sd", "lower", "upper", "shrinkage")
_SOLVED = 100_000  # about this many pairs of a unit and a prior enter the quantiles


@dataclass(frozen=True)
class MixturePosterior(Posterior):
    """Estimates come from `point`; their errors are averaged over `belief`.

    Plug-in intervals believe `point` itself. Full Bayes has no point, and averages both.
    """

    model: Model
    belief: Priors
    point: Priors | None = None
    fitted_units: int = field(default=0, kw_only=True)
    """For new units, the size of the fit, so that their quantiles are solved for as its were."""

    def summary(self, level: float) -> dict[str, Array]:
        size, tails = len(self.model), ((1 - level) / 2, (1 + level) / 2)
        columns = {name: np.empty(size) for name in COLUMNS}
        for units in blocks(size, min(len(self.belief), 512)):
            for name, values in zip(COLUMNS, self._summarize(units, tails), strict=True):
                columns[name][units] = values
        return columns

    def _summarize(self, units: slice, tails: tuple[float, float]) -> tuple[Array, ...]:
        weight = self.belief.weight
        law, factors = self.model.conditional(self.belief, units)
        overall = mixture.matched(law, weight)
        if self.point is None:
            estimate, shrinkage = overall.mean, weight @ factors
        else:
            estimate, shrinkage = self._estimate(units)
        sd = np.sqrt(overall.var + (overall.mean - estimate) ** 2)
        if self.point is not None and isinstance(law, NormalLaw):
            reach = sd * NormalLaw.standard_quantile(tails[1])
            return estimate, sd, estimate - reach, estimate + reach, shrinkage
        most = max(64, _SOLVED // max(len(self.model), self.fitted_units))
        lower, upper = mixture.quantiles(law, weight, tails, most)
        if self.point is not None:
            lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        return estimate, sd, lower, upper, shrinkage

    def _estimate(self, units: slice) -> tuple[Array, Array]:
        assert self.point is not None
        law, factors = self.model.conditional(self.point, units)
        return law.mean[0], factors[0]

    def plug_in(self) -> list[tuple[Positions, Model, Priors]]:
        prior = self.belief.average() if self.point is None else self.point
        return [(np.arange(len(self.model)), self.model, prior)]

    def priors(self) -> Priors:
        return self.belief

    def cdf(self, values: Array) -> Array:
        found = np.empty(len(values))
        for units in blocks(len(values), min(len(self.belief), 512)):
            law = self.model.conditional(self.belief, units)[0]
            found[units] = self.belief.weight @ law.cdf(values[units])
        return found

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.model.draw(self.belief.sample(count, rng), rng, units)

    def for_rows(self, rows: Rows) -> Posterior:
        model = self.model.with_rows(rows, self.model.design.for_rows(rows))
        return replace(self, model=model, fitted_units=len(self.model))


def averaged_over(model: Model, belief: Priors) -> Priors:
    """With many units, each one's posterior barely depends on which draws are used."""
    return belief.thinned(max(500, 20_000_000 // len(model)))


def boundary_note(what: str) -> str:
    return (
        f"{what}: the units differ no more than chance explains, so each is pulled all the way "
        "to the prior mean. That rarely means that they are truly alike. The method adm never "
        "pools completely, and full Bayes (sample, or the method quadrature) weighs every "
        "plausible spread."
    )


def few_units_notes(model: Model) -> tuple[str, ...]:
    if model.informative.sum() - model.design.size > 2:
        return ()
    return (
        "With so few units the spread of the prior is barely known, and shrinking may not help. "
        "Add units, or use full Bayes with a hyperprior that says what you know.",
    )
