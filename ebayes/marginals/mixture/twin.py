"""Mixture priors in PyMC, with the units and their components summed out."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import softmax

from ebayes.bayes.styles import Style, named
from ebayes.bayes.twin import Twin, add_data, on_measured
from ebayes.marginals.conjugate_counts.twin import formulas
from ebayes.marginals.link_normal import LinkNormal, integrated
from ebayes.marginals.mixture.marginal import Mixture
from ebayes.marginals.normal_normal.marginal import NormalNormal
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal
from ebayes.priors.mixture import Mixtures
from ebayes.priors.parametric import Parametric

_LOG_SHARE_SD = 2.0
"""A grid's log weights are normal, which NUTS explores better than a sparse Dirichlet."""
_NARROW = 1e-40  # stands for the width of an atom, among components that have one


class MixtureTwin(Twin[Mixture]):
    def add_variables(self, form: str, style: Style) -> None:
        model, twin = self.model, add_data(self.data())
        predictor, components = on_measured(style.mean()), self._add_components(style)
        log_density, random = self._component(style)

        def summed(y: Any, size: Any, predictor: Any, *components: Any) -> Any:
            log_share, shift, width = (values.reshape((-1, 1)) for values in components)
            return pt.logsumexp(log_share + log_density(y, size, predictor + shift, width), axis=0)

        def drawn(own: Any, predictor: Any, *parts: Any, rng: Any = None, size: Any = None) -> Any:
            log_share, shift, width = (np.ravel(values) for values in parts)
            shape = predictor.shape if size is None else size
            pick = rng.choice(len(shift), shape, p=np.exp(log_share))
            return 1.0 * random(rng, own, predictor + shift[pick], width[pick])

        size = twin["se"] ** 2 if model.size is None else twin[model.likelihood.arguments[1]]
        pm.CustomDist(
            "y",
            *(size, predictor, *components),
            logp=summed,
            random=drawn,
            signature="(),(),(m),(m),(m)->()",
            class_name="Mixture",
            observed=twin["observed"],
            dims=named(self.measured),
        )

    def _add_components(self, style: Style) -> tuple[Any, Any, Any]:
        """Their log shares, shifts and widths."""
        prior, (shifts, widths) = self.marginal.components.prior, self.marginal.components.lattice
        lattice = style.number("lattice", shifts if prior.located else widths)
        if isinstance(prior, Parametric):
            scale, u = (
                style.sd("scale", self.hyperprior.sd_scale),
                pm.Uniform(_uniform(prior), 0, 1),
            )
            if _uniform(prior) != prior.other:
                pm.Deterministic(prior.other, prior.other_at(u))
            log_share, width = prior.components(pt, lattice, scale, u)
            return pt.special.log_softmax(log_share, axis=0), 0 * width, width
        pm.modelcontext(None).add_coord(dims := named("component"), range(len(shifts)))
        log_weight = pm.ZeroSumNormal("log_weight", _LOG_SHARE_SD, dims=dims)
        log_share = pt.special.log_softmax(log_weight, axis=0)
        pm.Deterministic("share", pt.exp(log_share), dims=dims)
        if not prior.located:
            return log_share, 0 * lattice, lattice
        return log_share, lattice, style.number("widths", widths) if widths.any() else 0 * lattice

    def _component(self, style: Style) -> tuple[Any, Any]:
        """One component's log density of y, and a draw of y; given the size, η and the width."""
        single, kind = self.marginal.components.single, type(self.model.likelihood)
        if isinstance(single, NormalNormal):
            return (
                lambda y, size, eta, width: kind.log_density(pt, y, size + width, eta),
                lambda rng, size, eta, width: kind.random(rng, size + width, eta),
            )
        if not self.marginal.components.lattice[1].any():
            return (
                lambda y, size, eta, _: kind.log_density(pt, y, size, eta),
                lambda rng, size, eta, _: kind.random(rng, size, kind.inverse_link(eta)),
            )
        if isinstance(single, LinkNormal):
            rough = style.number("rough", single.rough[:, self.model.informative])
            return (
                lambda y, size, eta, width: integrated(
                    pt, partial(kind.log_density, pt, y, size), rough, eta, width + _NARROW
                )[0],
                lambda rng, size, eta, width: kind.random(
                    rng, size, kind.inverse_link(rng.normal(eta, np.sqrt(width)))
                ),
            )
        pair = formulas(self.model.likelihood)
        return (
            lambda y, size, eta, width: pair.log_marginal(
                y + 0 * eta, size + 0 * eta, eta, pt.maximum(width, _NARROW)
            ),
            lambda rng, size, eta, width: pair.count(size, eta, np.maximum(width, _NARROW), rng),
        )

    def priors(self, raw: Mapping[str, Array]) -> Mixtures:
        own, prior = self.marginal.components, self.marginal.components.prior
        if not isinstance(prior, Parametric):
            coef = self.hyperprior.coefficients(raw, len(raw["share"]))
            return own.mixture(coef, raw["share"], *own.lattice)
        values = np.column_stack([raw["scale"], raw[_uniform(prior)]])
        parts = [prior.components(np, own.lattice[1], *row) for row in values]
        log_share, width = np.array(parts).swapaxes(0, 1)
        coef = self.hyperprior.coefficients(raw, len(values))
        return Mixtures.of(coef, softmax(log_share, axis=1), 0, width, values)

    def draw_priors(self, count: int, rng: np.random.Generator) -> Mixtures:
        own, raw = self.marginal.components, self.hyperprior.draw(count, rng)
        if isinstance(own.prior, Parametric):
            return self.priors(raw | {"scale": raw["tau"], _uniform(own.prior): rng.random(count)})
        log_weight = rng.normal(0, _LOG_SHARE_SD, (count, len(own.lattice[0])))
        return self.priors(raw | {"share": softmax(log_weight, axis=1)})

    def variables(self, priors: Mixtures) -> xr.Dataset:
        found, prior = self.parameters(priors), self.marginal.components.prior
        if isinstance(prior, Parametric):
            return found.assign({_uniform(prior): ("sample", priors.values[:, 1])})
        found = found.assign_coords(component=range(priors.share.shape[1]))
        return found.assign(log_weight=(("sample", "component"), _log_weights(priors)))

    def log_prior(self, priors: Mixtures) -> dict[str, Array]:
        found, prior = super().log_prior(priors), self.marginal.components.prior
        scale = found.pop("tau")
        if isinstance(prior, Parametric):
            return found | {"scale": scale, _uniform(prior): np.zeros(len(priors))}
        free, distance = priors.share.shape[1] - 1, (_log_weights(priors) / _LOG_SHARE_SD) ** 2
        log_det = 2 * free * np.log(_LOG_SHARE_SD)
        return found | {"log_weight": log_normal(distance.sum(axis=1), log_det, free)}


def _uniform(prior: Parametric) -> str:
    """The name of the variable that is uniform on (0, 1)."""
    return prior.other if prior.other_at(0.25) == 0.25 else f"{prior.other}_quantile"


def _log_weights(priors: Mixtures) -> Array:
    found = np.log(priors.share)
    return np.asarray(found - found.mean(axis=1, keepdims=True))
