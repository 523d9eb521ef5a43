"""The normal model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm

from ebayes.core.hyperprior import Hyperprior
from ebayes.families import twin
from ebayes.families.normal.correlated import Correlated
from ebayes.families.normal.model import Normal


def build(model: Normal, hyperprior: Hyperprior, form: str) -> None:
    if form == "summed":
        _summed(model, hyperprior)
        return
    errors = model.errors.rotated if isinstance(model.errors, Correlated) else model.errors
    if form != "marginal" and not errors.variance.all():
        raise model.rows.error(
            f"An error of zero leaves the {form} form without a density. Use form='marginal'."
        )

    twin.add_coordinates(model)
    (units, dimension), unit = twin.measured(model), twin.named("unit")
    if isinstance(model.errors, Correlated):
        # Along the covariance's eigenvectors the observations are independent.
        dimension = twin.named("contrast")
        pm.modelcontext(None).add_coord(dimension, units)
    mean, sd = twin.predictor(model, hyperprior), twin.prior_sd(hyperprior)
    variance = pm.Deterministic("variance", sd**2)
    noise = _scaled(pm.Data("sampling_variance", errors.variance[units], dims=dimension), errors.df)

    if form == "marginal":
        location, noise = mean, noise + variance
    elif form == "centered":
        location = pm.Normal("theta", mean, sd, dims=unit)
    else:
        theta = mean + sd * pm.Normal("theta_raw", dims=unit)
        location = pm.Deterministic("theta", theta, dims=unit)
    if isinstance(model.errors, Correlated):
        location = (pm.Data("axes", model.errors.axes[:, units].T) * location).sum(axis=1)
    else:
        location = twin.on_measured(model, location)
    observed = pm.Data("observed", errors.x[units], dims=dimension)
    pm.Normal("y", location, pm.math.sqrt(noise), observed=observed, dims=dimension)


def _scaled(noise: Any, df: float | None) -> Any:
    """The true sampling variances, where those reported share an estimated scale."""
    if df is None:
        return noise
    scale, half = pm.math.exp(pm.Flat("log_scale")), pm.Data("half_df", df / 2)
    pm.Gamma("reported_scale", alpha=half, beta=half / scale, observed=np.ones(()))
    return scale * noise


def _summed(model: Normal, hyperprior: Hyperprior) -> None:
    """The marginal form on the nodes of `sums`, whose cost does not grow with the units."""
    likelihood = model.likelihood
    start, step = likelihood.contrast(hyperprior.coef_shift, hyperprior.coef_root)
    contrast = pm.Data("contrast_start", start)
    if model.design.size:
        pm.modelcontext(None).add_coord("term", model.design.names)
        raw = (pm.Flat if hyperprior.coef_flat else pm.Normal)("coef_raw", dims="term")
        contrast = contrast + (pm.Data("contrast_step", step) * raw).sum(axis=1)
    noise, count, products = (pm.Data(*item) for item in vars(likelihood.sums).items())
    total = twin.prior_sd(hyperprior) ** 2 + _scaled(noise, likelihood.df)
    squares = (products * contrast[:, None] * contrast).sum(axis=(1, 2))
    pm.Potential("y", -(count * pm.math.log(2 * np.pi * total) + squares / total).sum() / 2)
