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
    likelihood, sums = model.likelihood, model.likelihood.sums
    # Each node's sum of squares is a quadratic in the standardised coefficients.
    change = likelihood.contrast(hyperprior.coef_shift, hyperprior.coef_root)
    quadratic = change.T @ sums.products @ change
    squares = pm.Data("constant", quadratic[:, -1, -1].copy())
    if size := model.design.size:
        pm.modelcontext(None).add_coord("term", model.design.names)
        raw = (pm.Flat if hyperprior.coef_flat else pm.Normal)("coef_raw", dims="term")
        linear = pm.Data("linear", 2 * quadratic[:, -1, :size])
        square = pm.Data("square", quadratic[:, :size, :size].copy())
        squares = squares + ((linear + (square * raw).sum(axis=2)) * raw).sum(axis=1)
    noise = _scaled(pm.Data("sampling_variance", sums.variance), likelihood.df)
    total, count = twin.prior_sd(hyperprior) ** 2 + noise, pm.Data("count", sums.count)
    pm.Potential("y", -(count * pm.math.log(2 * np.pi * total) + squares / total).sum() / 2)
