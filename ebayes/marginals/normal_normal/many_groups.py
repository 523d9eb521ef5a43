"""`reml` and `ml` in very many groups at once, each with a known or a constant mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ebayes.core.distributions import Gaussian
from ebayes.core.method import Settings, Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, settled
from ebayes.data.rows import Rows
from ebayes.marginals.normal_normal.marginal import NormalNormal
from ebayes.marginals.normal_normal.methods import ZERO_VARIANCE, ml, reml
from ebayes.marginals.scalar import few_units_notes
from ebayes.numerics.arrays import Array, Positions, blocks, threaded
from ebayes.posteriors.averaged import COLUMNS
from ebayes.posteriors.reconciled import FEW, Wrapped, reconciled

_MANY = 500  # with fewer groups, loading the compiled kernel takes longer than it saves
_LARGEST = 5000  # a larger group is quicker on its own
_TOGETHER = 256  # a thread takes so many groups at a time


@dataclass(frozen=True, eq=False)
class Deferred(Wrapped):
    """One group's summary. Anything else is asked of the group's own fit, made when needed."""

    inner: Hierarchical = field(init=False, repr=False)
    columns: Array
    fit: Callable[[], Hierarchical]

    def __getattr__(self, name: str) -> Any:
        if name != "inner":
            raise AttributeError(name)
        return vars(self).setdefault(name, self.fit())

    def summary(self, level: float) -> dict[str, Array]:
        return dict(zip(COLUMNS, self.columns, strict=True))

    def for_rows(self, rows: Rows) -> Hierarchical:
        return self.inner.for_rows(rows)


def _in_full(whole: Model, at: Positions, restricted: bool, settings: Settings) -> Hierarchical:
    model = whole.take(at)
    solution = (reml if restricted else ml)(NormalNormal(model), settings)
    return reconciled(solution, model, settings.level, settings.adjusted).posterior


def _heterogeneity(
    x: Array, variance: Array, starts: Positions, units: Array, spread: Array, size: int
) -> list[dict[str, float]]:
    """As `methods.heterogeneity`, for each group."""

    def total(values: Array) -> Array:
        return np.add.reduceat(values, starts[:-1])

    with np.errstate(all="ignore"):
        sums = total(weight := 1 / variance)
        residual = x - np.repeat(size * total(weight * x) / sums, np.diff(starts))
        ratio = spread * (sums - size * total(weight**2) / sums) / (units - size)
        pairs = zip(
            total(weight * residual**2).tolist(), (ratio / (1 + ratio)).tolist(), strict=True
        )
    return [{"q": q, "i2": i2} if np.isfinite(q + i2) else {} for q, i2 in pairs]


def solutions(
    restricted: bool, model: Model, settings: Settings, groups: list[Positions]
) -> list[Solution | None]:
    errors, simple = NormalNormal(model).errors, model.design.constant or not model.design.size
    if len(groups) < _MANY or not simple or errors.df is not None:
        return [None] * len(groups)
    from ebayes.marginals.normal_normal.group_search import fit_groups

    order, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    offset = np.broadcast_to(model.design.offset, len(model))[order]
    x, variance = errors.x[order] - offset, errors.variance[order]
    drop = Gaussian.standard_quantile((1 + settings.level) / 2) ** 2 / 2
    options = _LARGEST, model.design.size, int(restricted), settings.adjusted, drop

    def solve(part: slice) -> tuple[Array, Array]:
        edges = starts[part.start : part.stop + 1]
        units = slice(edges[0], edges[-1])
        return fit_groups(x[units], variance[units], edges - edges[0], *options)

    solved = threaded(solve, blocks(len(groups), budget=_TOGETHER))
    priors, columns = np.vstack([p for p, _ in solved]), np.hstack([c for _, c in solved])
    columns[[0, 2, 3]] += offset
    few = np.repeat((priors[:, 0] - model.design.size <= FEW) & settings.adjusted, np.diff(starts))
    widest = (
        np.where(few, model.likelihood.raw_width(settings.level)[order], np.inf)
        if few.any()
        else None
    )
    columns[2], columns[3] = settled(columns[0], columns[2], columns[3], widest, model.support)
    names, by_group = model.design.names, []
    figures = _heterogeneity(x, variance, starts, priors[:, 0], priors[:, 3], model.design.size)
    for at, start, prior, diagnostics in zip(
        groups, starts.tolist(), priors.tolist(), figures, strict=False
    ):
        units, mean, mean_se, spread, se, lower, upper, log_marginal = prior
        solution = Solution(
            Deferred(
                columns[:, start : start + len(at)],
                partial(_in_full, model, at, restricted, settings),
            ),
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
            diagnostics=diagnostics,
        )
        by_group.append(solution if units else None)
    return by_group
