"""The beta-binomial and gamma-Poisson models in PyMC.

PyMC's own BetaBinomial and NegativeBinomial lose their digits near complete pooling.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from ebayes.bayes.twin import Twin, named
from ebayes.core.likelihood import Likelihood
from ebayes.likelihoods.counts import need_whole
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts


class CountsTwin(Twin[ConjugateCounts]):
    def add_variables(self, form: str) -> None:
        counts, (units, dimension) = self.marginal.counts, self.add_coordinates()
        pair, unit = formulas(counts), named("unit")
        predictor, spread = self.predictor(), self.prior_sd() ** 2
        pm.Deterministic(self.model.prior.spread_name, 1 / spread)
        size = pm.Data(counts.arguments[1], counts.size[units], dims=dimension)
        kind = "float64" if counts.fractional.any() else "int64"
        count = pm.Data("observed", counts.count[units].astype(kind), dims=dimension)
        data = {"observed": count, "dims": dimension}
        if form == "marginal":
            given = size, self.on_measured(predictor), spread
            pm.CustomDist(
                "y", *given, logp=pair.log_marginal, random=pair.count, dtype=kind, **data
            )
            return
        need_whole(counts, f"The {form} form")
        if form == "centered":
            theta = pair.prior("theta", unit, predictor, spread)
        else:
            theta = noncentered(pair, predictor, spread)
        pair.observe("y", size, self.on_measured(theta), **data)


class _BetaFormulas:
    """Each of these ends with the predictor η and the spread."""

    inverse_link = staticmethod(pt.sigmoid)

    @staticmethod
    def log_marginal(y: Any, n: Any, predictor: Any, spread: Any) -> Any:
        y = pt.cast(y, "float64")
        value = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
        value -= _log_rising(n, spread)
        # Successes and failures are stacked, so that their common formula is compiled once.
        counts, log_share = pt.stack([y, n - y]), -pt.softplus(pt.stack([-predictor, predictor]))
        value += (counts * log_share + _log_rising(counts, spread * pt.exp(-log_share))).sum(axis=0)
        return pt.switch((y >= 0) & (y <= n), value, -np.inf)

    @staticmethod
    def count(n: Any, predictor: Any, spread: Any, rng: Any = None, size: Any = None) -> Any:
        trials = np.maximum(np.round(n), 1)
        share = _random_share(predictor, spread, rng, size)
        return rng.binomial(trials.astype(np.int64), share) * (n / trials)

    @staticmethod
    def prior(name: str, dims: str, predictor: Any, spread: Any) -> Any:
        return pm.Beta(name, *_shapes(predictor, spread), dims=dims)

    @staticmethod
    def link_scale(predictor: Any, spread: Any) -> Any:
        """About the sd of a true value on the link scale."""
        a, b = _shapes(predictor, spread)
        return pt.sqrt((1 + 1 / a) / a + (1 + 1 / b) / b)

    @staticmethod
    def log_link_density(distance: Any, predictor: Any, spread: Any) -> Any:
        """Of a true value's distance from η there."""
        a, b = _shapes(predictor, spread)
        odds = predictor + distance
        constant = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
        return constant - a * pt.softplus(-odds) - b * pt.softplus(odds)

    @staticmethod
    def distance(predictor: Any, spread: Any, rng: Any, size: Any) -> Any:
        return logit(_random_share(predictor, spread, rng, size)) - predictor

    @staticmethod
    def observe(name: str, n: Any, theta: Any, **data: Any) -> None:
        pm.Binomial(name, pt.cast(n, "int64"), theta, **data)


class _GammaFormulas:
    inverse_link = staticmethod(pt.exp)

    @staticmethod
    def log_marginal(y: Any, exposure: Any, predictor: Any, spread: Any) -> Any:
        y = pt.cast(y, "float64")
        log_expected = predictor + pt.log(exposure)
        grown = pt.log1p(spread * pt.exp(log_expected))
        value = y * (log_expected - grown) - grown / spread + _log_rising(y, spread)
        return pt.switch(y >= 0, value - pt.gammaln(y + 1), -np.inf)

    @staticmethod
    def count(exposure: Any, predictor: Any, spread: Any, rng: Any = None, size: Any = None) -> Any:
        return rng.poisson(exposure * rng.gamma(1 / spread, spread * np.exp(predictor), size))

    @staticmethod
    def prior(name: str, dims: str, predictor: Any, spread: Any) -> Any:
        return pm.Gamma(name, alpha=1 / spread, beta=pt.exp(-predictor) / spread, dims=dims)

    @staticmethod
    def link_scale(predictor: Any, spread: Any) -> Any:
        return pt.sqrt(spread * (1 + spread))

    @staticmethod
    def log_link_density(distance: Any, predictor: Any, spread: Any) -> Any:
        a = 1 / spread
        return a * (distance - pt.expm1(distance)) + a * (pt.log(a) - 1) - pt.gammaln(a)

    @staticmethod
    def distance(predictor: Any, spread: Any, rng: Any, size: Any) -> Any:
        return np.log(rng.gamma(1 / spread, spread, size))

    @staticmethod
    def observe(name: str, exposure: Any, theta: Any, **data: Any) -> None:
        pm.Poisson(name, exposure * theta, **data)


def formulas(counts: Likelihood) -> type[_BetaFormulas | _GammaFormulas]:
    return _BetaFormulas if counts.support[1] == 1 else _GammaFormulas


def _shapes(predictor: Any, spread: Any) -> tuple[Any, Any]:
    return pt.sigmoid(predictor) / spread, pt.sigmoid(-predictor) / spread


def _random_share(predictor: Any, spread: Any, rng: Any, size: Any) -> Any:
    return rng.beta(expit(predictor) / spread, expit(-predictor) / spread, size)


def _log_rising(y: Any, u: Any) -> Any:
    """As `rising.log_rising`, for u above zero, in few operations so that it compiles quickly."""
    a, grown = 1 / u, pt.log1p(y * u)
    stirling = (a + y - 0.5) * grown - y - y / (12 * a * (a + y))
    return pt.switch(u < 1e-3, stirling, pt.gammaln(y + a) - pt.gammaln(a) + y * pt.log(u))


def noncentered(pair: Any, predictor: Any, spread: Any) -> Any:
    """The same prior, for a variable whose sd stays near one whatever the spread."""

    def log_density(z: Any, predictor: Any, spread: Any, scale: Any) -> Any:
        return pair.log_link_density(scale * z, predictor, spread) + pt.log(scale)

    def random(predictor: Any, spread: Any, scale: Any, rng: Any = None, size: Any = None) -> Any:
        return pair.distance(predictor, spread, rng, size) / scale

    scale, unit = pair.link_scale(predictor, spread), named("unit")
    z = pm.CustomDist(
        "theta_raw", predictor, spread, scale, logp=log_density, random=random, dims=unit
    )
    return pm.Deterministic("theta", pair.inverse_link(predictor + scale * z), dims=unit)
