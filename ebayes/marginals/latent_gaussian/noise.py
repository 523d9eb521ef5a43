"""How data arise from the true values, under a fit's own noise and auxiliary parameters."""

import numpy as np

from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.core.posterior import FOR_ROWS
from ebayes.core.response import GIVEN
from ebayes.core.shared_errors import OWN
from ebayes.marginals.latent_gaussian.rows import RowModel
from ebayes.numerics.arrays import Array
from ebayes.priors.levels import LevelPriors


def fitted_columns(model: Model, rows: RowModel, prior: LevelPriors) -> dict[str, Array]:
    """Those from which a likelihood reads what one prior says of each row's noise."""
    rows, count = rows.under(prior.psis[0]), len(model)
    columns = {GIVEN.format(k): values * np.ones(count) for k, values in enumerate(rows.values)}
    if prior.scale is None:
        return columns
    phi = prior.scale[0] * rows.ratio
    if model.likelihood.is_normal:
        return {"se": np.full(count, np.sqrt(phi))}
    return columns | {"dispersion": np.full(count, phi)}


def noise_columns(model: Model, rows: RowModel, prior: LevelPriors) -> dict[str, Array]:
    """The same, under the names that they have in a summary."""
    prefix = "" if model.likelihood.is_normal else FOR_ROWS
    return {prefix + name: values for name, values in fitted_columns(model, rows, prior).items()}


def has_error_of_its_mean(model: Model) -> bool:
    """Whether a record's `se` follows from its estimate, as a gamma's does."""
    return model.size is None and not model.likelihood.is_normal


def fitted_likelihood(model: Model, rows: RowModel, prior: LevelPriors) -> Likelihood:
    columns = fitted_columns(model, rows, prior)
    return model.likelihood.on(model.rows.with_columns(**columns)) if columns else model.likelihood


def observed(
    model: Model,
    rows: RowModel,
    priors: LevelPriors,
    rng: np.random.Generator,
    truth: Array,
    eta: Array | None = None,
) -> Array:
    """Data for each prior's true values. Where their `eta` is given, it holds any shared errors."""
    likelihood, rows = model.likelihood, rows.under(priors.psis)
    phi, response = priors.phi[:, None] * rows.ratio, likelihood.response
    if likelihood.is_normal and likelihood.noise:
        data = rng.normal(truth, np.sqrt(phi))
    elif eta is not None and OWN in model.rows.columns:
        data = rng.normal(truth, np.sqrt(rows.noise))
    elif likelihood.is_normal or model.prior.has_spread:
        return likelihood.simulate(truth, rng, priors.scale)
    else:
        noise = likelihood.noise_parameter
        size = likelihood.filled()[1] if noise is None else noise.of(phi)
        eta = response.predictor(size, truth, rows.values) if eta is None else eta
        data = response.random(rng, size, eta, rows.values)
    return np.where(likelihood.informative, data, np.nan)
