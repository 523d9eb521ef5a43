"""Does the prior have the right shape? Its rivals are fitted, and compared on held-out units."""

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.data.errors import InputError
from ebayes.data.rows import split
from ebayes.evaluation.selection import cross_validate
from ebayes.fitting.fit import fit
from ebayes.marginals.registry import join, priors_for

LEAST_UNITS, MOST_UNITS, FOLDS = 30, 5000, 5
DECISIVE = 10.0
"""A gain in log score that counts even if a few far units make all of it, and its error large."""


def rivals(model: Model, rng: np.random.Generator) -> dict[str, Fit]:
    """The model under each prior that it can take; for groups, the largest. Its own is first."""
    at = max(split(model.rows).values(), key=lambda at: model.informative[at].sum())
    width = model.rows.width  # a vector's cells stay together
    units = at[::width][model.informative[at].reshape(-1, width).any(axis=1)]
    priors = {prior.name: prior for prior in (model.prior, *priors_for(type(model.likelihood)))}
    if len(units) < LEAST_UNITS or len(priors) < 2 or "spread" in model.likelihood.options:
        return {}
    try:
        # This refuses correlated and exact errors, which only the normal prior takes.
        join(model.with_prior(priors_for(type(model.likelihood))[-1]))
        if len(units) > MOST_UNITS:
            units = np.sort(rng.choice(units, MOST_UNITS, False))
        part = model.take((units[:, None] + np.arange(width)).ravel())
        return {k: fit(part.with_prior(prior), interval="plug-in") for k, prior in priors.items()}
    except InputError:
        return {}


def scores(fits: dict[str, Fit], rng: np.random.Generator) -> pd.DataFrame | None:
    try:
        return cross_validate(fits, folds=FOLDS, seed=rng, progress=False) if fits else None
    except InputError:  # a category of the mean is too rare to be held out
        return None


def better_prior(table: pd.DataFrame | None, current: str) -> str | None:
    if table is None:
        return None
    row = table.set_index("model").loc[current]
    clear = -row["difference"] > min(max(2 * row["difference_se"], 2), DECISIVE)
    return str(table["model"].iloc[0]) if clear else None
