"""The normal model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm

from ebayes.bayes import compat, programs
from ebayes.bayes.twin import Twin, named
from ebayes.marginals.normal_normal.marginal import CorrelatedNormal, NormalNormal
from ebayes.numerics.densities import log_normal

_SUMMED = 500  # with more units than this, the sampler gets the summed form


class NormalTwin(Twin[NormalNormal]):
    def add_variables(self, form: str) -> None:
        if form == "summed":
            self._add_sums()
            return
        model, errors = self.model, self.marginal.errors.independent()
        axes = self.marginal.axes if isinstance(self.marginal, CorrelatedNormal) else None
        if form != "marginal" and not errors.variance.all():
            raise model.rows.error(
                f"An error of zero leaves the {form} form without a density. Use form='marginal'."
            )
        (units, dimension), unit = self.add_coordinates(), named("unit")
        if axes is not None:  # along the covariance's eigenvectors the observations are independent
            pm.modelcontext(None).add_coord(dimension := named("contrast"), units)
        mean, sd = self.predictor(), self.prior_sd()
        variance = pm.Deterministic("variance", sd**2)
        noise = pm.Data("sampling_variance", errors.variance[units], dims=dimension)
        noise = _scaled(noise, errors.df)

        if form == "marginal":
            location, noise = mean, noise + variance
        elif form == "centered":
            location = pm.Normal("theta", mean, sd, dims=unit)
        else:
            theta = mean + sd * pm.Normal("theta_raw", dims=unit)
            location = pm.Deterministic("theta", theta, dims=unit)
        if axes is not None:
            location = (pm.Data("axes", axes[:, units].T) * location).sum(axis=1)
        else:
            location = self.on_measured(location)
        observed = pm.Data("observed", errors.x[units], dims=dimension)
        pm.Normal("y", location, pm.math.sqrt(noise), observed=observed, dims=dimension)

    def _add_sums(self) -> None:
        """The marginal form on the nodes of `sums`, whose cost does not grow with the units."""
        model, hyperprior, profile = self.model, self.hyperprior, self.marginal.profile
        # Each node's sum of squares is a quadratic in the standardised coefficients.
        change = profile.contrast(hyperprior.coef_shift, hyperprior.coef_root)
        quadratic = change.T @ profile.sums.products @ change
        squares = pm.Data("constant", quadratic[:, -1, -1].copy())
        if size := model.design.size:
            pm.modelcontext(None).add_coord("term", model.design.names)
            raw = (pm.Flat if hyperprior.coef_flat else pm.Normal)("coef_raw", dims="term")
            linear = pm.Data("linear", 2 * quadratic[:, -1, :size])
            square = pm.Data("square", quadratic[:, :size, :size].copy())
            squares = squares + ((linear + (square * raw).sum(axis=2)) * raw).sum(axis=1)
        noise = _scaled(pm.Data("sampling_variance", profile.sums.variance), profile.df)
        total, count = self.prior_sd() ** 2 + noise, pm.Data("count", profile.sums.count)
        pm.Potential("y", log_normal(squares / total, count * pm.math.log(total), count).sum())

    def compiled(self, form: str) -> Any:
        if len(self.model) <= _SUMMED:
            return super().compiled(form)
        if compat.keeps_only_c_code():
            return programs.through_c(self.build("summed"))
        return super().compiled("summed")


def _scaled(noise: Any, df: float | None) -> Any:
    """The true sampling variances, where those reported share an estimated scale."""
    if df is None:
        return noise
    scale, half = pm.math.exp(pm.Flat("log_scale")), pm.Data("half_df", df / 2)
    pm.Gamma("reported_scale", alpha=half, beta=half / scale, observed=np.ones(()))
    return scale * noise
