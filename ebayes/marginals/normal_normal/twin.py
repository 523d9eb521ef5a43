"""The normal model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from ebayes.bayes.styles import Style, named
from ebayes.bayes.twin import Twin, add_data, on_measured, prior_variance, unit_spreads
from ebayes.likelihoods.errors import read_covariance
from ebayes.likelihoods.student import variance_nodes
from ebayes.marginals.normal_normal.marginal import NormalNormal
from ebayes.marginals.normal_normal.student import NormalStudent
from ebayes.numerics.densities import log_normal

_FEW = 500  # up to so many units, exact measurements keep the plain form


class NormalTwin(Twin[NormalNormal]):
    def add_variables(self, form: str, style: Style) -> None:
        if form == "summed":
            self._add_sums(style)
            return
        if form != "marginal" and not self.marginal.errors.independent().variance.all():
            raise self.model.rows.error(
                f"An error of zero leaves the {form} form without a density. Use form='marginal'."
            )
        twin, mean = add_data(self.data()), style.mean()
        variance = unit_spreads(self.model, style)
        if form != "marginal":
            sd = (
                twin["tau"] if self._is_plain() and not self.hyperprior.floor else pt.sqrt(variance)
            )
            mean, variance = style.normal("theta", mean, sd, ["unit"], form), 0
        data = {"observed": twin["observed"], "dims": named(self.measured)}
        self.observe(on_measured(mean), on_measured(variance), form, style, data)

    def observe(self, mean: Any, variance: Any, form: str, style: Style, data: Any) -> None:
        """Adds `y`, with the `variance` of any true values that are integrated out."""
        noise = self._error_scale(style) * pm.modelcontext(None)["se"] ** 2
        pm.Normal("y", mean, pt.sqrt(noise + variance), **data)

    def _is_plain(self) -> bool:
        return self.model.likelihood.options.get("spread") is None

    def _error_scale(self, style: Style) -> Any:
        """What multiplies sampling variances that share an estimated scale, given that estimate."""
        likelihood = self.model.likelihood
        if (df := likelihood.scale_df) is None:
            return 1
        shape, rate = style.number("half_df", df / 2), likelihood.inflation * df / 2
        return pm.InverseGamma("error_scale", shape, style.number("error_rate", rate))

    def _add_sums(self, style: Style) -> None:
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
        noise = pm.Data("sampling_variance", profile.sums.variance / model.likelihood.inflation)
        total = prior_variance(style) + self._error_scale(style) * noise
        count = pm.Data("count", profile.sums.count)
        pm.Potential("y", log_normal(squares / total, count * pt.log(total), count).sum())

    def compiled(self, form: str) -> Any:
        return super().compiled("summed" if self._is_plain() and self.can_sum() else form)

    def can_sum(self) -> bool:
        return len(self.model) > _FEW or not self.marginal.profile.exact


class CorrelatedTwin(NormalTwin):
    def observe(self, mean: Any, variance: Any, form: str, style: Style, data: Any) -> None:
        cov = pm.modelcontext(None)["cov"]
        total = self._error_scale(style) * cov + variance * pt.eye(cov.shape[0])
        pm.MvNormal("y", mean, total, **data)

    def data(self) -> xr.Dataset:
        data, model, dimension = super().data(), self.model, self.measured
        cov = read_covariance(model.likelihood.options["cov"], model.rows)
        dims, used = (dimension, f"other_{dimension}"), model.informative
        data = data.drop_vars("se").assign_coords({dims[1]: data[dimension].to_numpy()})
        return data.assign(cov=(dims, cov[np.ix_(used, used)]))

    def can_sum(self) -> bool:
        return True


class StudentTwin(NormalTwin):
    """For errors that were each estimated."""

    marginal: NormalStudent

    def observe(self, mean: Any, variance: Any, form: str, style: Style, data: Any) -> None:
        twin = pm.modelcontext(None)
        if form != "marginal":
            pm.StudentT("y", nu=twin["df"], mu=mean, sigma=twin["se"], **data)
            return
        density = {"logp": _log_density, "random": _random, "class_name": "NormalPlusStudentT"}
        pm.CustomDist("y", mean, variance, twin["se"], twin["df"], **density, **data)

    def data(self) -> xr.Dataset:
        errors, used = self.marginal.errors, self.model.informative
        se, df = np.sqrt(errors.scale[used]), errors.total_df[used]
        return super().data().assign(se=(self.measured, se), df=(self.measured, df))

    def can_sum(self) -> bool:
        return False


def _log_density(y: Any, mean: Any, variance: Any, se: Any, df: Any) -> Any:
    log_share, ratio = variance_nodes(pt, df)
    total = variance + ratio * se**2
    return pt.logsumexp(log_share + log_normal((y - mean) ** 2 / total, pt.log(total)), axis=0)


def _random(mean: Any, variance: Any, se: Any, df: Any, rng: Any = None, size: Any = None) -> Any:
    return rng.normal(mean, np.sqrt(variance), size) + se * rng.standard_t(df, size)
