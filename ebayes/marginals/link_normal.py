"""Any likelihood, with link(θ) ~ N(η, spread), by adaptive Gauss-Hermite quadrature.

It gives mixtures their components, where the likelihood has no conjugate prior to do that.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.marginals.normal_normal.marginal import NormalNormal, of_estimates
from ebayes.marginals.scalar import ScalarMarginal
from ebayes.numerics.arrays import ALL, Array, Mask, Selection
from ebayes.numerics.densities import NUMPY, log_normal
from ebayes.posteriors.skewed import Beta, Gamma

_NODES, _WEIGHTS = (values[:, None, None] for values in roots_hermitenorm(15))


def integrated(xp: Any, log_density: Any, rough: Any, eta: Any, spread: Any) -> tuple[Any, ...]:
    """The log marginal density, nodes on the link scale, and their shares of the posterior.

    `rough` holds values and errors on that scale, which place the first round of nodes.
    """
    sd, total = xp.sqrt(spread), spread + rough[1] ** 2
    center, reach = sd * (rough[0] - eta) / total, rough[1] / xp.sqrt(total)
    for _ in range(2):
        t = center + reach * _NODES
        log_mass = log_density(eta + sd * t) + xp.log(reach * _WEIGHTS) + _NODES**2 / 2
        log_mass = log_mass + log_normal(t**2, 0)
        top = log_mass.max(axis=0)
        value = top + xp.log(xp.exp(log_mass - top).sum(axis=0))
        share = xp.exp(log_mass - value)
        center = (share * t).sum(axis=0)
        reach = xp.sqrt(xp.maximum((share * (t - center) ** 2).sum(axis=0), reach**2 / 4))
    return value, eta + sd * t, share


class LinkNormal(ScalarMarginal):
    def __init__(self, model: Model) -> None:
        self.model, likelihood, used = model, model.likelihood, model.informative
        with np.errstate(all="ignore"):
            value, se = likelihood.on_link_scale()
        self.rough = np.array([np.where(used, value, 0), np.where(used, se, 1e100)])
        self.size = model.se**2 if model.size is None else model.size

    def _integrated(self, priors: Priors, units: Selection, seen: Mask) -> tuple[Array, ...]:
        def log_density(eta: Array) -> Array:
            with np.errstate(all="ignore"):
                density = likelihood.log_density(NUMPY, likelihood.y[units], self.size[units], eta)
            return np.where(seen, np.maximum(density, -1e300), 0)

        likelihood, design, spread = (
            self.model.likelihood,
            self.model.design,
            priors.spread[:, None],
        )
        if priors.coef_cov is not None:
            spread = spread + design.leverage(priors.coef_cov, units)
        eta = design.predictor(priors.coef, units) + np.zeros(len(seen))
        if not spread.any():
            return log_density(eta), eta[None], np.ones(1)
        rough = self.rough[0, units], np.where(seen, self.rough[1, units], 1e100)
        return integrated(NUMPY, log_density, rough, eta, spread)

    def _matched(self, priors: Priors, units: Selection, seen: Mask) -> Distribution:
        """A distribution on the likelihood's support, with the posterior's mean and variance."""
        _, nodes, share = self._integrated(priors, units, seen)
        theta = self.model.likelihood.inverse_link(nodes)
        gap = theta - (middle := theta[len(theta) // 2])
        shift = (share * gap).sum(axis=0)
        kind = next((k for k in (Beta, Gamma) if k.support == self.model.support), Gaussian)
        return kind(middle + shift, (share * (gap - shift) ** 2).sum(axis=0))

    def log_likelihood(self, priors: Priors, units: Selection | None = None) -> Array:
        units = np.flatnonzero(self.model.informative) if units is None else units
        return self._integrated(priors.definite(), units, self.model.informative[units])[0]

    def population(self, priors: Priors) -> Distribution:
        return self._matched(priors, ALL, np.zeros(len(self.model), bool))

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Distribution, Array]:
        shrinkage = 1 / (1 + priors.spread[:, None] / self.rough[1, units] ** 2)
        return self._matched(priors, units, self.model.informative[units]), shrinkage

    def peak(self) -> Priors:
        return _roughly(self.model, self.rough).peak()

    def hyperprior(self, choice: Any) -> Hyperprior:
        return _roughly(self.model, self.rough).hyperprior(choice)


def _roughly(model: Model, rough: Array) -> NormalNormal:
    columns = {"y": np.where(model.informative, rough[0], np.nan), "se": rough[1]}
    return of_estimates(replace(model.rows, columns=columns), model.design)
