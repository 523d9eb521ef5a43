"""The parts that the binomial and Poisson twins share. Importing this loads PyMC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from ebayes.core.hyperprior import Hyperprior
from ebayes.families import twin
from ebayes.families.counts.checks import need_whole
from ebayes.families.counts.model import Counts


@dataclass(frozen=True)
class Parts:
    """A family in PyMC. Each function ends with the predictor η and the spread."""

    log_marginal: Callable[..., Any]
    """Of a count, given its size."""
    random_count: Callable[..., Any]
    prior: Callable[..., Any]
    """Makes the true values, given their name and dimension."""
    link_scale: Callable[..., Any]
    """About the sd of a true value on the link scale."""
    log_link_density: Callable[..., Any]
    """Of a true value's distance from η on the link scale."""
    random_link: Callable[..., Any]
    inverse_link: Callable[[Any], Any]
    observe: Callable[..., Any]
    """Makes the counts, given their sizes and true values."""


def log_rising(y: Any, u: Any) -> Any:
    """As `rising.log_rising`, for u above zero, in few operations so that it compiles quickly."""
    a, grown = 1 / u, pt.log1p(y * u)
    stirling = (a + y - 0.5) * grown - y - y / (12 * a * (a + y))
    return pt.switch(u < 1e-3, stirling, pt.gammaln(y + a) - pt.gammaln(a) + y * pt.log(u))


def build(model: Counts, hyperprior: Hyperprior, form: str, parts: Parts) -> None:
    twin.add_coordinates(model)
    units, dimension = twin.measured(model)
    predictor, spread = twin.predictor(model, hyperprior), twin.prior_sd(hyperprior) ** 2
    pm.Deterministic(model.spread_name, 1 / spread)
    size = pm.Data(model.arguments[1], model.size[units], dims=dimension)
    kind = "int64" if model.is_whole else "float64"
    count = pm.Data("observed", model.count[units].astype(kind), dims=dimension)
    if form == "marginal":
        pm.CustomDist(
            "y",
            *(size, twin.on_measured(model, predictor), spread),
            logp=parts.log_marginal,
            random=parts.random_count,
            dtype=kind,
            observed=count,
            dims=dimension,
        )
        return
    need_whole(model, f"The {form} form")
    if form == "centered":
        theta = parts.prior("theta", twin.named("unit"), predictor, spread)
    else:
        theta = _noncentered(parts, predictor, spread)
    parts.observe("y", size, twin.on_measured(model, theta), observed=count, dims=dimension)


def _noncentered(parts: Parts, predictor: Any, spread: Any) -> Any:
    """The same prior, for a variable whose sd stays near one whatever the spread."""

    def log_density(z: Any, predictor: Any, spread: Any, scale: Any) -> Any:
        return parts.log_link_density(scale * z, predictor, spread) + pt.log(scale)

    def random(predictor: Any, spread: Any, scale: Any, rng: Any = None, size: Any = None) -> Any:
        return parts.random_link(predictor, spread, rng, size) / scale

    scale, unit = parts.link_scale(predictor, spread), twin.named("unit")
    z = pm.CustomDist(
        "theta_raw", predictor, spread, scale, logp=log_density, random=random, dims=unit
    )
    return pm.Deterministic("theta", parts.inverse_link(predictor + scale * z), dims=unit)
