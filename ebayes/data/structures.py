"""What ties the effects of a term together: a map, or the order of time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.clock import Clock, read_clock
from ebayes.data.neighbours import areas_of
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask, Positions

if TYPE_CHECKING:
    from ebayes.numerics.fields import Field

_MANY = 100_000  # effects, past which a sparse panel's walk lists only those that have rows


@dataclass(frozen=True, eq=False)
class Areas:
    map: Mapping[str, Any]
    kind = "spatial"

    @property
    def labels(self) -> "pd.Index[Any]":
        labels: pd.Index[Any] = self.map["labels"]
        return labels

    @property
    def shown(self) -> Mask:
        """The effects that users see."""
        return np.ones(len(self.labels), bool)

    @cached_property
    def field(self) -> "Field":
        from ebayes.numerics import fields  # which loads Numba

        return fields.on_graph(len(self.labels), self.map["pairs"])

    def placed(self, rows: Rows, series: Positions) -> tuple[Self, Positions]:
        """Each row's effect."""
        return self, areas_of(rows, self.map)


@dataclass(frozen=True, eq=False)
class Periods:
    """Each effect has a `series` and a time in `steps`."""

    kind: str
    clock: Clock
    series: Positions
    steps: Array
    grid: Array
    """The fitted times, over which a walk sums to zero."""
    thinned: bool = False
    """Whether a walk leaves out the periods without rows. One effect for each series, whose time
    is NaN, then stands for those."""

    @property
    def lowest(self) -> float:
        """That of an autocorrelation, which has no negative value between whole steps."""
        return -1.0 if self.clock.regular else 0.0

    @property
    def shown(self) -> Mask:
        return ~np.isnan(self.steps)

    @cached_property
    def field(self) -> "Field":
        from ebayes.numerics import fields, walks

        if self.kind == "ar1":
            return fields.autoregression(self.series, self.steps, self.lowest)
        if self.thinned:
            return walks.thinned_walk(self.series, self.steps, self.grid)
        fitted = np.isin(self.steps, self.grid)
        return walks.random_walk(int(self.kind[-1]), self.series, self.steps, fitted)

    def placed(self, rows: Rows, series: Positions) -> tuple[Self, Positions]:
        """Each row's effect, after adding any that are new. The others' prior does not change."""
        steps = self.clock.steps(rows)
        own, wanted = _cells(self.series, self.steps), _cells(series, steps)
        fresh = np.setdiff1d(series, self.series)
        if self.kind == "rw2":  # whose slope needs every step on the way
            times = _filled(self.clock, np.r_[self.steps, steps], self.kind, rows)
            more = _crossed(np.unique(series), times, rows)
        elif self.kind == "rw1" and not self.thinned:
            more = _crossed(fresh, self.grid, rows).append(wanted)
        else:
            more = wanted
        more = more[~more.isin(own)].unique()
        if self.thinned:
            more = more.append(_cells(fresh, np.full(len(fresh), np.nan)))
        if not len(more):
            return self, own.get_indexer(wanted)
        new_series, new_steps = (more.get_level_values(part).to_numpy() for part in (0, 1))
        whole = replace(
            self, series=np.r_[self.series, new_series], steps=np.r_[self.steps, new_steps]
        )
        return whole, _cells(whole.series, whole.steps).get_indexer(wanted)


def read_periods(kind: str, column: str, rows: Rows, series: Positions) -> Periods:
    """Periods without a row are among them, unless that would be most of very many."""
    clock = read_clock(rows, column, series)
    steps, every = clock.steps(rows), np.arange(series.max() + 1)
    if len(np.unique(steps)) < (least := 4 if kind == "rw2" else 2):
        raise rows.error(f"{kind} needs {least} different times in {column!r}. Use rw1, or a line.")
    cells, grid = _cells(series, steps).unique().sort_values(), _filled(clock, steps, kind, rows)
    count = len(every) * len(grid)
    is_sparse = count > 10 * len(cells)
    thinned = kind == "rw1" and is_sparse and count > _MANY and len(every) > 1 and not rows.earlier
    if thinned:
        cells = cells.append(_cells(every, np.full(len(every), np.nan)))
    elif kind != "ar1" or (clock.regular and not is_sparse):
        cells = _crossed(every, grid, rows)
    own, times = (cells.get_level_values(part).to_numpy() for part in (0, 1))
    return Periods(kind, clock, own, times, grid, thinned)


def _filled(clock: Clock, steps: Array, kind: str, rows: Rows) -> Array:
    whole = clock.regular and (kind != "rw1" or np.ptp(steps) < limits.PERIODS)
    if kind == "rw2":
        count = np.ptp(steps) + 1 if whole else np.ptp(steps) / np.diff(np.unique(steps)).min()
        what = f"steps of the smallest gap in {clock.column!r}"
        cure = "Round the times, or use rw1."
        limits.check(rows.about("mean"), count, limits.SMOOTH_PERIODS, what, cure)
    return np.arange(steps.min(), steps.max() + 1) if whole else np.unique(steps)


def _cells(series: Positions, steps: Array) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([series, steps])


def _crossed(series: Positions, times: Array, rows: Rows) -> pd.MultiIndex:
    cure = "Round the times, or use ar1."
    limits.check(rows.about("mean"), len(series) * len(times), limits.PERIODS, "effects", cure)
    return _cells(series.repeat(len(times)), np.tile(times, len(series)))
