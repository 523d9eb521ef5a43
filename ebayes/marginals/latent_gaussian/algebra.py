"""The way to solve with H = Q + T′WT that suits a design. It is chosen once, and kept."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ebayes.data import limits
from ebayes.data.errors import listing
from ebayes.marginals.latent_gaussian.precision import Markov, Precision
from ebayes.numerics import cholesky
from ebayes.numerics.arrays import Array
from ebayes.numerics.constrained import MOST_ENTRIES, ConstrainedFactor, Elimination
from ebayes.numerics.crossed import FEWEST_PROBES, CrossedFactor, Layout
from ebayes.numerics.pattern import Pattern
from ebayes.numerics.tall import Index

Factor: TypeAlias = cholesky.Factor | ConstrainedFactor | CrossedFactor

FILLED = 2000
"""With more effects than this in the dense part of the factor, iterations are tried instead."""
_BORDER = 64  # the smallest groupings are solved for exactly, up to so many effects in all
_SD_ERROR = 0.0025  # what the probes should leave in an effect's sd, as a root mean square
_MOST_PROBES, _PROBE_CELLS = 256, 8_000_000


@dataclass(frozen=True)
class Algebra:
    index: Index
    count: int
    """So many columns are effects."""
    pattern: Pattern
    plan: Elimination | None = None
    """For fields."""
    layout: Layout | None = None
    """For iterations."""

    def factor(
        self, t: Array, weight: Array, precision: Precision, of_coef: Array | None
    ) -> Factor:
        if self.plan is not None:
            return ConstrainedFactor(self.plan, t, weight, precision.entries, of_coef)
        if self.layout is not None:
            return CrossedFactor(self.layout, self.index, t, weight, self.count, of_coef)
        return cholesky.Factor(self.pattern, self.index, t, weight, self.count, last=of_coef)


def choose_algebra(system: Any) -> Algebra:
    index, size, count = system.work.index, system.size, system.count
    markov: Markov = system.markov
    if markov.fields:
        plan = Elimination(index, markov.pairs, markov.constraints, size, size - count)
        exact = Algebra(index, count, plan.pattern, plan)
    else:
        first = system.effects[0].stop if system.levels else 0
        exact = Algebra(index, count, Pattern(index, size, first, size - count, MOST_ENTRIES))
    filled = exact.pattern.size - exact.pattern.head - (size - count)
    if filled > FILLED and system.levels and not markov.fields:
        layout, needed = _layout(system)
        if needed <= layout.probes or filled > limits.CROSSED_EFFECTS:
            return Algebra(index, count, layout.pattern, layout=layout)
    cure = "Drop a grouping term or its slopes, merge small groups, or split the data with `by=`."
    what = f"effects that are crossed ({listing(level.key for level in system.levels)})"
    limits.check("`mean=`", filled, limits.CROSSED_EFFECTS, what, cure)
    return exact


def _layout(system: Any) -> tuple[Layout, float]:
    """With the number of probes that it needs, which may be more than it can have."""
    first, index = system.effects[0].stop, system.work.index
    head = min(k.stop for k in (*system.effects, system.shared) if system.count - k.stop <= _BORDER)
    terms = [
        np.arange(effects.start + column, effects.stop, len(level.names))
        for level, effects in zip(system.levels, system.effects, strict=True)
        for column in range(len(level.names))
        if first < effects.stop <= head
    ] or [np.arange(first, head)]
    edges = len(system.levels[0].names), first, head
    layout = Layout(index, system.size, edges, terms, system.size - system.count)
    # The trial takes each variance to equal the noise, so it depends on the design alone.
    weight = np.full(len(index), 1 / system.scale)
    trial = CrossedFactor(layout, index, system.work.values, weight, system.count)
    needed = FEWEST_PROBES * (trial.probed.sd_error / _SD_ERROR) ** 2
    most = np.clip(_PROBE_CELLS // system.size, FEWEST_PROBES, _MOST_PROBES)
    layout.probes = int(min(2 ** np.ceil(np.log2(max(needed, FEWEST_PROBES))), most))
    return layout, needed
