"""The beta-binomial and gamma-Poisson models in PyMC.

PyMC's own BetaBinomial and NegativeBinomial lose their digits near complete pooling.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import expit, gammaln

from ebayes.bayes.styles import Style, named
from ebayes.bayes.twin import Twin, add_data, on_measured, unit_spreads
from ebayes.core.likelihood import Likelihood
from ebayes.likelihoods.counts import need_whole
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.numerics.arrays import Array
from ebayes.numerics.sums import compress

_MOST_EVENTS = 1e9  # the density's terms grow with the counts, and `compress` keeps 13 digits


class CountsTwin(Twin[ConjugateCounts]):
    def add_variables(self, form: str, style: Style) -> None:
        counts, used = self.marginal.counts, self.model.informative
        if form == "summed":
            pm.modelcontext(None).add_coord("term", self.model.design.names)
            parameters = style.coefficients()[0], unit_spreads(self.model, style)
            pm.Potential(
                "y", formulas(counts).summed(counts.y[used], counts.size[used], *parameters)
            )
            return
        add_data(self.data())
        predictor, spread = style.mean(), unit_spreads(self.model, style)
        add_counts(counts, predictor, spread, form, self.measured)

    def compiled(self, form: str) -> Any:
        """Under one prior for all, the marginal form needs only sums over the units."""
        design = self.model.design
        alike = design.constant and not design.offset.any() and self.model.spread_design is None
        return super().compiled("summed" if alike and form == "marginal" else form)


def add_counts(counts: Any, predictor: Any, spread: Any, form: str, dimension: str) -> None:
    """`y`, under the conjugate prior; and `theta`, unless the form is the marginal one."""
    twin, pair = pm.modelcontext(None), formulas(counts)
    size, data = twin[counts.arguments[1]], {"observed": twin["observed"], "dims": named(dimension)}
    if form == "marginal":
        kind = "float64" if counts.fractional.any() else "int64"
        density = {"logp": pair.log_marginal, "random": pair.count, "class_name": pair.name}
        pm.CustomDist(
            "y", size, on_measured(predictor), on_measured(spread), dtype=kind, **density, **data
        )
        return
    need_whole(counts, f"The {form} form")
    scaled = {} if form == "centered" else {"default_transform": _OnLinkScale(pair)}
    theta = pair.prior("theta", predictor, spread, dims=named("unit"), **scaled)
    pair.observe("y", size, on_measured(theta), **data)


class _BetaFormulas:
    """Each of these ends with the predictor η and the spread."""

    name, link, inverse_link = "BetaBinomial", staticmethod(pm.math.logit), staticmethod(pt.sigmoid)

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
    def summed(y: Array, n: Array, predictor: Any, spread: Any) -> Any:
        """Successes, failures and trials each enter through one function of their count."""
        nodes, weights = zip(*(_tally(counts, 1, n.sum()) for counts in (y, n - y, n)), strict=True)
        side = pm.Data("side", np.repeat([1.0, -1.0, 0.0], [*map(len, nodes)]))
        count = pm.Data("count", np.concatenate(nodes))
        weight = pm.Data("weight", np.concatenate([*weights[:2], -weights[2]]))
        log_share = -pt.softplus(-side * predictor) * side**2
        value = count * log_share + _log_rising(count, spread * pt.exp(-log_share))
        constant = np.sum(gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1))
        return (weight * value).sum() + pm.Data("constant", constant)

    @staticmethod
    def count(n: Any, predictor: Any, spread: Any, rng: Any = None, size: Any = None) -> Any:
        trials = np.maximum(np.round(n), 1)
        share = rng.beta(expit(predictor) / spread, expit(-predictor) / spread, size)
        return rng.binomial(trials.astype(np.int64), share) * (n / trials)

    @staticmethod
    def prior(name: str, predictor: Any, spread: Any, **options: Any) -> Any:
        return pm.Beta(
            name, pt.sigmoid(predictor) / spread, pt.sigmoid(-predictor) / spread, **options
        )

    @staticmethod
    def on_link_scale(a: Any, b: Any) -> tuple[Any, Any]:
        """From the parameters of PyMC's distribution: η, and about the sd of a true value there."""
        return pt.log(a / b), pt.sqrt((1 + 1 / a) / a + (1 + 1 / b) / b)

    @staticmethod
    def log_slope(eta: Any) -> Any:
        """That of the inverse link."""
        return -pt.softplus(eta) - pt.softplus(-eta)

    @staticmethod
    def observe(name: str, n: Any, theta: Any, **data: Any) -> None:
        pm.Binomial(name, pt.cast(n, "int64"), theta, **data)


class _GammaFormulas:
    name, link, inverse_link = "NegativeBinomial", staticmethod(pt.log), staticmethod(pt.exp)

    @staticmethod
    def log_marginal(y: Any, exposure: Any, predictor: Any, spread: Any) -> Any:
        y = pt.cast(y, "float64")
        log_expected = predictor + pt.log(exposure)
        grown = pt.log1p(spread * pt.exp(log_expected))
        value = y * (log_expected - grown) - grown / spread + _log_rising(y, spread)
        return pt.switch(y >= 0, value - pt.gammaln(y + 1), -np.inf)

    @staticmethod
    def summed(y: Array, exposure: Array, predictor: Any, spread: Any) -> Any:
        (count, weight), (size, units) = _tally(y, 1, y.sum()), _tally(exposure, 1, y.sum())
        size_of_events, events = _tally(exposure, y, y.sum())
        value = (pm.Data("weight", weight) * _log_rising(pm.Data("count", count), spread)).sum()
        rate = spread * pt.exp(predictor)
        value -= (pm.Data("units", units) * pt.log1p(rate * pm.Data("size", size))).sum() / spread
        grown = pt.log1p(rate * pm.Data("size_of_events", size_of_events))
        value += (pm.Data("events", events) * (predictor - grown)).sum()
        return value + pm.Data("constant", np.sum(y * np.log(exposure) - gammaln(y + 1)))

    @staticmethod
    def count(exposure: Any, predictor: Any, spread: Any, rng: Any = None, size: Any = None) -> Any:
        rate = rng.gamma(1 / spread, spread * np.exp(np.minimum(predictor, 150)), size)
        return rng.poisson(np.minimum(exposure * rate, 1e18))

    @staticmethod
    def prior(name: str, predictor: Any, spread: Any, **options: Any) -> Any:
        return pm.Gamma(name, alpha=1 / spread, beta=pt.exp(-predictor) / spread, **options)

    @staticmethod
    def on_link_scale(shape: Any, scale: Any) -> tuple[Any, Any]:
        return pt.log(shape * scale), pt.sqrt((1 + 1 / shape) / shape)

    @staticmethod
    def log_slope(eta: Any) -> Any:
        return eta

    @staticmethod
    def observe(name: str, exposure: Any, theta: Any, **data: Any) -> None:
        pm.Poisson(name, exposure * theta, **data)


def formulas(counts: Likelihood) -> type[_BetaFormulas | _GammaFormulas]:
    return _BetaFormulas if counts.support[1] == 1 else _GammaFormulas


def _tally(values: Array, weight: Array | float, events: float) -> tuple[Array, Array]:
    """Nodes and weights for sums of a smooth function of the values, if that is zero at zero."""
    weight, above = np.broadcast_to(weight, values.shape), values > 0
    distinct, index = np.unique(values[above], return_inverse=True)
    if not len(distinct):
        return np.ones(1), np.zeros(1)
    total = np.bincount(index, weight[above]).astype(float)
    if events > _MOST_EVENTS:
        return distinct, total
    sums = compress(distinct, [np.sqrt(total)])
    return sums.variance, sums.products[:, 0, 0].copy()


def _log_rising(y: Any, u: Any) -> Any:
    """As `rising.log_rising`, for u above zero, in few operations so that it compiles quickly."""
    a, grown = 1 / u, pt.log1p(y * u)
    stirling = (a + y - 0.5) * grown - y - y / (12 * a * (a + y))
    return pt.switch(u < 1e-3, stirling, pt.gammaln(y + a) - pt.gammaln(a) + y * pt.log(u))


class _OnLinkScale(Transform):  # type: ignore[misc]
    """A true value as its distance from η, in a unit that follows the spread."""

    name, ndim_supp = "standardized", 0

    def __init__(self, pair: Any) -> None:
        self.pair = pair

    def forward(self, value: Any, *inputs: Any) -> Any:
        predictor, scale = self.pair.on_link_scale(*inputs[-2:])
        return (self.pair.link(value) - predictor) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        predictor, scale = self.pair.on_link_scale(*inputs[-2:])
        return self.pair.inverse_link(predictor + scale * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        predictor, scale = self.pair.on_link_scale(*inputs[-2:])
        return pt.log(scale) + self.pair.log_slope(predictor + scale * value)
