"""The jackknife and the bootstrap, turned on a fitted prior."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model, refuse_earlier, without_units
from ebayes.core.progress import shows
from ebayes.core.result import Fit, check_fit
from ebayes.core.tables import annotated
from ebayes.core.unit_tables import label_columns
from ebayes.core.workers import Workers, seeds
from ebayes.data.errors import InputError, check_choice, check_count, counted, generator, listing
from ebayes.data.rows import split
from ebayes.evaluation.independent import outermost
from ebayes.fitting.bootstrap import resampled
from ebayes.fitting.by_name import run
from ebayes.numerics.arrays import Mask, Positions, Seed
from ebayes.posteriors.grouped import posterior_of

_RESAMPLES = 200


@shows("Refitting")
def influence(
    fit: Fit, *, seed: Seed = None, jobs: int = 1, client: Any = None, progress: bool | None = None
) -> pd.DataFrame:
    """How the prior changes when each unit is left out.

    Returns
    -------
    A row for each unit, with the change in each parameter; and `influence`, the largest of them
    in that parameter's jackknife errors. For counts the spread is 1/concentration or 1/shape,
    which stays finite at complete pooling.
    """
    check_fit(fit, "influence")
    refuse_earlier(fit.model, "influence")
    workers, rng, tables, notes = Workers(jobs, client, progress), generator(seed), [], []
    labels, width = label_columns(fit.model.rows), fit.model.rows.width
    for group, (at, model, values) in _own_priors(fit).items():
        refits = _without_each(fit, model, _each_unit(model), rng, workers).reindex(
            columns=list(values)
        )
        change = refits - pd.Series(values)
        if model.design.levels:
            error = _errors(fit, group, model, "jackknife", _RESAMPLES, rng, workers)[0].reindex(
                list(values)
            )
        else:
            error = _jackknife_variance(change[_has_data(model)]) ** 0.5
        scaled = (change.abs() / error.where(error > 0, np.inf)).max(axis=1)
        tables.append(change.assign(influence=scaled).set_axis(at[::width]))
    changes = pd.concat(tables).reindex(range(0, len(labels), width))
    table = (
        labels[::width]
        .drop(columns="category", errors="ignore")
        .join(changes)
        .reset_index(drop=True)
    )
    lost = table.loc[table["influence"].isna(), "unit"]
    if len(lost) == len(table):
        raise InputError("The prior cannot be fitted with a unit fewer. Add units.")
    if len(lost):
        notes.append(f"No prior of their own could be fitted without {listing(lost, 5)}.")
    top = table.iloc[table["influence"].argmax()]
    summary = f"Leaving out {top['unit']} matters most: {top['influence']:.2f} standard errors."
    return annotated(table, summary, notes, parameters=list(changes.columns[:-1]))


@shows("Refitting")
def prior_errors(
    fit: Fit,
    error: str = "jackknife",
    *,
    resamples: int = _RESAMPLES,
    seed: Seed = None,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Each parameter of the prior, with its `jackknife` or parametric `bootstrap` error.

    With grouping terms the jackknife leaves out whole groups, of the outermost factor. The
    variances of crossed factors are added, which errs on the large side. A map or a single series
    has no independent groups, and gets the bootstrap.
    """
    check_fit(fit, "prior_errors")
    refuse_earlier(fit.model, "prior_errors")
    check_choice("error", error, ("jackknife", "bootstrap"))
    workers, rng, tables, lost = Workers(jobs, client, progress), generator(seed), [], 0
    for group, (_, model, values) in _own_priors(fit).items():
        se, failures = _errors(fit, group, model, error, resamples, rng, workers)
        se, lost = se.reindex(list(values)), lost + failures
        table = pd.DataFrame(
            {"parameter": list(values), "estimate": values.values(), "se": se.array}
        )
        tables.append(table if group is None else table.assign(group=group))
    notes = [f"{counted(lost, 'refit')} failed, and the errors rest on the others."] * (lost > 0)
    if error == "jackknife" and outermost(fit.model) is None:
        error = "bootstrap"
        notes.append(
            "A map or a series ties all the rows together, so the jackknife has no groups to leave "
            "out. These errors are the bootstrap's."
        )
    if fit.boundary:
        notes.append(
            "The prior is at its boundary, where errors mislead. Read its interval instead."
        )
    return annotated(
        pd.concat(tables, ignore_index=True), f"The prior, with {error} errors.", notes
    )


def _own_priors(fit: Fit) -> dict[Any, tuple[Any, Model, dict[str, float]]]:
    """The positions, model and parameters of each group that has a prior of its own."""
    model = fit.model
    if model.rows.groups is None:
        return {None: (np.arange(len(model)), model, _named(model, fit.prior))}
    groups, fallback = split(model.rows).items(), fit.internal["fallback"]
    priors = {
        g: (at, model.take(at), _named(model, fit.prior[g]))
        for g, at in groups
        if not fallback[at[0]]
    }
    if not priors:
        raise InputError("No group has a prior of its own. Leave out `by=`.")
    return priors


def _options(fit: Fit) -> dict[str, Any]:
    return {**fit.internal.options, "interval": "plug-in"}


def _errors(
    fit: Fit,
    group: Hashable,
    model: Model,
    error: str,
    resamples: int,
    rng: np.random.Generator,
    workers: Workers,
) -> "tuple[pd.Series[float], int]":
    """Those of one prior, and how many refits failed."""
    groupings = outermost(model)
    if error == "bootstrap" or groupings is None:
        ((_, fitted, prior),) = posterior_of(fit.internal.posterior, group).plug_in()
        task = partial(_of_resample, model, fitted, prior, _options(fit))
        items = seeds(rng, check_count("resamples", resamples, 10))
        refits = pd.DataFrame(workers.map(task, items, "Resampling"))
        return refits.std(), int(refits.isna().all(axis=1).sum())
    if groupings:
        used = np.flatnonzero(model.informative)
        ways = [
            [used[at] for at in pd.Series(used).groupby(grouping.codes[used]).indices.values()]
            for grouping in groupings
        ]
        tables = [_without_each(fit, model, sets, rng, workers) for sets in ways]
    else:
        tables = [_without_each(fit, model, _each_unit(model), rng, workers)[_has_data(model)]]
    for grouping, table in zip(groupings, tables, strict=False):
        if table.count().max() < 2 or table.empty:
            raise InputError(
                f"The prior cannot be fitted with one {grouping.key} fewer. Use the bootstrap."
            )
    variance = pd.concat([*map(_jackknife_variance, tables)], axis=1).sum(axis=1, skipna=False)
    return variance**0.5, sum(int(table.isna().all(axis=1).sum()) for table in tables)


def _each_unit(model: Model) -> list[Positions]:
    return list(np.arange(len(model) // model.rows.width)[:, None])


def _has_data(model: Model) -> Mask:
    return np.asarray(model.informative.reshape(-1, model.rows.width).any(axis=1))


def _without_each(
    fit: Fit, model: Model, sets: list[Positions], rng: np.random.Generator, workers: Workers
) -> pd.DataFrame:
    items = list(zip(sets, seeds(rng, len(sets)), strict=True))
    return pd.DataFrame(workers.map(partial(_without, model, _options(fit)), items, "Refitting"))


def _without(
    model: Model, options: Mapping[str, Any], item: tuple[Positions, int]
) -> dict[str, float]:
    units, seed = item
    try:
        return _named(model, run(without_units(model, units), options, seed).prior)
    except InputError:
        return {}


def _of_resample(
    model: Model, fitted: Marginal[Any], prior: Any, options: Any, seed: int
) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    try:
        return _named(model, run(resampled(model, fitted, prior, rng), options, rng).prior)
    except InputError:  # as when a resample of rare events has none
        return {}


def _jackknife_variance(refits: pd.DataFrame) -> "pd.Series[float]":
    return (refits.count() - 1) * refits.var(ddof=0)


def _named(model: Model, prior: Mapping[str, Any]) -> dict[str, float]:
    """The estimated numbers of a `Fit.prior`, with those of any levels and noise last."""
    levels = prior.get("levels", {}).items()
    values = {f"sd[{key}, {term}]": sd for key, level in levels for term, sd in level["sd"].items()}
    values |= {f"rho[{key}]": level["rho"] for key, level in levels if "rho" in level}
    for key in ("spread", "dispersion", "zero"):
        values |= {f"{key}[{term}]": coef for term, coef in prior.get(key, {}).items()}
    for block in model.likelihood.shapes:
        each = np.ravel(prior[block.name]).tolist()
        values |= {block.name + f"[{k}]" * (len(each) > 1): v for k, v in enumerate(each, 1)}
    if (noise := model.likelihood.noise_parameter) is not None:
        values[noise.name] = prior[noise.name]
    return model.prior.named_values(prior) | values
