"""Mixture priors in PyMC, with the units and their components summed out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ebayes.core.hyperprior import Hyperprior
from ebayes.families import twin
from ebayes.families.binomial import twin as binomial
from ebayes.families.counts.twin import Parts
from ebayes.families.mixed import shapes
from ebayes.families.mixed.model import Mixed
from ebayes.families.poisson import twin as poisson

_LOG_SHARE_SD = 2.0
"""A grid's log weights are normal, which NUTS explores better than a sparse Dirichlet."""


def build(model: Mixed, hyperprior: Hyperprior) -> None:
    twin.add_coordinates(model)
    (units, dimension), component = twin.measured(model), twin.named("component")
    predictor = twin.on_measured(model, twin.predictor(model, hyperprior))
    (shifts, widths), shape = model.lattice, shapes.PARAMETRIC.get(model.prior_name)
    lattice = pm.Data("lattice", shifts if model.prior_name == "npmle" else widths)
    bumps = model.prior_name == "npmle" and widths.any()
    if shape is None:
        pm.modelcontext(None).add_coord(component, range(len(shifts)))
        log_share = _LOG_SHARE_SD * pm.Normal("share_raw", dims=component)
        shift, width = (
            (lattice, 0 * lattice) if model.prior_name == "npmle" else (0 * lattice, lattice)
        )
        width = pm.Data("widths", widths) if bumps else width
    else:
        count = len(shape.components(np, widths, 1.0, 0.5)[1])
        pm.modelcontext(None).add_coord(component, range(count))
        scale, u = (
            pm.Deterministic("scale", twin.prior_sd(hyperprior)),
            pm.Uniform("shape_raw", 0, 1),
        )
        pm.Deterministic(shape.other, 1 * shape.of_unit(u))
        log_share, width = shape.components(pt, lattice, scale, u)
        width = pm.Deterministic("component_variance", 1 * width, dims=component)
        shift = 0 * width
    log_share = pt.special.log_softmax(log_share, axis=0)
    pm.Deterministic("share", pt.exp(log_share), dims=component)

    log_density, random = _LIKELIHOODS[model.conjugate]
    if bumps and model.conjugate in _CONJUGATE:
        log_density, random = _with_widths(_CONJUGATE[model.conjugate])
    size = (model.se**2 if model.size is None else model.size)[units]

    def mixed(y: Any, size: Any, predictor: Any, *components: Any) -> Any:
        log_share, shift, width = (values.reshape((-1, 1)) for values in components)
        terms = log_share + log_density(y, size, predictor + shift, width)
        return pt.logsumexp(terms, axis=0)

    def drawn(own: Any, predictor: Any, *components: Any, rng: Any = None, size: Any = None) -> Any:
        log_share, shift, width = (np.ravel(values) for values in components)
        pick = rng.choice(
            len(shift), predictor.shape if size is None else size, p=np.exp(log_share)
        )
        return random(rng, own, predictor + shift[pick], width[pick])

    pm.CustomDist(
        "y",
        *(pm.Data("size", size, dims=dimension), predictor, log_share, shift, width),
        logp=mixed,
        random=drawn,
        signature="(),(),(m),(m),(m)->()",
        observed=pm.Data("observed", model.rows.columns[model.arguments[0]][units], dims=dimension),
        dims=dimension,
    )


def _with_widths(parts: Parts) -> tuple[Any, Any]:
    """Counts under conjugate components, among which an atom is a very narrow one."""

    def log_density(y: Any, size: Any, predictor: Any, width: Any) -> Any:
        size, predictor = pt.broadcast_arrays(size, predictor)
        return parts.log_marginal(y + 0 * size, size, predictor, pt.maximum(width, 1e-40))

    def random(rng: Any, size: Any, predictor: Any, width: Any) -> Any:
        return 1.0 * parts.random_count(size, predictor, np.maximum(width, 1e-40), rng, None)

    return log_density, random


def _normal(y: Any, variance: Any, mean: Any, width: Any) -> Any:
    return -(pt.log(2 * np.pi * (variance + width)) + (y - mean) ** 2 / (variance + width)) / 2


def _binomial(y: Any, n: Any, odds: Any, width: Any) -> Any:
    choices = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
    return choices + y * odds - n * pt.softplus(odds)


def _poisson(y: Any, exposure: Any, rate: Any, width: Any) -> Any:
    return y * (rate + pt.log(exposure)) - exposure * pt.exp(rate) - pt.gammaln(y + 1)


_LIKELIHOODS: dict[str, tuple[Any, Any]] = {
    "normal": (
        _normal,
        lambda rng, variance, mean, width: rng.normal(mean, np.sqrt(variance + width)),
    ),
    "beta": (
        _binomial,
        lambda rng, n, odds, _: 1.0 * rng.binomial(n.astype(int), 1 / (1 + np.exp(-odds))),
    ),
    "gamma": (_poisson, lambda rng, exposure, rate, _: 1.0 * rng.poisson(exposure * np.exp(rate))),
}
_CONJUGATE = {"beta": binomial.PARTS, "gamma": poisson.PARTS}
