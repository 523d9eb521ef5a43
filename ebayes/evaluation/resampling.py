"""The jackknife and the bootstrap, turned on a fitted prior."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model, without_units
from ebayes.core.progress import shows
from ebayes.core.result import Fit, check_fit, label_columns
from ebayes.core.tables import annotated
from ebayes.core.workers import Workers, seeds
from ebayes.data.errors import InputError, check_choice, check_count, counted, generator, listing
from ebayes.data.rows import split
from ebayes.fitting.bootstrap import resampled
from ebayes.fitting.by_name import run
from ebayes.numerics.arrays import Seed
from ebayes.posteriors.grouped import posterior_of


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
    workers, rng, tables, notes = Workers(jobs, client, progress), generator(seed), [], []
    labels, width = label_columns(fit.model.rows), fit.model.rows.width
    for at, model, values in _own_priors(fit).values():
        refits = _without_each(fit, model, rng, workers).reindex(columns=list(values))
        change = refits - pd.Series(values)
        error = _jackknife_errors(change, model)
        scaled = (change.abs() / error.where(error > 0, np.inf)).max(axis=1)
        tables.append(change.assign(influence=scaled).set_axis(at[::width]))
    found = pd.concat(tables).reindex(range(0, len(labels), width))
    table = (
        labels[::width].drop(columns="category", errors="ignore").join(found).reset_index(drop=True)
    )
    lost = table.loc[table["influence"].isna(), "unit"]
    if len(lost) == len(table):
        raise InputError("The prior cannot be fitted with a unit fewer. Add units.")
    if len(lost):
        notes.append(f"No prior of their own could be fitted without {listing(lost, 5)}.")
    top = table.iloc[table["influence"].argmax()]
    summary = f"Leaving out {top['unit']} matters most: {top['influence']:.2f} standard errors."
    return annotated(table, summary, notes, parameters=list(found.columns[:-1]))


@shows("Refitting")
def prior_errors(
    fit: Fit,
    error: str = "jackknife",
    *,
    resamples: int = 200,
    seed: Seed = None,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Each parameter of the prior, with its `jackknife` or parametric `bootstrap` error."""
    check_fit(fit, "prior_errors")
    check_choice("error", error, ("jackknife", "bootstrap"))
    workers, rng, tables, lost = Workers(jobs, client, progress), generator(seed), [], 0
    for group, (_, model, values) in _own_priors(fit).items():
        if error == "jackknife":
            found = _without_each(fit, model, rng, workers).reindex(columns=list(values))
            se = _jackknife_errors(found, model)
        else:
            ((_, fitted, prior),) = posterior_of(fit.internal.posterior, group).plug_in()
            task = partial(_of_resample, model, fitted, prior, _options(fit))
            items = seeds(rng, check_count("resamples", resamples, 10))
            found = pd.DataFrame(workers.map(task, items, "Resampling"), columns=list(values))
            se = found.std()
        lost += int(found.isna().all(axis=1).sum())
        table = pd.DataFrame(
            {"parameter": list(values), "estimate": values.values(), "se": se.array}
        )
        tables.append(table if group is None else table.assign(group=group))
    notes = [f"{counted(lost, 'refit')} failed, and the errors rest on the others."] * (lost > 0)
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
    own = {
        g: (at, model.take(at), _named(model, fit.prior[g]))
        for g, at in groups
        if not fallback[at[0]]
    }
    if not own:
        raise InputError("No group has a prior of its own. Leave out `by=`.")
    return own


def _options(fit: Fit) -> dict[str, Any]:
    return {**fit.internal.options, "interval": "plug-in"}


def _without_each(
    fit: Fit, model: Model, rng: np.random.Generator, workers: Workers
) -> pd.DataFrame:
    items = list(enumerate(seeds(rng, len(model) // model.rows.width)))
    return pd.DataFrame(workers.map(partial(_without, model, _options(fit)), items, "Refitting"))


def _without(model: Model, options: Mapping[str, Any], item: tuple[int, int]) -> dict[str, float]:
    try:
        found = run(without_units(model, np.array([item[0]])), options, item[1])
        return _named(model, found.prior)
    except InputError:
        return {}


def _of_resample(
    model: Model, fitted: Marginal[Any], prior: Any, options: Any, seed: int
) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    return _named(model, run(resampled(model, fitted, prior, rng), options, rng).prior)


def _jackknife_errors(values: pd.DataFrame, model: Model) -> "pd.Series[float]":
    used = values[model.informative.reshape(len(values), -1).any(axis=1)]
    return ((used.count() - 1) * used.var(ddof=0)) ** 0.5


def _named(model: Model, prior: Mapping[str, Any]) -> dict[str, float]:
    """The estimated numbers of a `Fit.prior`, with those of any levels and noise last."""
    levels = prior.get("levels", {}).items()
    found = {f"sd[{key}, {term}]": sd for key, own in levels for term, sd in own["sd"].items()}
    found |= {f"rho[{key}]": own["rho"] for key, own in levels if "rho" in own}
    found |= {f"spread[{term}]": coef for term, coef in prior.get("spread", {}).items()}
    return (
        model.prior.named_values(prior) | found | {k: prior[k] for k in {"noise_sd"} & prior.keys()}
    )
