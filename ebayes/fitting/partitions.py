"""One prior through sums over the partitions, or one for each group after a shuffle."""

import copy
from collections import ChainMap
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.frozen import frozen
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.reading import formula_notes
from ebayes.core.result import Fit, Internal
from ebayes.core.workers import Workers
from ebayes.data.errors import InputError, counted, generator
from ebayes.data.partitions import Partitions, without_rows
from ebayes.data.rows import refuse_duplicates
from ebayes.fitting import nested, pieces
from ebayes.fitting import passes as reading
from ebayes.fitting.groups import combined
from ebayes.fitting.passes import Passes
from ebayes.fitting.pieces import ROW, PartitionedFit, Pieces
from ebayes.fitting.plan import Plan
from ebayes.marginals.registry import join, pairing, priors_for
from ebayes.numerics.arrays import Seed
from ebayes.posteriors.reconciled import reconciled

Planner = Callable[[Model], Plan]


def fit_partitions(model: Model, planner: Planner, seed: Seed, workers: Workers) -> PartitionedFit:
    source = model.partitions
    assert source is not None
    passes, starts = reading.numbered(source, workers)
    sample = reading.stand_in(type(model), source, passes, int(starts[-1]))
    plan, rng = planner(sample), generator(seed)
    whole = sample.with_rows(replace(sample.rows, groups=None), sample.design)
    divisions = [*starts[:-1].tolist(), int(starts[-1]) - 1]
    if whole.design.levels and not model.grouped:
        shuffled = _shuffled(passes, source, nested.outer_columns(whole, plan))
        solution, count, cautions = nested.nested_fit(whole, plan, shuffled)
        light = pieces.light(_head(whole, plan, solution), whole.prior)
        empty = pieces.under_one_prior(light, sample.rows.frame[:1]).to_frame()[:0]
        frames = shuffled.only(shuffled.map(len, "Counting the rows")).then(pieces.in_order)
        parts = Pieces(frames.then(partial(pieces.under_one_prior, light)), empty, divisions, {})
        return _whole_fit(whole, plan, solution, parts, source, int(starts[-1]) - count, cautions)
    if whole.design.levels:
        pooled = planner(whole).run(copy.deepcopy(rng))
    else:
        whole = whole.with_prior(priors_for(type(whole.likelihood))[0])
        pooled = _summed(whole, plan, passes)
    head = _head(whole, plan, pooled)
    light = pieces.light(head, plan.model.prior)
    if model.grouped:
        task = partial(_fit_groups, light, planner, rng, pooled)
        shuffled = _shuffled(passes, source, source.arguments["by"])
        solution, blank, cautions, parts = _by_group(shuffled, task, pooled)
        parts = replace(parts, divisions=divisions)
    else:
        point = pooled.posterior.plug_in()[0][2]
        findings = reading.each_part(whole, passes)(partial(_findings, point))
        values, used, notes = zip(*findings, strict=True)
        solution, blank = replace(pooled, log_marginal=sum(values)), int(starts[-1] - sum(used))
        cautions, make = max(notes, key=len), partial(pieces.under_one_prior, light)
        parts = Pieces(passes.then(make), make(sample.rows.frame[:1]).to_frame()[:0], divisions)
    solution = replace(solution, posterior=pooled.posterior)
    return _whole_fit(whole, plan, solution, parts, source, blank, cautions)


def _whole_fit(
    whole: Model,
    plan: Plan,
    solution: Solution,
    parts: Pieces,
    source: Partitions,
    blank: int,
    cautions: tuple[str, ...],
) -> PartitionedFit:
    """So many units are `blank`, without data."""
    note = (
        f"No information on {counted(blank, 'unit')}: each keeps its row and gets the prior mean."
    )
    if "sd" in source.arguments:
        cautions += ("On partitions the errors from `sd=` are taken as known, and are not shrunk.",)
    cautions = tuple(dict.fromkeys((*formula_notes(plan.model), *cautions)))
    warnings = (*solution.warnings, *plan.notes, *cautions, *[note] * (blank > 0))
    head = _head(whole, plan, replace(solution, warnings=warnings))
    return PartitionedFit.of(head, parts, plan.model.prior, source)


def _head(model: Model, plan: Plan, solution: Solution) -> Fit:
    return Fit(
        model,
        plan.name,
        frozen(solution.prior),
        solution.log_marginal,
        solution.boundary,
        solution.converged,
        solution.warnings,
        frozen(solution.diagnostics),
        plan.settings.level,
        plan.given["interval"],
        None,
        Internal(solution.posterior, {}, plan.given),
    )


def _summed(whole: Model, plan: Plan, passes: Passes) -> Solution:
    """The prior of all the units together."""
    methods = {
        name: candidate
        for name, candidate in pairing(whole).methods.items()
        if candidate.over_parts
    }
    summed = plan.name in methods and plan.model.prior.conjugate
    if not (methods and (plan.model.grouped or (summed and plan.plain))):
        raise InputError(
            f"Under one prior, partitioned data take the prior {whole.prior.name}, adjusted or "
            f"plug-in intervals, and the methods {', '.join(methods)}. "
            "Choose among those, give `by=`, or load the data."
        )
    method: Any = methods[plan.name if summed else pairing(whole).default]
    fitted = method.solve(method.over_parts(whole, reading.each_part(whole, passes)), plan.settings)
    light = reading.carrier(whole)
    fitted = replace(fitted, posterior=replace(fitted.posterior, marginal=join(light)))
    solution: Solution = reconciled(fitted, light, plan.settings.level)
    return solution


def _findings(prior: Priors, part: Model) -> tuple[float, int, tuple[str, ...]]:
    return float(join(part).log_marginal(prior)[0]), int(part.informative.sum()), part.cautions()


def _shuffled(passes: Passes, source: Partitions, by: str | list[str]) -> Passes:
    """Each group's rows in one partition, with their numbers as a column."""
    import dask.dataframe as dd

    def marked(part: pd.DataFrame) -> pd.DataFrame:
        return part.assign(**{ROW: part.index.to_numpy()})

    empty = marked(without_rows(source.frame).reset_index(drop=True))
    frame = dd.from_delayed(passes.then(marked).parts, empty, verify_meta=False)
    frame = frame.shuffle(by, shuffle_method=passes.shuffle)
    return replace(passes, parts=frame.to_delayed())


def _fit_groups(
    head: Fit, planner: Planner, rng: np.random.Generator, pooled: Solution, frame: pd.DataFrame
) -> tuple[Any, Fit]:
    model = pieces.model_of(head.model, pieces.in_order(frame))
    refuse_duplicates(model.rows)
    plan = planner(model)
    solution = plan.run(copy.deepcopy(rng), together=pooled)
    return solution, pieces.piece(head, plan.model, solution.posterior)


def _by_group(
    passes: Passes, task: Any, pooled: Solution
) -> tuple[Solution, int, tuple[str, ...], Pieces]:
    def findings(frame: pd.DataFrame) -> Any:
        """What is kept of a partition's fit: all but its units."""
        if not len(frame):
            return None
        solution, fit = task(frame)
        model, blank = fit.model, int(np.sum(~fit.model.informative))
        firsts = model.rows.frame.index[~model.rows.groups.duplicated()]
        serving = [
            (row, name, replace(serving, posterior=None))
            for row, (name, serving) in zip(firsts, solution.serving.items(), strict=True)
        ]
        empty = fit.to_frame()[:0].copy()
        return serving, solution.failures, solution.log_marginal, blank, model.cautions(), empty

    results = passes.map(findings, "Fitting the groups")
    servings, failures, values, blanks, notes, empties = zip(*filter(None, results), strict=True)
    in_order = sorted((finding for some in servings for finding in some), key=itemgetter(0))
    serving, why = {name: solution for _, name, solution in in_order}, ChainMap(*failures)
    failed = {name: why[name] for name in serving if name in why}
    solution = combined(pooled.posterior, serving, failed, sum(values))
    homes = {name: number for number, some in enumerate(servings) for _, name, _ in some}
    fits = passes.only(results).then(lambda frame: task(frame)[1])
    parts = Pieces(fits, max(empties, key=lambda table: table.shape[1]), [], homes)
    return solution, sum(blanks), max(notes, key=len), parts
