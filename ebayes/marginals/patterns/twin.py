"""The mixture of patterns in PyMC. The patterns and the mean are given, and the shares are free."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import softmax

from ebayes.bayes.styles import Style, named
from ebayes.bayes.twin import Twin, add_data
from ebayes.marginals.patterns.components import relative
from ebayes.marginals.patterns.marginal import VectorMixture, explained, priors_of, runs
from ebayes.numerics.arrays import Array
from ebayes.priors.mixture import LOG_SHARE_SD, log_weight_density, log_weights
from ebayes.priors.patterns import PatternPriors


class PatternTwin(Twin[VectorMixture]):
    def data(self) -> xr.Dataset:
        """Each unit's likelihood under each component, as a share of its largest."""
        marginal, rows, likelihoods, tops = self.marginal, self.model.rows, [], []
        for units in runs(marginal, np.arange(len(marginal.basis))):
            each, data, _ = explained(marginal, marginal.learnt.prior, units)
            likelihood, top = relative(each)
            likelihoods.append(likelihood.T)
            tops.append(top + data.base)
        return xr.Dataset(
            {
                "likelihood": (("unit", "component"), np.vstack(likelihoods)),
                "log_largest": ("unit", np.concatenate(tops)),
                "observed": (("unit", "category"), marginal.cells.y.T),
            },
            {
                "unit": rows.labels[:: rows.width].to_numpy(),
                "category": rows.category_names(),
                "component": range(len(marginal.components)),
            },
        )

    def add_variables(self, form: str, style: Style) -> None:
        twin, dims = add_data(self.data().drop_vars("observed")), named("component")
        log_weight = pm.ZeroSumNormal("log_weight", LOG_SHARE_SD, dims=dims)
        share = pm.Deterministic("share", pt.special.softmax(log_weight, axis=0), dims=dims)
        mixed = (twin["likelihood"] * share).sum(axis=1)
        pm.Potential("y", pt.log(mixed) + twin["log_largest"], dims=named("unit"))

    def priors(self, raw: Mapping[str, Array]) -> PatternPriors:
        return priors_of(self.marginal.components, self.hyperprior.coef_shift, raw["share"])

    def draw_priors(self, count: int, rng: np.random.Generator) -> PatternPriors:
        log_weight = rng.normal(0, LOG_SHARE_SD, (count, len(self.marginal.components)))
        return self.priors({"share": softmax(log_weight, axis=1)})

    def parameters(self, priors: PatternPriors) -> xr.Dataset:
        return xr.Dataset({k: ("sample", v) for k, v in self.model.parameters(priors).items()})

    def variables(self, priors: PatternPriors) -> xr.Dataset:
        variables = self.parameters(priors).assign_coords(component=range(priors.share.shape[1]))
        return variables.assign(log_weight=(("sample", "component"), log_weights(priors.share)))

    def log_prior(self, priors: PatternPriors) -> dict[str, Array]:
        return {"log_weight": log_weight_density(priors.share)}

    def monitored(self, priors: PatternPriors) -> dict[str, Array]:
        components = self.marginal.components
        each = zip(components.names, components.split(priors.share.T), strict=True)
        return {f"share[{name}]": shares.sum(axis=0) for name, shares in each}
