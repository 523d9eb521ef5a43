"""`cross_validate`: which model predicts a unit best from the others?"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.model import Model, check_model, without_units
from ebayes.core.progress import shows
from ebayes.core.result import Fit, fit_and_model
from ebayes.core.tables import annotated
from ebayes.core.workers import Workers, seeds
from ebayes.data.errors import InputError, check_count, counted, generator
from ebayes.fitting.by_name import posterior_of
from ebayes.numerics.arrays import Array, Positions, Seed
from ebayes.terms.groups import group_codes

_ONE_AT_A_TIME = 200


@shows("Cross-validating")
def cross_validate(
    candidates: Mapping[str, Model | Fit],
    *,
    of: str | None = None,
    folds: int | None = None,
    seed: Seed = 0,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Leave each unit out, refit the prior, and score the log density of that unit's data.

    Parameters
    ----------
    candidates
        Named models of the same data, with different formulas or priors. A fit brings its method.
    of
        A column, or columns as in "a:b", whose groups are left out whole and scored as one.
    folds
        Leave out so many random parts in turn. By default one unit at a time, or 10 parts if
        there are over 200 units.

    Returns
    -------
    The best model first. `log_score` sums over the units, and higher is better; `difference` is
    its gap to the best, and `difference_se` that gap's standard error.
    """
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError("Give the models with their names, as in {'flat': one, 'line': other}.")
    sources = zip(candidates, map(fit_and_model, candidates.values()), strict=True)
    pairs = {
        name: (model, given.internal.options if given else {}) for name, (given, model) in sources
    }
    first, rng = next(iter(pairs.values()))[0], generator(seed)
    for name, (model, _) in pairs.items():
        check_model(model, "cross_validate")
        same = model.likelihood.arguments[0] == first.likelihood.arguments[0] and np.array_equal(
            model.observed, first.observed, equal_nan=True
        )
        if not same or not np.array_equal(model.informative, first.informative):
            raise InputError(f"{name} has other data than the first model. Give them all the same.")
    units = np.flatnonzero(first.informative.reshape(-1, first.rows.width).any(axis=1))
    sets: Any = units[:, None]
    if of is not None:
        codes = group_codes(first.rows, tuple(str(of).split(":")))[0][:: first.rows.width][units]
        sets = [units[at] for at in pd.Series(codes).groupby(codes).indices.values()]
    if folds is None:
        folds = len(sets) if len(sets) <= _ONE_AT_A_TIME else 10
    order = np.array_split(rng.permutation(len(sets)), check_count("folds", folds, 2, len(sets)))
    parts = [[sets[i] for i in part] for part in order]
    items, scores, notes = list(zip(parts, seeds(rng, folds), strict=True)), {}, []
    for name, (model, options) in pairs.items():
        try:
            task = partial(_held_out, model, options)
            results = Workers(jobs, client, progress).map(task, items, "Cross-validating")
        except InputError as error:
            raise InputError(f"{name}, with some units left out: {error}") from None
        scores[name] = np.concatenate([values for values, _ in results])
        if failed := sum(not converged for _, converged in results):
            notes.append(f"{name} did not converge in {counted(failed, 'refit')}.")
    names = sorted(scores, key=lambda name: -scores[name].sum())
    gaps = np.array([scores[name] - scores[names[0]] for name in names])
    table = pd.DataFrame(
        {
            "model": names,
            "log_score": [scores[name].sum() for name in names],
            "difference": gaps.sum(axis=1),
            "difference_se": gaps.std(axis=1, ddof=1) * len(sets) ** 0.5,
        }
    )
    close = table.loc[table["difference"] >= -2 * table["difference_se"], "model"][1:]
    rivals = f", but is not clearly better than {', '.join(map(str, close))}" if len(close) else ""
    return annotated(
        table,
        f"{names[0]} predicts held-out {'units' if of is None else 'groups'} best{rivals}.",
        notes,
        folds=folds,
    )


def _held_out(model: Model, options: Any, item: tuple[list[Positions], int]) -> tuple[Array, bool]:
    """The log density of each set of units, given all that are in none of the sets."""
    (sets, seed), data, width = item, model.likelihood.y, model.rows.width
    posterior, converged = posterior_of(without_units(model, np.concatenate(sets)), options, seed)
    density, scores = np.zeros(len(model)), np.zeros(len(sets))
    for at, part, prior in posterior.plug_in():
        if part.model.design.levels:
            from ebayes.marginals.latent_gaussian.posterior import held_out

            scores += held_out(
                part, prior, data[at], [np.flatnonzero(np.isin(at, s)) for s in sets]
            )
            continue
        whole = part.on(part.model.with_data(data[at]))
        density[at[whole.model.informative]] = whole.log_likelihood(prior)[0]
    by_unit = density.reshape(-1, width).sum(axis=1)
    return scores + [by_unit[units].sum() for units in sets], converged
