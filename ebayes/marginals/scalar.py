"""What marginals with one value a unit and one spread have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ebayes.core.marginal import Marginal
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.priors import P, Priors
from ebayes.data.errors import InputError
from ebayes.hyper.entries import entries
from ebayes.numerics.arrays import Array, Selection
from ebayes.numerics.quadrature import weighted_quantiles
from ebayes.posteriors.averaged import AveragedPosterior


class UnitDensities(NamedTuple):
    """The marginal densities of the units that have data, each under a spread of its own."""

    slopes: Callable[[Array, Array], Array]
    """From each η and spread: the log densities, and their slopes in those two."""
    rough: Array
    noise: Array
    """The raw values and their variances, about, on the scale of the link."""
    unit: float = 1.0
    """The spread that is about a variance of one there."""


class ScalarMarginal(Marginal[Priors]):
    """Its priors can be the components of a mixture."""

    def on(self, model: Model) -> "ScalarMarginal":
        return type(self)(model)

    @abstractmethod
    def log_likelihood(self, priors: Priors, units: Selection | None = None) -> Array:
        """Of any units, if they are given."""

    @abstractmethod
    def peak(self) -> Priors:
        """The prior at which the likelihood is highest."""

    def unit_densities(self) -> UnitDensities:
        raise InputError(f"{self.model.name} takes no `spread=`. Leave it out.")

    def link_spread(self, variance: float, predictor: Array | None = None) -> Any:
        """About the spread that gives this variance on the link scale, at a mean there."""
        return variance

    def rescaled(self, prior: Priors, variance: Array) -> Priors:
        return prior.with_spreads(variance)


def full_bayes(marginal: Marginal[Any], priors: Priors, level: float) -> Solution:
    """The solution for a posterior over priors, from quadrature or from draws."""
    model, weight, average = marginal.model, priors.weight, priors.average()
    gaps, name = priors.coef - average.coef, model.prior.spread_name
    within = 0 if priors.coef_cov is None else np.tensordot(weight, priors.coef_cov, 1)
    prior = model.design.described(average.coef[0], gaps.T * weight @ gaps + within)
    # Parameters at the mean spread: the mean of a concentration, 1/spread, need not exist.
    prior |= {key: float(values[0]) for key, values in model.parameters(average).items()}
    values, relative = model.parameters(priors)[name], priors.spread / (average.spread[0] or 1) - 1
    lower, upper = weighted_quantiles(values, weight, [(1 - level) / 2, (1 + level) / 2])
    prior |= entries(name, prior[name], prior[name] * np.sqrt(weight @ relative**2), lower, upper)
    if priors.trends.size:
        logs = np.column_stack([np.log(priors.spread), priors.trends])
        middle = replace(average, spread=np.exp(weight @ logs[:, :1]))
        prior |= described_trend(model, middle, np.cov(logs.T, aweights=weight))
    posterior = AveragedPosterior(marginal, thinned_for(model, priors))
    return Solution(posterior, prior, float(marginal.log_marginal(average)[0]))


def described_trend(model: Model, prior: Priors, cov: Array) -> dict[str, Any]:
    """The coefficients of `spread=`, given the covariance of the log spread and its trend."""
    if not prior.trends.size or (trend := model.spread_design) is None:
        return {}
    with np.errstate(divide="ignore"):
        coef = trend.to_coef[:, 1:] @ prior.trends[0] + np.r_[np.log(prior.spread), 0 * trend.scale]
    parts = {"spread": coef, "spread_se": np.sqrt(np.diag(trend.to_coef @ cov @ trend.to_coef.T))}
    return {k: dict(zip(trend.terms.names, v.tolist(), strict=True)) for k, v in parts.items()}


def thinned_for(model: Model, priors: P) -> P:
    """With many units, each one's posterior barely depends on which draws are used."""
    return priors.thinned(max(500, 20_000_000 // len(model)))


def boundary_note(what: str) -> str:
    return (
        f"{what}: the units differ no more than chance explains, so each is pulled all the way "
        "to the prior mean. That rarely means that they are truly alike. The method adm never "
        "pools completely, and full Bayes (sample, or the method quadrature) weighs every "
        "plausible spread."
    )


def few_units_notes(model: Model, units: int | None = None) -> tuple[str, ...]:
    if (np.count_nonzero(model.informative) if units is None else units) - model.design.size > 2:
        return ()
    return (
        "With so few units the spread of the prior is barely known, and shrinking may not help. "
        "Add units, or use full Bayes with a hyperprior that says what you know.",
    )
