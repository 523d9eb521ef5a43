"""Units' posteriors from any family's conditional laws, and the solutions built on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Seed, Selection, blocks, threaded
from ebayes.core.laws import NormalLaw
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.protocol import Summarize
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior, Solution
from ebayes.families import mixture, normal_mixture
from ebayes.families.robust_intervals import half_width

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
    moments: Priors | None = field(default=None, kw_only=True)
    """If given, the intervals trust only this prior's mean and variance."""

    def summary(self, level: float) -> dict[str, Array]:
        size, tails = len(self.model), ((1 - level) / 2, (1 + level) / 2)
        columns = [np.empty(size) for _ in COLUMNS]

        def fill(units: Selection) -> None:
            for column, values in zip(columns, self._summarize(units, tails), strict=True):
                column[units] = values

        kernel, width = self._compiled_summary(level), min(len(self.belief), 512)
        parts: list[Selection] = list(blocks(size, width, 1 << 16))
        if kernel is not None:
            left = _left_by(kernel, columns)
            parts = [left[part] for part in blocks(len(left), width, 1 << 16)]
        threaded(fill, parts[:1])  # on its own, since it also works out whatever is cached
        threaded(fill, parts[1:])
        return dict(zip(COLUMNS, columns, strict=True))

    def _compiled_summary(self, level: float) -> Summarize | None:
        # A subclass has estimates of its own, which a kernel would not give.
        if type(self) is not MixturePosterior or self.point is None or self.moments is not None:
            return None
        return self.model.compiled_summary(self.point, self.belief, level)

    def _summarize(self, units: Selection, tails: tuple[float, float]) -> tuple[Array, ...]:
        weight = self.belief.weight
        law, factors = self.model.conditional(self.belief, units)
        overall = mixture.matched(law, weight)
        if self.point is None:
            estimate, shrinkage = overall.mean, weight @ factors
        else:
            estimate, shrinkage = self._estimate(units)
        sd = np.sqrt(overall.var + (overall.mean - estimate) ** 2)
        if self.point is not None and isinstance(law, NormalLaw):
            lower, upper = normal_mixture.quantiles(law, weight, overall, tails)
        else:
            most = max(64, _SOLVED // max(len(self.model), self.fitted_units))
            lower, upper = mixture.quantiles(law, weight, overall, tails, most)
        return estimate, sd, lower, upper, shrinkage

    def limits(self, summary: Mapping[str, Array], level: float) -> tuple[Array, Array]:
        if self.moments is None or self.moments.coef_cov is None:
            return super().limits(summary, level)
        model, estimate, shrinkage = self.model, summary["estimate"], summary["shrinkage"]
        variance = self.moments.spread + model.design.leverage(self.moments.coef_cov)[0]
        noise = np.where(model.informative, model.se, 0) * (1 - shrinkage)
        reach = half_width(np.abs(noise), shrinkage * np.sqrt(variance), level)
        return estimate - reach, estimate + reach

    def _estimate(self, units: Selection) -> tuple[Array, Array]:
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
        return self.model.draw_averaged(self.belief, count, rng, units)

    def for_rows(self, rows: Rows) -> Posterior:
        model = self.model.with_rows(rows, self.model.design.for_rows(rows))
        return replace(self, model=model, fitted_units=len(self.model))


def _left_by(kernel: Summarize, columns: list[Array]) -> Positions:
    """Runs a kernel over all units, and gives those that it could not summarise."""

    def run(at: slice) -> Positions:
        return int(at.start) + kernel(at, [column[at] for column in columns])

    return np.concatenate(threaded(run, blocks(len(columns[0]))))


def with_robust_intervals(
    solve: Callable[[Model, Seed], Solution], model: Model, seed: Seed
) -> Solution:
    solution = solve(model, seed)
    posterior: Any = solution.posterior
    moments = posterior.model.second_moment(posterior.point)
    return replace(solution, posterior=replace(posterior, moments=moments))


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


def few_units_notes(model: Model, units: int | None = None) -> tuple[str, ...]:
    if (model.informative.sum() if units is None else units) - model.design.size > 2:
        return ()
    return (
        "With so few units the spread of the prior is barely known, and shrinking may not help. "
        "Add units, or use full Bayes with a hyperprior that says what you know.",
    )
