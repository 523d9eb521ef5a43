"""The beta-binomial model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from ebayes.families.counts.twin import Parts, log_rising


def _log_marginal(y: Any, n: Any, predictor: Any, spread: Any) -> Any:
    """PyMC's own BetaBinomial loses all its digits near complete pooling."""
    y = pt.cast(y, "float64")
    value = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1) - log_rising(n, spread)
    # Successes and failures are stacked, so that their common formula is compiled once.
    counts, log_share = pt.stack([y, n - y]), -pt.softplus(pt.stack([-predictor, predictor]))
    value += (counts * log_share + log_rising(counts, spread * pt.exp(-log_share))).sum(axis=0)
    return pt.switch((y >= 0) & (y <= n), value, -np.inf)


def _random_share(predictor: Any, spread: Any, rng: Any, size: Any) -> Any:
    return rng.beta(expit(predictor) / spread, expit(-predictor) / spread, size)


def _random_count(n: Any, predictor: Any, spread: Any, rng: Any = None, size: Any = None) -> Any:
    trials = np.maximum(np.round(n), 1)
    share = _random_share(predictor, spread, rng, size)
    return rng.binomial(trials.astype(np.int64), share) * (n / trials)


def _shapes(predictor: Any, spread: Any) -> tuple[Any, Any]:
    return pt.sigmoid(predictor) / spread, pt.sigmoid(-predictor) / spread


def _link_scale(predictor: Any, spread: Any) -> Any:
    a, b = _shapes(predictor, spread)
    return pt.sqrt((1 + 1 / a) / a + (1 + 1 / b) / b)


def _log_link_density(distance: Any, predictor: Any, spread: Any) -> Any:
    a, b = _shapes(predictor, spread)
    odds = predictor + distance
    constant = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
    return constant - a * pt.softplus(-odds) - b * pt.softplus(odds)


PARTS = Parts(
    log_marginal=_log_marginal,
    random_count=_random_count,
    prior=lambda name, dims, *prior: pm.Beta(name, *_shapes(*prior), dims=dims),
    link_scale=_link_scale,
    log_link_density=_log_link_density,
    random_link=lambda predictor, *rest: logit(_random_share(predictor, *rest)) - predictor,
    inverse_link=pt.sigmoid,
    observe=lambda name, n, theta, **data: pm.Binomial(name, pt.cast(n, "int64"), theta, **data),
)
