"""One prior through sums over the partitions, or one for each group after a shuffle."""

import copy
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from ebayes.core import display
from ebayes.core.arrays import Positions, Seed
from ebayes.core.errors import InputError, counted, generator
from ebayes.core.model import Model
from ebayes.core.partitions import Partitioned
from ebayes.core.priors import Priors
from ebayes.core.result import as_table, frozen
from ebayes.core.rows import refuse_duplicates
from ebayes.core.solution import Posterior, Solution
from ebayes.core.workers import Workers
from ebayes.families.fitting import Plan
from ebayes.families.grouped import combined
from ebayes.families.partitioned import passes as reading
from ebayes.families.partitioned.passes import Passes
from ebayes.families.reconciled import reconciled

ROW = "__row__"
Planner = Callable[[Any], Plan]


@dataclass(frozen=True, repr=False, eq=False)
class PartitionedFit:
    """As `Fit`, with a table that stays in partitions."""

    model: Partitioned
    method: str
    prior: Mapping[Any, Any]
    log_marginal: float
    boundary: bool
    converged: bool
    warnings: tuple[str, ...]
    diagnostics: Mapping[str, Any]
    level: float
    interval: str
    _table: Passes

    def to_frame(self) -> Any:
        """A Dask DataFrame in input order. Nothing is computed until it is asked for."""
        return self._table.frame

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"A fit of partitioned data has no {name}. Use `prior` and `to_frame()`, or fit data "
            "that are in memory."
        )

    def _tables(self) -> Iterator[pd.DataFrame]:
        """Its partitions in turn. They wait on disk, since some may need all the others."""
        import dask

        parts = self.to_frame().to_delayed()
        if self._table.workers.client is not None:
            tables = (future.result() for future in self._table.workers.client.compute(parts))
            yield from (table for table in tables if len(table))
            return
        with TemporaryDirectory() as folder:
            paths = [Path(folder, str(number)) for number in range(len(parts))]
            saved = map(dask.delayed(pd.DataFrame.to_parquet), parts, paths)
            self._table.computed(list(saved), "Estimating the units")
            yield from (table for table in map(pd.read_parquet, paths) if len(table))

    def __repr__(self) -> str:
        lines = [*display.heading(self), *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join(display.paragraph(line, "  ") for line in lines)


def fit_partitions(source: Partitioned, planner: Planner, seed: Seed, workers: Workers) -> Any:
    passes, starts = reading.numbered(source, workers)
    sample = reading.stand_in(source, passes, int(starts[-1]))
    plan = planner(sample)
    summed = plan.name in sample.summed_methods and sample.prior_name == sample.conjugate
    if not (source.is_grouped or (summed and plan.is_plain)):
        raise InputError(
            f"Under one prior, partitioned data take the prior {sample.conjugate}, adjusted or "
            f"plug-in intervals, and the methods {', '.join(sample.summed_methods)}. "
            "Choose among those, give `by=`, or load the data."
        )
    whole = sample.with_rows(replace(sample.rows, groups=None), sample.design)
    whole = whole.with_prior(whole.conjugate)
    each, method = reading.each_part(whole, passes), plan.name if summed else whole.default_method
    pooled = whole.methods()[method](whole.standing_for(each), plan.settings)
    light, point = reading.carrier(whole), pooled.posterior.point
    pooled = replace(pooled, posterior=replace(pooled.posterior, model=light))
    pooled = reconciled(pooled, light, plan.settings.level)
    if source.is_grouped:
        task = partial(_fit_groups, reading.carrier(sample), planner, generator(seed), pooled)
        solution, blank, cautions, table = _by_group(passes, source.arguments["by"], starts, task)
    else:
        values, used, notes = zip(*each(partial(_findings, point)), strict=True)
        solution, blank = replace(pooled, log_marginal=sum(values)), int(starts[-1] - sum(used))
        cautions = max(notes, key=len)
        estimates = partial(_estimates, pooled.posterior, plan.settings.level)
        table = _mapped(passes.frame, estimates, estimates(sample.rows.frame[:1])[:0])
    note = (
        f"No information on {counted(blank, 'unit')}: each keeps its row and gets the prior mean."
    )
    return PartitionedFit(
        source,
        plan.name,
        frozen(solution.prior),
        solution.log_marginal,
        solution.boundary,
        solution.converged,
        (*solution.warnings, *plan.notes, *cautions, *[note] * (blank > 0)),
        frozen(solution.diagnostics),
        plan.settings.level,
        plan.given["interval"],
        replace(passes, frame=table),
    )


def _findings(prior: Priors, part: Model) -> tuple[float, int, tuple[str, ...]]:
    return float(part.log_marginal(prior)[0]), int(part.informative.sum()), part.cautions()


def _estimates(posterior: Any, level: float, frame: pd.DataFrame) -> pd.DataFrame:
    own = posterior.for_rows(posterior.model.new_rows(frame, {}))
    return as_table(own.model, own.summary(level)).set_axis(frame.index)


def _mapped(frame: Any, task: Callable[[pd.DataFrame], pd.DataFrame], empty: pd.DataFrame) -> Any:
    def table(part: pd.DataFrame) -> pd.DataFrame:
        return task(part).reindex(columns=empty.columns) if len(part) else empty

    return frame.map_partitions(table, meta=empty)


def _fit_groups(
    model: Model, planner: Planner, rng: np.random.Generator, pooled: Solution, frame: pd.DataFrame
) -> tuple[Any, pd.DataFrame, Model]:
    """The groups of one shuffled partition, their table, and their model."""
    rows = model.new_rows(frame.set_index(ROW).sort_index(), {})
    refuse_duplicates(rows)
    plan = planner(model.with_rows(rows, model.design.for_rows(rows)).without_faint())
    solution = plan.run(copy.deepcopy(rng), together=pooled)
    table = as_table(plan.model, solution.posterior.summary(plan.settings.level))
    return solution, table.assign(**{ROW: rows.frame.index}), plan.model


def _by_group(
    passes: Passes, by: str, starts: Positions, task: Any
) -> tuple[Solution, int, tuple[str, ...], Any]:
    def findings(frame: pd.DataFrame) -> Any:
        """What is kept of a partition's fit: all but its units."""
        if not len(frame):
            return None
        solution, table, model = task(frame)
        blank = int(np.sum(~model.informative))
        firsts = table.groupby("group", sort=False)[ROW].first()
        serving = [
            (row, name, replace(own, posterior=None))
            for row, (name, own) in zip(firsts, solution.serving.items(), strict=True)
        ]
        return serving, solution.failures, solution.log_marginal, blank, model.cautions(), table[:0]

    method = "disk" if passes.workers.client is None else "tasks"
    frame = passes.frame.map_partitions(lambda part: part.assign(**{ROW: part.index}))
    frame = frame.shuffle(by, shuffle_method=method)
    found = filter(None, replace(passes, frame=frame).map(findings, "Fitting the groups"))
    servings, failures, values, blanks, notes, empties = zip(*found, strict=True)
    serving = {name: own for _, name, own in sorted(chain(*servings), key=itemgetter(0))}
    failed = ChainMap(*failures)
    solution = combined(
        cast(Posterior, None), serving, {g: failed[g] for g in serving if g in failed}, sum(values)
    )
    table = _mapped(frame, lambda part: task(part)[1], max(empties, key=lambda t: t.shape[1]))
    divisions = [*np.unique(starts)[:-1].tolist(), int(starts[-1]) - 1]
    table = table.set_index(ROW, divisions=divisions, shuffle_method=method)
    return solution, sum(blanks), max(notes, key=len), table.rename_axis(None)
