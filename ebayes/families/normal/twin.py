"""The normal model in PyMC."""

import numpy as np
import pymc as pm

from ebayes.core.hyperprior import Hyperprior
from ebayes.families import twin
from ebayes.families.normal.correlated import Correlated
from ebayes.families.normal.model import Normal


def build(model: Normal, hyperprior: Hyperprior, form: str) -> None:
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
    noise = pm.Data("sampling_variance", errors.variance[units], dims=dimension)
    if errors.df is not None:
        scale, half = pm.math.exp(pm.Flat("log_scale")), pm.Data("half_df", errors.df / 2)
        pm.Gamma("reported_scale", alpha=half, beta=half / scale, observed=np.ones(()))
        noise = scale * noise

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
