"""The gamma-Poisson model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ebayes.families.counts.twin import Parts, log_rising


def _log_marginal(y: Any, exposure: Any, predictor: Any, spread: Any) -> Any:
    """PyMC's own NegativeBinomial loses digits on the way to complete pooling."""
    y = pt.cast(y, "float64")
    log_expected = predictor + pt.log(exposure)
    grown = pt.log1p(spread * pt.exp(log_expected))
    value = y * (log_expected - grown) - grown / spread + log_rising(y, spread)
    return pt.switch(y >= 0, value - pt.gammaln(y + 1), -np.inf)


def _random_count(
    exposure: Any, predictor: Any, spread: Any, rng: Any = None, size: Any = None
) -> Any:
    return rng.poisson(exposure * rng.gamma(1 / spread, spread * np.exp(predictor), size))


def _prior(name: str, dims: str, predictor: Any, spread: Any) -> Any:
    return pm.Gamma(name, alpha=1 / spread, beta=pt.exp(-predictor) / spread, dims=dims)


def _log_link_density(distance: Any, predictor: Any, spread: Any) -> Any:
    a = 1 / spread
    return a * (distance - pt.expm1(distance)) + a * (pt.log(a) - 1) - pt.gammaln(a)


PARTS = Parts(
    log_marginal=_log_marginal,
    random_count=_random_count,
    prior=_prior,
    link_scale=lambda _, spread: pt.sqrt(spread * (1 + spread)),
    log_link_density=_log_link_density,
    random_link=lambda _, spread, rng, size: np.log(rng.gamma(1 / spread, spread, size)),
    inverse_link=pt.exp,
    observe=lambda name, exposure, theta, **data: pm.Poisson(name, exposure * theta, **data),
)
