"""Mixture priors in PyMC, with the units and their components summed out."""

from abc import abstractmethod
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
from ebayes.marginals.normal_normal.student import NormalStudent
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal
from ebayes.priors.mixture import LOG_SHARE_SD, Mixtures, log_weight_density, log_weights
from ebayes.priors.parametric import Parametric

_NARROW = 1e-40  # stands for the width of an atom, among components that have one


class MixtureTwin(Twin[Mixture]):
    def add_variables(self, form: str, style: Style) -> None:
        model, twin = self.model, add_data(self.data())
        predictor, components = on_measured(style.mean()), self.add_components(style)
        log_density, random = self._component(style)

        def summed(y: Any, size: Any, predictor: Any, *components: Any) -> Any:
            log_share, shift, width = (values.reshape((-1, 1)) for values in components)
            return pt.logsumexp(log_share + log_density(y, size, predictor + shift, width), axis=0)

        def drawn(
            sizes: Any, predictor: Any, *parts: Any, rng: Any = None, size: Any = None
        ) -> Any:
            log_share, shift, width = (np.ravel(values) for values in parts)
            shape = predictor.shape if size is None else size
            pick = rng.choice(len(shift), shape, p=np.exp(log_share))
            return 1.0 * random(rng, sizes, predictor + shift[pick], width[pick])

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

    @abstractmethod
    def add_components(self, style: Style) -> tuple[Any, Any, Any]:
        """Their log shares, shifts and widths."""

    def _component(self, style: Style) -> tuple[Any, Any]:
        """One component's log density of y, and a draw of y; given the size, η and the width."""
        single, kind = self.marginal.components.single, type(self.model.likelihood)
        if isinstance(single, NormalStudent):
            return _of_student(single, style)
        if self.model.likelihood.is_normal:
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


def _of_student(single: NormalStudent, style: Style) -> tuple[Any, Any]:
    """Each error is itself a mixture of normal ones, whose variances are multiples of its size."""
    errors, used = single.errors, single.model.informative
    share, ratio = errors.mixture[0][:, used], errors.mixture[1][:, used] / errors.variance[used]
    log_shares = style.number("node_log_share", np.log(np.maximum(share, 1e-300)))[:, None]
    ratios = style.number("node_ratio", ratio)[:, None]

    def log_density(y: Any, size: Any, eta: Any, width: Any) -> Any:
        variance = ratios * size + width
        return pt.logsumexp(log_shares + log_normal((y - eta) ** 2 / variance, pt.log(variance)), 0)

    def random(rng: np.random.Generator, size: Array, eta: Array, width: Array) -> Array:
        scale = np.sqrt(size * errors.scale[used] / errors.variance[used])
        return rng.normal(eta, np.sqrt(width)) + scale * rng.standard_t(
            errors.total_df[used], eta.shape
        )

    return log_density, random


class GridTwin(MixtureTwin):
    """For free weights on a grid."""

    def add_components(self, style: Style) -> tuple[Any, Any, Any]:
        prior, (shifts, widths) = self.model.prior, self.marginal.components.lattice
        lattice = style.number("lattice", shifts if prior.located else widths)
        pm.modelcontext(None).add_coord(dims := named("component"), range(len(shifts)))
        log_weight = pm.ZeroSumNormal("log_weight", LOG_SHARE_SD, dims=dims)
        log_share = pt.special.log_softmax(log_weight, axis=0)
        pm.Deterministic("share", pt.exp(log_share), dims=dims)
        if not prior.located:
            return log_share, 0 * lattice, lattice
        return log_share, lattice, style.number("widths", widths) if widths.any() else 0 * lattice

    def priors(self, raw: Mapping[str, Array]) -> Mixtures:
        components = self.marginal.components
        coef = self.hyperprior.coefficients(raw, len(raw["share"]))
        return components.mixture(coef, raw["share"], *components.lattice)

    def draw_priors(self, count: int, rng: np.random.Generator) -> Mixtures:
        raw, size = self.hyperprior.draw(count, rng), len(self.marginal.components.lattice[0])
        log_weight = rng.normal(0, LOG_SHARE_SD, (count, size))
        return self.priors(raw | {"share": softmax(log_weight, axis=1)})

    def variables(self, priors: Mixtures) -> xr.Dataset:
        variables = self.parameters(priors).assign_coords(component=range(priors.share.shape[1]))
        return variables.assign(log_weight=(("sample", "component"), log_weights(priors.share)))

    def log_prior(self, priors: Mixtures) -> dict[str, Array]:
        densities = super().log_prior(priors)
        del densities["tau"]
        return densities | {"log_weight": log_weight_density(priors.share)}


class ParametricTwin(MixtureTwin):
    """For a scale and one more parameter, which is a function of a uniform variable."""

    @property
    def prior(self) -> Parametric:
        assert isinstance(self.model.prior, Parametric)
        return self.model.prior

    @property
    def uniform(self) -> str:
        """That variable's name."""
        prior = self.prior
        return prior.other if prior.other_at(0.25) == 0.25 else f"{prior.other}_quantile"

    def add_components(self, style: Style) -> tuple[Any, Any, Any]:
        prior, lattice = self.prior, style.number("lattice", self.marginal.components.lattice[1])
        scale, u = style.sd("scale", self.hyperprior.sd_scale), pm.Uniform(self.uniform, 0, 1)
        if self.uniform != prior.other:
            pm.Deterministic(prior.other, prior.other_at(u))
        log_share, width = prior.components(pt, lattice, scale, u)
        return pt.special.log_softmax(log_share, axis=0), 0 * width, width

    def priors(self, raw: Mapping[str, Array]) -> Mixtures:
        values, widths = np.c_[raw["scale"], raw[self.uniform]], self.marginal.components.lattice[1]
        parts = [self.prior.components(np, widths, *row) for row in values]
        log_share, width = np.array(parts).swapaxes(0, 1)
        coef = self.hyperprior.coefficients(raw, len(values))
        return Mixtures.of(coef, softmax(log_share, axis=1), 0, width, values)

    def draw_priors(self, count: int, rng: np.random.Generator) -> Mixtures:
        raw = self.hyperprior.draw(count, rng)
        return self.priors(raw | {"scale": raw["tau"], self.uniform: rng.random(count)})

    def variables(self, priors: Mixtures) -> xr.Dataset:
        return self.parameters(priors).assign({self.uniform: ("sample", priors.values[:, 1])})

    def log_prior(self, priors: Mixtures) -> dict[str, Array]:
        densities = super().log_prior(priors)
        scale = densities.pop("tau")
        return densities | {"scale": scale, self.uniform: np.zeros(len(priors))}
