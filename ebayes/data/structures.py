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


@dataclass(frozen=True, eq=False)
class Areas:
    map: Mapping[str, Any]
    kind = "spatial"

    @property
    def labels(self) -> "pd.Index[Any]":
        labels: pd.Index[Any] = self.map["labels"]
        return labels

    @cached_property
    def field(self) -> "Field":
        from ebayes.numerics import fields  # which loads Numba

        return fields.on_graph(len(self.labels), self.map["pairs"])

    def placed(self, rows: Rows, series: Positions) -> tuple[Self, Positions]:
        """Each row's effect."""
        return self, areas_of(rows, self.map)


@dataclass(frozen=True, eq=False)
class Periods:
    """Each effect has a `series` and a time in `steps`. Those of forecasts are not `fitted`."""

    kind: str
    clock: Clock
    series: Positions
    steps: Array
    fitted: Mask

    @property
    def lowest(self) -> float:
        """That of an autocorrelation, which has no negative value between whole steps."""
        return -1.0 if self.clock.regular else 0.0

    @cached_property
    def field(self) -> "Field":
        from ebayes.numerics import fields

        if self.kind == "ar1":
            return fields.autoregression(self.series, self.steps, self.lowest)
        return fields.random_walk(int(self.kind[-1]), self.series, self.steps, self.fitted)

    def placed(self, rows: Rows, series: Positions) -> tuple[Self, Positions]:
        """Each row's effect, after adding any that are new. The others' prior does not change."""
        steps = self.clock.steps(rows)
        own, wanted = (_cells(*cells) for cells in ((self.series, self.steps), (series, steps)))
        more = wanted
        if self.kind != "ar1":
            times = _filled(self.clock, np.r_[self.steps, steps], self.kind, rows)
            more = _crossed(max(series.max(), self.series.max()) + 1, times)
        more = more[~more.isin(own)].unique()
        new_series, new_steps = (more.get_level_values(part).to_numpy() for part in (0, 1))
        bound = np.isin(new_steps, self.steps[self.fitted]) & (self.kind != "ar1")
        whole = replace(
            self,
            series=np.r_[self.series, new_series],
            steps=np.r_[self.steps, new_steps],
            fitted=np.r_[self.fitted, bound],
        )
        return whole if len(more) else self, own.append(more).get_indexer(wanted)


def read_periods(kind: str, column: str, rows: Rows, series: Positions) -> Periods:
    """Periods without a row are among them, unless that would be most of an autoregression's."""
    clock = read_clock(rows, column, series)
    steps, count = clock.steps(rows), series.max() + 1
    cells = _cells(series, steps).unique().sort_values()
    if kind != "ar1" or (clock.regular and count * (steps.max() + 1) <= 10 * len(cells)):
        times = _filled(clock, steps, kind, rows)
        cure = "Round the times, or use ar1."
        limits.check(rows.about("mean"), count * len(times), limits.PERIODS, "effects", cure)
        cells = _crossed(count, times)
    if len(np.unique(steps)) < (least := 4 if kind == "rw2" else 2):
        raise rows.error(f"{kind} needs {least} different times in {column!r}. Use rw1, or a line.")
    own, times = (cells.get_level_values(part).to_numpy() for part in (0, 1))
    return Periods(kind, clock, own, times, np.ones(len(cells), bool))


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


def _crossed(count: int, times: Array) -> pd.MultiIndex:
    return _cells(np.arange(count).repeat(len(times)), np.tile(times, count))
