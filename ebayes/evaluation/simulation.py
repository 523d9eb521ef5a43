"""`simulate`: how methods would fare on the user's own design, over repeated data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.bayes.methods import read_methods, run
from ebayes.core.arrays import Array, Seed, blocks
from ebayes.core.errors import InputError, check_count, check_share, generator, read_amounts
from ebayes.core.model import Model, check_model
from ebayes.core.priors import Priors
from ebayes.core.result import Fit, label_columns
from ebayes.core.tables import Scores
from ebayes.core.workers import Workers, seeds
from ebayes.evaluation.risk import conditionals
from ebayes.families.fitting import fit
from ebayes.families.grouped import split

_MEASURES = ("risk", "absolute_error", "p_closer", "units_closer", "top_found", "coverage", "width")


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Scores):
    """`methods` has a row for each method (and variance); `units` has each unit's own risk."""

    units: pd.DataFrame


@dataclass(frozen=True)
class _Plan:
    model: Model
    methods: Mapping[str, Mapping[str, Any]]
    truth: Array | list[tuple[Any, Model, Priors]]
    """Fixed true values, or the priors that they are drawn from."""
    top: int
    level: float


def simulate(
    source: Fit | Model,
    methods: Any = None,
    *,
    truth: Any = None,
    at: Any = None,
    runs: int = 1000,
    interval_runs: int = 1000,
    top: int | None = None,
    level: float = 0.95,
    seed: Seed = None,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> Simulation:
    """Draw new data with this design's errors or sizes, fit each method, and score it.

    Parameters
    ----------
    source
        A fit, whose prior the true values are drawn from; or a model, to use its default fit.
    methods
        Names, or a mapping such as `{"limited": {"method": "james-stein", "savings": 0.9}}`.
    truth
        Fixed true values instead: an array, a number or a column.
    at
        Variances to stretch the prior to, each simulated in turn, as in `risk_curves`.
    interval_runs
        Closed-form rules get intervals in so many runs. The rest are vectorised, and far faster.
    top
        How many of the largest true values a method should find; a tenth by default.
    jobs, client
        So many local processes, or a Dask client. The result depends on the seed alone.

    Returns
    -------
    For each method: `risk` (the mean squared error of a unit), `improvement_percent` on the raw
    risk, `absolute_error`, `p_closer` (the share of runs closer in total than raw),
    `units_closer`, `top_found`, and the intervals' `coverage` and `width`. Each has its Monte
    Carlo error in a column ending in `_se`.
    """
    model = source.model if isinstance(source, Fit) else source
    check_model(model)
    if truth is not None and at is not None:
        raise InputError("`truth=` fixes the true values and `at=` draws them. Give one of them.")
    count, rng = int(model.informative.sum()), generator(seed)
    top = max(1, count // 10) if top is None else check_count("top", top, 1, count)
    chosen, level = read_methods(model, methods), check_share("level", level, 0.95)
    settings = {None: _fixed(model, truth)} if truth is not None else _priors(source, at)

    runs = check_count("runs", runs, 2)
    # Small tasks while every run needs its own fit, then large ones for the vectorised rules.
    first = min(runs, check_count("interval_runs", interval_runs, 2))
    parts = [(p.stop - p.start, True) for p in blocks(first, budget=25)]
    parts += [(p.stop - p.start, False) for p in blocks(runs - first, len(model), 1 << 15)]
    # Every variance gets the same seeds, which makes the curves smooth.
    items = [(*part, own) for part, own in zip(parts, seeds(rng, len(parts)), strict=True)]
    rows, units, notes = [], [], []
    for variance, setting in settings.items():
        task = partial(_block, _Plan(model, chosen, setting, top, level))
        found = Workers(jobs, client, progress).map(task, items, "Simulating")
        start = {} if variance is None else {"variance": variance}
        raw_loss = np.concatenate([part["raw"].measures[0] for part in found])
        for name in ("raw", *chosen):
            own = [part[name] for part in found]
            rows.append(start | {"method": name} | _summarize(own, raw_loss))
            units.append(_unit_risks(model, own, runs).assign(**start, method=name))
            if failed := sum(part.unconverged for part in own):
                notes.append(f"{name} did not converge in {failed:,} runs, which are kept.")
    summary = f"{runs:,} simulated data sets; top_found is the share found of the true top {top}."
    return Simulation(
        pd.DataFrame(rows), summary, tuple(notes), pd.concat(units, ignore_index=True)
    )


def _fixed(model: Model, truth: Any) -> Array:
    values = model.rows.finite("truth", np.ravel(truth) if np.ndim(truth) == 2 else truth)
    truths = model.from_reported(model.rows, "truth", values)
    model.rows.refuse(
        (truths < model.support[0]) | (truths > model.support[1]),
        lambda i: f"the true value cannot be {values[i]:g}",
        "Give `truth=` on the scale of the estimates.",
    )
    return truths


def _priors(source: Fit | Model, at: Any) -> dict[Any, Any]:
    found = source if isinstance(source, Fit) else fit(source, interval="plug-in")
    if at is None:
        return {None: found._posterior.plug_in()}
    parts, groups = conditionals(found), split(found.model.rows)
    return {
        variance: [(groups[g], p.model, p.priors(np.array([variance]))) for g, p in parts.items()]
        for variance in read_amounts("at", at, 1e300).tolist()
    }


@dataclass(frozen=True)
class _Score:
    measures: Array
    """One row for each of _MEASURES, one column a run."""
    unit_sums: Array
    """Of each unit's squared errors, and of their squares."""
    unconverged: int


def _block(plan: _Plan, item: tuple[int, bool, int]) -> dict[str, _Score]:
    (count, intervals, seed), model = item, plan.model
    rng, used = np.random.default_rng(seed), model.informative
    truth = np.zeros((count, len(model)))
    if isinstance(plan.truth, np.ndarray):
        truth[:] = plan.truth
    else:
        for at, part, prior in plan.truth:
            truth[:, at] = part.draw_population(prior.sample(count, rng), rng)
    data = model.simulate(truth, Priors.single(np.empty(0), 0), rng)
    scale, order, fit_seeds = (
        model.simulate_scale(count, rng),
        rng.random(truth.shape),
        seeds(rng, count),
    )
    raw = data if model.size is None else data / np.where(used, model.size, np.nan)

    def score(estimate: Array, ends: Array, unconverged: int = 0) -> _Score:
        true, own, shrunk, limits = (
            model.stretch * v[..., used] for v in (truth, raw, estimate, ends)
        )
        return _score(true, own, shrunk, limits, order[:, used], plan.top, unconverged)

    unknown = np.full((2, *truth.shape), np.nan)
    ends = unknown
    if intervals:
        reach = ndtri((1 + plan.level) / 2) * np.array(
            [model.with_data(*pair).se for pair in zip(data, scale, strict=True)]
        )
        ends = np.clip([raw - reach, raw + reach], *model.support)
    found = {"raw": score(raw, ends)}
    for name, options in plan.methods.items():
        estimate = (
            None
            if intervals or model.rows.groups is not None
            else model.batch(data, scale, options)
        )
        if estimate is not None:
            found[name] = score(estimate, unknown)
            continue
        own = {"level": plan.level, **options}
        try:
            fits = [
                run(model.with_data(data[i], scale[i]), own, fit_seeds[i]) for i in range(count)
            ]
        except InputError as error:
            raise InputError(f"{name}, on simulated data: {error}") from None
        columns = np.array([[f._column(c) for f in fits] for c in ("estimate", "lower", "upper")])
        found[name] = score(columns[0], columns[1:], sum(not f.converged for f in fits))
    return found


def _score(
    truth: Array, raw: Array, estimate: Array, ends: Array, order: Array, top: int, unconverged: int
) -> _Score:
    loss, raw_loss = (estimate - truth) ** 2, (raw - truth) ** 2
    # Ties among estimates are broken at random, and a unit tied with the true top counts as in it.
    picked = np.take_along_axis(truth, np.lexsort((order, -estimate))[:, :top], axis=1)
    covered = np.where(np.isnan(ends[0]), np.nan, (ends[0] <= truth) & (truth <= ends[1]))
    measures = [
        loss.mean(axis=1),
        np.sqrt(loss).mean(axis=1),
        (1 + np.sign((raw_loss - loss).sum(axis=1))) / 2,
        (1 + np.sign(raw_loss - loss)).mean(axis=1) / 2,
        (picked >= np.sort(truth, axis=1)[:, -top, None]).mean(axis=1),
        covered.mean(axis=1),
        (ends[1] - ends[0]).mean(axis=1),
    ]
    return _Score(np.array(measures), np.array([loss.sum(0), (loss**2).sum(0)]), unconverged)


def _summarize(scores: list[_Score], raw_loss: Array) -> dict[str, float]:
    measures = np.hstack([score.measures for score in scores])
    found: dict[str, float] = {}
    ratio = measures[0].mean() / raw_loss.mean()
    # The ratio of two means, to first order.
    improvement = 100 * (1 - ratio - (measures[0] - ratio * raw_loss) / raw_loss.mean())
    named = [*zip(_MEASURES, measures, strict=True)]
    for name, values in [named[0], ("improvement_percent", improvement), *named[1:]]:
        known = values[~np.isnan(values)]
        found |= {name: known.mean(), f"{name}_se": known.std(ddof=1) / len(known) ** 0.5}
    return found


def _unit_risks(model: Model, scores: list[_Score], runs: int) -> pd.DataFrame:
    mean, square = np.sum([score.unit_sums for score in scores], axis=0) / runs
    error = np.sqrt(np.maximum(square - mean**2, 0) / (runs - 1))
    return label_columns(model.rows)[model.informative].assign(risk=mean, risk_se=error)
