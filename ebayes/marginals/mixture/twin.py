"""Mixture priors in PyMC, with the units and their components summed out."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ebayes.bayes.twin import Twin, named
from ebayes.marginals.conjugate_counts.twin import formulas
from ebayes.marginals.link_normal import LinkNormal, integrated
from ebayes.marginals.mixture.marginal import Mixture
from ebayes.marginals.normal_normal.marginal import NormalNormal
from ebayes.numerics.arrays import Array, Positions
from ebayes.priors.mixture import Mixtures
from ebayes.priors.parametric import Parametric

_LOG_SHARE_SD = 2.0
"""A grid's log weights are normal, which NUTS explores better than a sparse Dirichlet."""
_NARROW = 1e-40  # stands for the width of an atom, among components that have one


class MixtureTwin(Twin[Mixture]):
    def add_variables(self, form: str) -> None:
        model, (units, dimension) = self.model, self.add_coordinates()
        predictor, components = self.on_measured(self.predictor()), self._add_components()
        log_density, random = self._component(units)

        def summed(y: Any, size: Any, predictor: Any, *components: Any) -> Any:
            log_share, shift, width = (values.reshape((-1, 1)) for values in components)
            return pt.logsumexp(log_share + log_density(y, size, predictor + shift, width), axis=0)

        def drawn(own: Any, predictor: Any, *parts: Any, rng: Any = None, size: Any = None) -> Any:
            log_share, shift, width = (np.ravel(values) for values in parts)
            shape = predictor.shape if size is None else size
            pick = rng.choice(len(shift), shape, p=np.exp(log_share))
            return 1.0 * random(rng, own, predictor + shift[pick], width[pick])

        size = model.se**2 if model.size is None else model.size
        pm.CustomDist(
            "y",
            *(pm.Data("size", size[units], dims=dimension), predictor, *components),
            logp=summed,
            random=drawn,
            signature="(),(),(m),(m),(m)->()",
            observed=pm.Data("observed", model.likelihood.y[units], dims=dimension),
            dims=dimension,
        )

    def _add_components(self) -> tuple[Any, Any, Any]:
        """Their log shares, shifts and widths."""
        prior, (shifts, widths) = self.marginal.components.prior, self.marginal.components.lattice
        lattice, dims = pm.Data("lattice", shifts if prior.located else widths), named("component")
        if isinstance(prior, Parametric):
            count = len(prior.components(np, widths, 1.0, 0.5)[1])
            pm.modelcontext(None).add_coord(dims, range(count))
            scale, u = pm.Deterministic("scale", self.prior_sd()), pm.Uniform("shape_raw", 0, 1)
            pm.Deterministic(prior.other, 1 * prior.other_at(u))
            log_share, width = prior.components(pt, lattice, scale, u)
            shift, width = 0 * width, pm.Deterministic("component_variance", 1 * width, dims=dims)
        else:
            pm.modelcontext(None).add_coord(dims, range(len(shifts)))
            log_share = _LOG_SHARE_SD * pm.Normal("share_raw", dims=dims)
            shift, width = (lattice, 0 * lattice) if prior.located else (0 * lattice, lattice)
            width = pm.Data("widths", widths) if prior.located and widths.any() else width
        log_share = pt.special.log_softmax(log_share, axis=0)
        pm.Deterministic("share", pt.exp(log_share), dims=dims)
        return log_share, shift, width

    def _component(self, units: Positions) -> tuple[Any, Any]:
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
            rough = pm.Data("rough", single.rough[:, units])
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
        own, coef = self.marginal.components, self.hyperprior.coefficients(raw, len(raw["share"]))
        if not isinstance(own.prior, Parametric):
            return own.mixture(coef, raw["share"], *own.lattice)
        values = np.column_stack([self.hyperprior.sd_scale * raw["sd_raw"], raw["shape_raw"]])
        return Mixtures.of(coef, raw["share"], 0, raw["component_variance"], values)
