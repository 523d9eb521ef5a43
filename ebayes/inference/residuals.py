"""`residuals`: each row's, about its own estimate and about the population's mean."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.core.result import Fit, check_fit
from ebayes.core.unit_tables import label_columns
from ebayes.data.errors import generator
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array, Seed, blocks


def residuals(fit: Fit, *, seed: Seed = 0) -> pd.DataFrame:
    """A row for each of the fit's; one without data has no residuals.

    Returns
    -------
    `fitted`, the estimate; the raw value less that, as `conditional`; and less the prediction with
    no random effects, as `marginal`. With `log=` they are of the logarithms. `quantile` is the
    normal score of the row among what the others predict for it, and is standard normal if the
    model is right (Dunn and Smyth 1996). Except for normal rows it is simulated, with `seed`.
    """
    check_fit(fit, "residuals")
    model, rng = fit.model, generator(seed)
    population, scores = np.empty((2, len(model)))
    for at, marginal, prior in fit.internal.posterior.plug_in():
        population[at], scores[at] = (
            _without_effects(marginal, prior),
            _scores(marginal, prior, rng),
        )
    raw, fitted = np.where(model.informative, model.observed, np.nan), fit.internal["estimate"]
    return label_columns(model.rows).assign(
        fitted=fitted * model.stretch,
        conditional=(raw - fitted) * model.stretch,
        marginal=(raw - population) * model.stretch,
        quantile=np.where(model.informative, scores, np.nan),
    )


def _without_effects(marginal: Any, prior: Any) -> Array:
    if not pairing(marginal.model).is_engine:
        return np.asarray(marginal.population(prior).mean[0])
    system, fitted = marginal.system, marginal.under(prior)
    latent = fitted.mean.copy()
    for level, at in zip(system.levels, system.effects, strict=True):
        latent[at] *= level.term.is_curve
    latent[system.shared] = 0
    return np.asarray(
        fitted.rows.expected(system.offset + fitted.eta(latent)[:, 0], fitted.mode.phi)
    )


def _scores(marginal: Any, prior: Any, rng: np.random.Generator) -> Array:
    model, y = marginal.model, marginal.model.likelihood.y
    if model.likelihood.is_normal and not model.prior.is_mixture:
        return np.asarray(marginal.standardize(y[None], prior)[0])
    count, (below, tied) = int(np.clip(20_000_000 // len(y), 200, 4000)), np.zeros((2, len(y)))
    for at in blocks(count, len(y), 1 << 19):
        data = marginal.replicate(prior.take(np.zeros(at.stop - at.start, np.intp)), rng)
        below, tied = below + (data < y).sum(axis=0), tied + (data == y).sum(axis=0)
    # The row itself is one more draw, and takes a random place among those that tie with it.
    return np.asarray(ndtri((below + rng.random(len(y)) * (tied + 1)) / (count + 1)))
