"""One prior through sums over the partitions, or one for each group after a shuffle."""

import copy
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core import display
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.core.priors import Priors
from ebayes.core.reading import new_rows, without_faint
from ebayes.core.result import Fit, Internal, as_table, frozen, heading
from ebayes.core.workers import Workers
from ebayes.data.errors import InputError, counted, generator
from ebayes.data.rows import refuse_duplicates
from ebayes.fitting import passes as reading
from ebayes.fitting.groups import combined
from ebayes.fitting.passes import Passes
from ebayes.fitting.plan import Plan
from ebayes.marginals.registry import join, pairing, priors_for
from ebayes.numerics.arrays import Positions, Seed
from ebayes.posteriors.reconciled import reconciled

ROW = "__row__"
Planner = Callable[[Model], Plan]


@dataclass(frozen=True, repr=False, eq=False)
class PartitionedFit(Fit):
    """A fit whose table stays in partitions."""

    passes: Passes

    def to_frame(self) -> Any:
        """A Dask DataFrame in input order. Nothing is computed until it is asked for."""
        return self.passes.frame

    def __getattribute__(self, name: str) -> Any:
        if name in ("units", "predict", "save", "_repr_html_"):
            raise AttributeError(
                f"A fit of partitioned data has no {name}. Use `prior` and `to_frame()`, or fit "
                "data that are in memory."
            )
        return super().__getattribute__(name)

    def tables(self) -> Iterator[pd.DataFrame]:
        """Its partitions in turn. They wait on disk, since some may need all the others."""
        import dask

        parts = self.to_frame().to_delayed()
        if self.passes.workers.client is not None:
            tables = (future.result() for future in self.passes.workers.client.compute(parts))
            yield from (table for table in tables if len(table))
            return
        with TemporaryDirectory() as folder:
            paths = [Path(folder, str(number)) for number in range(len(parts))]
            saved = map(dask.delayed(pd.DataFrame.to_parquet), parts, paths)
            self.passes.computed(list(saved), "Estimating the units")
            yield from (table for table in map(pd.read_parquet, paths) if len(table))

    def __repr__(self) -> str:
        return "\n".join(display.paragraph(line, "  ") for line in heading(self, warned=True))


def fit_partitions(model: Model, planner: Planner, seed: Seed, workers: Workers) -> PartitionedFit:
    source = model.partitions
    assert source is not None
    passes, starts = reading.numbered(source, workers)
    sample = reading.stand_in(type(model), source, passes, int(starts[-1]))
    plan = planner(sample)
    whole = sample.with_rows(replace(sample.rows, groups=None), sample.design)
    whole = whole.with_prior(priors_for(type(whole.likelihood))[0])
    methods = {name: own for name, own in pairing(whole).methods.items() if own.over_parts}
    summed = plan.name in methods and sample.prior.conjugate
    if not (methods and (model.grouped or (summed and plan.plain))):
        raise InputError(
            f"Under one prior, partitioned data take the prior {whole.prior.name}, adjusted or "
            f"plug-in intervals, and the methods {', '.join(methods)}. "
            "Choose among those, give `by=`, or load the data."
        )
    method: Any = methods[plan.name if summed else pairing(whole).default]
    each = reading.each_part(whole, passes)
    pooled = method.solve(method.over_parts(whole, each), plan.settings)
    light, point = reading.carrier(whole), pooled.posterior.point
    pooled = replace(pooled, posterior=replace(pooled.posterior, marginal=join(light)))
    pooled = reconciled(pooled, light, plan.settings.level)
    if model.grouped:
        task = partial(_fit_groups, reading.carrier(sample), planner, generator(seed), pooled)
        found = _by_group(passes, source.arguments["by"], starts, task, pooled.posterior)
        solution, blank, cautions, table = found
    else:
        values, used, notes = zip(*each(partial(_findings, point)), strict=True)
        solution, blank = replace(pooled, log_marginal=sum(values)), int(starts[-1] - sum(used))
        cautions = max(notes, key=len)
        estimates = partial(_estimates, light, pooled.posterior, plan.settings.level)
        table = _mapped(passes.frame, estimates, estimates(sample.rows.frame[:1])[:0])
    note = (
        f"No information on {counted(blank, 'unit')}: each keeps its row and gets the prior mean."
    )
    if "sd" in source.arguments:
        cautions += ("On partitions the errors from `sd=` are taken as known, and are not shrunk.",)
    return PartitionedFit(
        model,
        plan.name,
        frozen(solution.prior),
        solution.log_marginal,
        solution.boundary,
        solution.converged,
        (*solution.warnings, *plan.notes, *cautions, *[note] * (blank > 0)),
        frozen(solution.diagnostics),
        plan.settings.level,
        plan.given["interval"],
        None,
        Internal(pooled.posterior, {}, plan.given),
        replace(passes, frame=table),
    )


def _findings(prior: Priors, part: Model) -> tuple[float, int, tuple[str, ...]]:
    return float(join(part).log_marginal(prior)[0]), int(part.informative.sum()), part.cautions()


def _estimates(model: Model, posterior: Hierarchical, level: float, frame: Any) -> pd.DataFrame:
    rows = new_rows(model, frame, {})
    summary = posterior.for_rows(rows).summary(level)
    return as_table(model.with_known_rows(rows), summary).set_axis(frame.index)


def _mapped(frame: Any, task: Callable[[pd.DataFrame], pd.DataFrame], empty: pd.DataFrame) -> Any:
    def table(part: pd.DataFrame) -> pd.DataFrame:
        return task(part).reindex(columns=empty.columns) if len(part) else empty

    return frame.map_partitions(table, meta=empty)


def _fit_groups(
    model: Model, planner: Planner, rng: np.random.Generator, pooled: Solution, frame: pd.DataFrame
) -> tuple[Any, pd.DataFrame, Model]:
    """The groups of one shuffled partition, their table, and their model."""
    rows = new_rows(model, frame.set_index(ROW).sort_index(), {})
    refuse_duplicates(rows)
    plan = planner(without_faint(model.for_rows(rows)))
    solution = plan.run(copy.deepcopy(rng), together=pooled)
    table = as_table(plan.model, solution.posterior.summary(plan.settings.level))
    return solution, table.assign(**{ROW: rows.frame.index}), plan.model


def _by_group(
    passes: Passes, by: str, starts: Positions, task: Any, pooled: Hierarchical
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
    why = ChainMap(*failures)
    solution = combined(pooled, serving, {g: why[g] for g in serving if g in why}, sum(values))
    table = _mapped(frame, lambda part: task(part)[1], max(empties, key=lambda t: t.shape[1]))
    divisions = [*np.unique(starts)[:-1].tolist(), int(starts[-1]) - 1]
    table = table.set_index(ROW, divisions=divisions, shuffle_method=method)
    return solution, sum(blanks), max(notes, key=len), table.rename_axis(None)
