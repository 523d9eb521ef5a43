"""`simulate`: how methods would fare on the user's own design, over repeated data."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.core.likelihood import random_scales
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model, check_model
from ebayes.core.priors import Priors
from ebayes.core.progress import shows
from ebayes.core.result import Fit, fit_and_model
from ebayes.core.tables import Scores
from ebayes.core.unit_tables import label_columns
from ebayes.core.workers import Workers, seeds
from ebayes.data.errors import InputError, check_count, check_share, generator, read_amounts
from ebayes.data.rows import split
from ebayes.evaluation.risk import conditionals
from ebayes.fitting.by_name import read_methods, run
from ebayes.fitting.fit import fit
from ebayes.marginals.latent_gaussian.drawn_effects import draw_effects, effects_by_level
from ebayes.marginals.latent_gaussian.marginal import draw_rows
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array, Seed, blocks
from ebayes.posteriors.reconciled import at_level

_MEASURES = ("risk", "absolute_error", "p_closer", "units_closer", "top_found", "coverage", "width")
_MOST_TASKS = 40
_Task: TypeAlias = tuple[int, int, bool, np.random.Generator]
"""So many runs, in blocks of a size, with intervals or not, and the source of their seeds."""


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Scores):
    """`methods` has a row for each method (and variance); `units` has each unit's own risk."""

    units: pd.DataFrame


@dataclass(frozen=True)
class _Plan:
    model: Model
    methods: Mapping[str, Mapping[str, Any]]
    truth: Array | list[tuple[Any, Marginal[Any], Priors]]
    """Fixed true values, or the priors that they are drawn from."""
    top: int
    level: float
    of: str | None


@shows("Simulating")
def simulate(
    source: Fit | Model,
    methods: Any = None,
    *,
    truth: Any = None,
    at: Any = None,
    of: str | None = None,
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
    of
        A grouping term, whose effects are then scored. The raw ones are those without pooling,
        and each run leaves out the groups whose raw effect is infinite.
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
    given, model = fit_and_model(source)
    check_model(model, "simulate")
    if truth is not None and at is not None:
        raise InputError("`truth=` fixes the true values and `at=` draws them. Give one of them.")
    if model.design.levels:  # raw records have no errors until they are fitted
        given = given or fit(model, interval="plug-in")
        model = given.model
    if of is not None and (given is None or model.grouped or truth is not None or at is not None):
        raise InputError(
            "`of=` needs grouping terms, and no `by=`, `truth=` or `at=`. Leave it out."
        )
    scored = model if given is None else at_level(given, of).model
    count, rng = int(np.sum(scored.informative | np.isinf(scored.observed))), generator(seed)
    top = max(1, count // 10) if top is None else check_count("top", top, 1, count)
    chosen, level = read_methods(model, methods), check_share("level", level, 0.95)
    settings: dict[Any, Any]
    if truth is not None:
        settings = {None: _fixed(model, truth)}
    else:
        settings = _priors(given or fit(model, interval="plug-in"), at)

    runs = check_count("runs", runs, 2)
    # Small blocks while every run needs its own fit, then large ones for the vectorised rules.
    first = min(runs, check_count("interval_runs", interval_runs, 2))
    stages = ((first, 25, True), (runs - first, max(1, (1 << 15) // len(model)), False))
    # Every variance gets the same seeds, which makes the curves smooth.
    items = [task for stage in stages for task in _tasks(*stage, rng)]
    rows, units, notes = [], [], []
    for variance, setting in settings.items():
        task = partial(_task, _Plan(model, chosen, setting, top, level, of))
        scores = _added(Workers(jobs, client, progress).map(task, items, "Simulating"))
        start = {} if variance is None else {"variance": variance}
        for name, score in scores.items():
            rows.append(start | {"method": name} | _summarize(score, scores["raw"]))
            units.append(_unit_risks(scored, score).assign(**start, method=name))
            if score.unconverged:
                notes.append(
                    f"{name} did not converge in {score.unconverged:,} runs, which are kept."
                )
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


def _priors(fitted: Fit, at: Any) -> dict[Any, Any]:
    if at is None:
        return {None: fitted.internal.posterior.plug_in()}
    parts, groups = conditionals(fitted), split(fitted.model.rows)
    return {
        variance: [
            (groups[g], p.marginal, p.priors(np.array([variance]))) for g, p in parts.items()
        ]
        for variance in read_amounts("at", at, 1e300).tolist()
    }


@dataclass(frozen=True)
class _Score:
    """Running totals, whose size does not grow with the runs."""

    count: Array
    mean: Array
    squares: Array
    """Of deviations. Each has one entry for each of _MEASURES, then one for the risk less raw's."""
    unit_sums: Array
    """Of each unit's runs, of its squared errors, and of their squares."""
    unconverged: int

    def __add__(self, other: "_Score") -> "_Score":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        return _Score(
            count,
            self.mean + share * gap,
            self.squares + other.squares + gap**2 * self.count * share,
            self.unit_sums + other.unit_sums,
            self.unconverged + other.unconverged,
        )


def _added(parts: Iterable[dict[str, _Score]]) -> dict[str, _Score]:
    return reduce(lambda total, part: {name: total[name] + part[name] for name in total}, parts)


def _tasks(runs: int, size: int, intervals: bool, rng: np.random.Generator) -> Iterator[_Task]:
    """Blocks of a size, shared among a few tasks. Each task redraws its own blocks' seeds."""
    for part in blocks(runs, budget=size * max(1, -(-runs // (size * _MOST_TASKS)))):
        yield part.stop - part.start, size, intervals, copy.deepcopy(rng)
        for some in blocks(-(-(part.stop - part.start) // size)):
            seeds(rng, some.stop - some.start)


def _task(plan: _Plan, task: _Task) -> dict[str, _Score]:
    runs, size, intervals, rng = *task[:3], copy.deepcopy(task[3])
    counts = (part.stop - part.start for part in blocks(runs, budget=size))
    block = _block if plan.of is None else _block_of_effects
    return _added(block(plan, count, intervals, *seeds(rng, 1)) for count in counts)


def _block(plan: _Plan, count: int, intervals: bool, seed: int) -> dict[str, _Score]:
    model = plan.model
    rng, used = np.random.default_rng(seed), model.informative
    truth = np.zeros((count, len(model)))
    if isinstance(plan.truth, np.ndarray):
        truth[:] = plan.truth
    else:
        for at, part, prior in plan.truth:
            truth[:, at] = part.draw_population(prior.sample(count, rng), rng)
    data = model.likelihood.simulate(truth, rng)
    scale = random_scales(model.likelihood, count, rng)
    order, fit_seeds = rng.random(truth.shape), seeds(rng, count)
    raw = data if model.size is None else data / np.where(used, model.size, np.nan)

    def score(estimate: Array, ends: Array, unconverged: int = 0) -> _Score:
        true, raw_values, shrunk, limits = (
            model.stretch * v[..., used] for v in (truth, raw, estimate, ends)
        )
        return _score(true, raw_values, shrunk, limits, order[:, used], plan.top, unconverged)

    unknown = np.full((2, *truth.shape), np.nan)
    ends = unknown
    if intervals:
        reach = ndtri((1 + plan.level) / 2) * np.array(
            [model.with_data(*pair).se for pair in zip(data, scale, strict=True)]
        )
        ends = np.clip([raw - reach, raw + reach], *model.support)
    scores = {"raw": score(raw, ends)}
    for name, options in plan.methods.items():
        method = pairing(model).methods.get(options["method"])
        in_bulk = None if method is None or intervals or model.grouped else method.for_replicates
        if in_bulk and (estimate := in_bulk(model, data, scale, options)) is not None:
            scores[name] = score(estimate, unknown)
            continue
        settings = {"level": plan.level, **options}
        try:
            fits = [
                run(model.with_data(data[i], scale[i]), settings, fit_seeds[i])
                for i in range(count)
            ]
        except InputError as error:
            raise InputError(f"{name}, on simulated data: {error}") from None
        columns = np.array([[f.internal[c] for f in fits] for c in ("estimate", "lower", "upper")])
        scores[name] = score(columns[0], columns[1:], sum(not f.converged for f in fits))
    return scores


def _block_of_effects(plan: _Plan, count: int, intervals: bool, seed: int) -> dict[str, _Score]:
    model, rng, parts = plan.model, np.random.default_rng(seed), list[Any](plan.truth)
    marginal, priors = parts[0][1], parts[0][2].sample(count, rng)
    effects = draw_effects(model.design, priors, rng)
    data = model.likelihood.simulate(draw_rows(marginal, priors, effects, rng), rng)
    truth = effects_by_level(model.design, effects)[str(plan.of)].reshape(count, -1)
    order, z = rng.random(truth.shape), ndtri((1 + plan.level) / 2)

    def score(run_number: int, level: Fit, columns: Array, unconverged: bool) -> _Score:
        """Of the groups that have a finite raw effect in this run."""
        used, here = level.model.informative, np.s_[run_number : run_number + 1]
        columns, raw = columns[:, None, used], level.model.observed[None, used]
        top = min(plan.top, int(used.sum()))
        if not top:
            none = np.zeros(len(_MEASURES) + 1)
            return _Score(none, none, none, np.zeros((3, len(used))), unconverged)
        ranked = truth[here, used], raw, columns[0], columns[1:], order[here, used]
        scored, sums = _score(*ranked, top, unconverged), np.zeros((3, len(used)))
        sums[:, used] = scored.unit_sums
        return replace(scored, unit_sums=sums)

    runs = []
    for number, y in enumerate(data):
        scores: dict[str, _Score] = {}
        for name, options in plan.methods.items():
            level = at_level(
                run(model.with_data(y), {"level": plan.level, **options}, rng), plan.of
            )
            if not scores:
                raw = level.model.observed + np.outer([0, -z, z], level.model.se)
                scores["raw"] = score(number, level, raw, False)
            columns = np.array([level.internal[c] for c in ("estimate", "lower", "upper")])
            scores[name] = score(number, level, columns, not level.converged)
        runs.append(scores)
    return _added(runs)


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
        (loss - raw_loss).mean(axis=1),
    ]
    count = np.sum(~np.isnan(measures), axis=1)
    mean = np.nansum(measures, axis=1) / np.maximum(count, 1)
    squares = np.nansum((measures - mean[:, None]) ** 2, axis=1)
    unit_sums = np.array([np.full(loss.shape[1], len(loss)), loss.sum(0), (loss**2).sum(0)])
    return _Score(count, mean, squares, unit_sums, unconverged)


def _summarize(method: _Score, raw: _Score) -> dict[str, float]:
    errors, raw_errors = (
        score.squares / (score.count - 1) / score.count for score in (method, raw)
    )
    ratio, raw_error = method.mean[0] / raw.mean[0], raw_errors[0]
    # To first order, the ratio's error is that of the risk less so many times the raw one.
    error = (1 - ratio) * errors[0] + ratio * errors[-1] - ratio * (1 - ratio) * raw_error
    improvement = "improvement_percent", 100 * (1 - ratio), max(error, 0) * (100 / raw.mean[0]) ** 2
    named = [*zip(_MEASURES, method.mean, errors, strict=False)]
    figures: dict[str, float] = {}
    for name, value, variance in [named[0], improvement, *named[1:]]:
        figures |= {name: value, f"{name}_se": variance**0.5}
    return figures


def _unit_risks(model: Model, score: _Score) -> pd.DataFrame:
    labels = label_columns(model.rows)
    if len(labels) > score.unit_sums.shape[1]:
        labels = labels[model.informative]
    is_scored = score.unit_sums[0] > 1
    runs, total, squares = score.unit_sums[:, is_scored]
    mean = total / runs
    error = np.sqrt(np.maximum(squares / runs - mean**2, 0) / (runs - 1))
    return pd.DataFrame(labels[is_scored].assign(risk=mean, risk_se=error))
