"""`reml` and `ml` in very many groups at once, each with a known or a constant mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Selection, blocks, threaded
from ebayes.core.laws import NormalLaw
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior, Settings, Solution
from ebayes.families.normal import compiled
from ebayes.families.normal.estimators import ZERO_VARIANCE
from ebayes.families.normal.model import Normal
from ebayes.families.posterior import COLUMNS, few_units_notes
from ebayes.families.reconciled import FEW, reconciled, settled

_LARGEST = 5000  # a larger group is quicker on its own
_TOGETHER = 256  # a thread takes so many groups at a time


@dataclass(frozen=True, eq=False)
class Swept(Posterior):
    """One group's summary. Anything else is asked of the group's own fit, made when needed."""

    whole: Normal
    at: Positions
    method: str
    settings: Settings
    columns: Array

    @cached_property
    def in_full(self) -> Posterior:
        model, level = self.whole.take(self.at), self.settings.level
        solution = model.methods()[self.method](model, self.settings)
        return reconciled(solution, model, level, self.settings.adjusted).posterior

    def summary(self, level: float) -> dict[str, Array]:
        return dict(zip(COLUMNS, self.columns, strict=True))

    def plug_in(self) -> list[tuple[Positions, Model, Priors]]:
        return self.in_full.plug_in()

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.in_full.draw(count, rng, units)

    def cdf(self, values: Array) -> Array:
        return self.in_full.cdf(values)

    def for_rows(self, rows: Rows) -> Posterior:
        return self.in_full.for_rows(rows)


def solutions(
    model: Normal, method: str, settings: Settings, groups: list[Positions]
) -> list[Solution | None]:
    order, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    offset = np.broadcast_to(model.design.offset, len(model))[order]
    x, variance = model.errors.x[order] - offset, model.errors.variance[order]
    drop = NormalLaw.standard_quantile((1 + settings.level) / 2) ** 2 / 2
    options = _LARGEST, model.design.size, int(method == "reml"), settings.adjusted, drop

    def solve(part: slice) -> tuple[Array, Array]:
        edges = starts[part.start : part.stop + 1]
        units = slice(edges[0], edges[-1])
        return compiled.sweep(x[units], variance[units], edges - edges[0], *options)

    solved = threaded(solve, blocks(len(groups), budget=_TOGETHER))
    priors, columns = np.vstack([p for p, _ in solved]), np.hstack([c for _, c in solved])
    columns[[0, 2, 3]] += offset
    few = np.repeat((priors[:, 0] - model.design.size <= FEW) & settings.adjusted, np.diff(starts))
    widest = np.where(few, model.raw_width(settings.level)[order], np.inf) if few.any() else None
    columns[2], columns[3] = settled(columns[0], columns[2], columns[3], widest, model.support)
    names, found = model.design.names, []
    for at, start, prior in zip(groups, starts.tolist(), priors.tolist(), strict=False):
        units, mean, mean_se, spread, se, lower, upper, log_marginal = prior
        solution = Solution(
            Swept(model, at, method, settings, columns[:, start : start + len(at)]),
            {
                "coef": dict.fromkeys(names, mean),
                "coef_se": dict.fromkeys(names, mean_se),
                "variance": spread,
                "variance_se": se,
                "variance_lower": lower,
                "variance_upper": upper,
            },
            log_marginal,
            boundary=spread == 0,
            warnings=few_units_notes(model, units) + (ZERO_VARIANCE,) * (spread == 0),
        )
        found.append(solution if units else None)
    return found
