"""ar1(t), rw1(t) and rw2(t): effects in time, in one series or in one for each group."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.bars import Bar
from ebayes.data.clock import Clock, read_clock
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask, Positions
from ebayes.terms.groups import Groups
from ebayes.terms.placed import BaseTerm, Placed

if TYPE_CHECKING:
    from ebayes.numerics.fields import Field

_MANY = 100_000  # effects, past which a sparse panel's walk lists only those that have rows
_WORDS = {
    "ar1": "Normal(0, τ²), with the correlation ρ^gap between times",
    "rw1": "the steps from one time to the next are normal, and the effects sum to zero",
    "rw2": "the changes of slope are normal, and the effects have no mean and no trend",
}


@dataclass(eq=False, kw_only=True)
class Time(BaseTerm):
    calls = tuple(_WORDS)

    key: str
    factors: tuple[str, ...]
    kind: str
    clock: Clock
    groups: BaseTerm | None
    """Those that have a series each."""
    series: Positions
    steps: Array
    grid: Array
    """The fitted times, over which a walk sums to zero."""
    thinned: bool
    """Whether a walk leaves out the periods without rows. One effect for each series, whose time
    is NaN, then stands for those."""

    def __post_init__(self) -> None:
        self.labels = self.clock.labels(np.nan_to_num(self.steps))
        if self.groups is not None:
            times = self.labels.astype(str).where(self.shown, "other periods")
            self.labels = self.groups.labels.astype(str)[self.series] + ":" + times

    @classmethod
    def read(cls, bars: list[Bar], rows: Rows, options: Mapping[str, Any]) -> Placed:
        """Periods without a row have effects too, unless that would be most of very many."""
        bar = bars[0]
        if len(bar.columns) > 1:
            raise InputError(
                f"`mean=`: {bar.kind} takes one column of times, as in {bar.kind}(year)."
            )
        kind, column = bar.kind, bar.along
        groups = Groups.read([Bar("1", bar.factors, True)], rows, options) if bar.factors else None
        series = np.zeros(len(rows), np.intp) if groups is None else groups.codes
        clock = read_clock(rows, column, series)
        steps, every = clock.steps(rows), np.arange(series.max() + 1)
        if len(np.unique(steps)) < (least := 4 if kind == "rw2" else 2):
            raise rows.error(
                f"{kind} needs {least} different times in {column!r}. Use rw1, or a line."
            )
        cells = _cells(series, steps).unique().sort_values()
        grid = _filled(clock, steps, kind, rows)
        count = len(every) * len(grid)
        is_sparse = count > 10 * len(cells)
        is_large = count > _MANY and len(every) > 1 and not rows.earlier
        thinned = kind == "rw1" and is_sparse and is_large
        if thinned:
            cells = cells.append(_cells(every, np.full(len(every), np.nan)))
        elif kind != "ar1" or (clock.regular and not is_sparse):
            cells = _crossed(every, grid, rows)
        term = cls(
            key=bar.key,
            factors=(*bar.factors, column),
            kind=kind,
            clock=clock,
            groups=groups.term if groups else None,
            series=cells.get_level_values(0).to_numpy(),
            steps=cells.get_level_values(1).to_numpy(),
            grid=grid,
            thinned=thinned,
        )
        return _placed(term, rows, groups)

    def place(self, rows: Rows) -> Placed:
        return _placed(self, rows, self.groups.place(rows) if self.groups else None)

    @property
    def shown(self) -> Mask:
        return ~np.isnan(self.steps)

    @cached_property
    def field(self) -> "Field":
        from ebayes.numerics import fields, walks  # which load Numba

        if self.kind == "ar1":  # ρ has no negative value between whole steps
            return fields.autoregression(
                self.series, self.steps, -1.0 if self.clock.regular else 0.0
            )
        if self.thinned:
            return walks.thinned_walk(self.series, self.steps, self.grid)
        is_fitted = np.isin(self.steps, self.grid)
        return walks.random_walk(int(self.kind[-1]), self.series, self.steps, is_fitted)

    def free_columns(self, rows: Rows) -> dict[str, Array]:
        """A walk of the second order leaves its trend free. For dates, that is by the period."""
        if self.kind != "rw2" or self.groups is not None:
            return {}
        steps = self.clock.steps(rows)
        return {
            self.clock.column: np.asarray(steps if self.clock.unit else self.clock.times(steps))
        }

    def autocorrelation(self, values: Array) -> dict[str, float]:
        """For one unit of time; and where a step is not that, for a step too."""
        step = 1 if self.clock.unit and self.clock.regular else self.clock.step
        entries = super().autocorrelation(np.sign(values) * np.abs(values) ** (1 / step))
        return (
            entries if step == 1 else entries | {"step": float(step), "step_rho": float(values[0])}
        )

    def equation(self, effect: str) -> str:
        return f"{effect}, {len(self.labels):,} effects with a τ of their own: {_WORDS[self.kind]}"


def _placed(term: Time, rows: Rows, groups: Placed | None) -> Placed:
    """With effects added for any new series and times."""
    series, steps = (
        np.zeros(len(rows), np.intp) if groups is None else groups.codes,
        term.clock.steps(rows),
    )
    known, wanted = _cells(term.series, term.steps), _cells(series, steps)
    fresh = np.setdiff1d(series, term.series)
    if term.kind == "rw2":  # whose slope needs every step on the way
        times = _filled(term.clock, np.r_[term.steps, steps], term.kind, rows)
        more = _crossed(np.unique(series), times, rows)
    elif term.kind == "rw1" and not term.thinned:
        more = _crossed(fresh, term.grid, rows).append(wanted)
    else:
        more = wanted
    more = more[~more.isin(known)].unique()
    if term.thinned:
        more = more.append(_cells(fresh, np.full(len(fresh), np.nan)))
    if len(more):
        term = replace(
            term,
            groups=groups.term if groups else None,
            series=np.r_[term.series, more.get_level_values(0)],
            steps=np.r_[term.steps, more.get_level_values(1)],
        )
        known = _cells(term.series, term.steps)
    return Placed(term, known.get_indexer(wanted), np.ones((len(rows), 1)), groups)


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
