"""The normal model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm

from ebayes.core.hyperprior import Hyperprior
from ebayes.families import twin
from ebayes.families.normal.correlated import Correlated
from ebayes.families.normal.model import Normal


def build(model: Normal, hyperprior: Hyperprior, form: str) -> Any:
    units, dimension = twin.measured(model)
    errors, axes = model.errors, None
    if isinstance(errors, Correlated):
        # Along the covariance's eigenvectors the observations are independent.
        errors, axes, dimension = errors.rotated, errors.axes[:, units].T, "contrast"
    if form != "marginal" and not errors.variance.all():
        raise model.rows.error(
            f"An error of zero leaves the {form} form without a density. Use form='marginal'."
        )

    with pm.Model(coords={dimension: units, **twin.coordinates(model)}) as pymc_model:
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
            location = pm.Normal("theta", mean, sd, dims="unit")
        else:
            theta = mean + sd * pm.Normal("theta_raw", dims="unit")
            location = pm.Deterministic("theta", theta, dims="unit")
        if axes is not None:
            location = pm.math.dot(pm.Data("axes", axes), location)
        elif dimension != "unit":
            location = location[pm.Data("measured_units", units)]
        observed = pm.Data("observed", errors.x[units], dims=dimension)
        pm.Normal("y", location, pm.math.sqrt(noise), observed=observed, dims=dimension)
    return pymc_model
