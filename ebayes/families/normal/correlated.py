"""Kernels of the normal model when the sampling errors are correlated.

The prior's covariance is A·I, which a rotation leaves alone. Along the eigenvectors of the
sampling covariance the errors are independent, so each kernel rotates there and back.
"""

from dataclasses import replace

import numpy as np

from ebayes.core.arrays import ALL, Array, Mask, Selection
from ebayes.core.design import Design
from ebayes.core.errors import InputError
from ebayes.core.laws import NormalLaw
from ebayes.core.priors import Priors
from ebayes.families.normal.independent import Independent
from ebayes.families.normal.likelihood import Likelihood


class Correlated:
    """With a covariance S estimated on n df, the errors are multivariate t.

    That is the same as a covariance σ²·S·n/ν whose scale σ² was estimated on ν = n − k + 1 df.
    """

    def __init__(self, y: Array, cov: Array, informative: Mask, df: float | None) -> None:
        k = int(informative.sum())
        self.df, self.inflation = None, 1.0
        if df is not None:
            if df < k:
                raise InputError(
                    f"A covariance of {k} units cannot be estimated on {df:g} degrees of freedom. "
                    f"`df=` must be at least {k}."
                )
            self.df = df - k + 1
            self.inflation = df / self.df
        self.informative, block = informative, np.ix_(informative, informative)
        self.axes, variance = np.eye(len(y)), np.full(len(y), np.inf)
        values, self.axes[block] = np.linalg.eigh(cov[block])
        variance[informative] = np.where(values > 1e-14 * values.max(initial=0), values, 0)
        self.x = np.where(informative, y, 0)
        self.variance = np.where(informative, np.diag(cov) * self.inflation, np.inf)
        self.rotated = Independent(
            self.x @ self.axes, variance * self.inflation, informative, self.df
        )

    def _rotate(self, design: Design) -> Design:
        offset = np.broadcast_to(design.offset, len(self.x)) @ self.axes
        return replace(design, offset=offset, basis=self.axes.T @ design.basis, constant=False)

    def likelihood(self, design: Design) -> Likelihood:
        return self.rotated.likelihood(self._rotate(design))

    def log_marginal(self, design: Design, priors: Priors) -> Array:
        return self.rotated.log_marginal(self._rotate(design), priors)

    def log_likelihood(self, design: Design, priors: Priors) -> Array:
        """Each unit given all the others, which is what leaving one out needs."""
        scale = 1 if priors.scale is None else priors.scale[:, None]
        weight = 1 / (priors.spread[:, None] + scale * self.rotated.variance)
        residual = self.rotated.x - self._rotate(design).predictor(priors.coef)
        axes = self.axes[self.informative]
        precision, score = weight @ (axes**2).T, (weight * residual) @ axes.T
        return np.asarray(np.log(precision / (2 * np.pi)) - score**2 / precision) / 2

    def conditional(
        self, design: Design, priors: Priors, units: Selection = ALL
    ) -> tuple[NormalLaw, Array]:
        design, axes = self._rotate(design), self.axes[units]
        law, shrinkage = self.rotated.conditional(design, replace(priors, coef_cov=None))
        var = law.var @ (axes**2).T
        if priors.coef_cov is not None:
            pull = axes @ (shrinkage[:, :, None] * design.basis)
            var += np.einsum("jip,jip->ji", pull @ priors.coef_cov, pull)
        return NormalLaw(law.mean @ axes.T, var), shrinkage @ (axes**2).T

    def draw(
        self, design: Design, priors: Priors, rng: np.random.Generator, units: Selection
    ) -> Array:
        return self.rotated.draw(self._rotate(design), priors, rng, ALL) @ self.axes[units].T

    def combination(self, design: Design, prior: Priors, weights: Array) -> NormalLaw:
        return self.rotated.combination(self._rotate(design), prior, weights @ self.axes)

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.rotated.noise(count, rng) @ self.axes.T

    def distance(self, residual: Array) -> float:
        return self.rotated.distance(residual @ self.axes)

    def weigh(self, matrix: Array) -> Array:
        return self.axes @ self.rotated.weigh(self.axes.T @ matrix)

    def movable(self, residual: Array) -> Array:
        return self.axes @ self.rotated.movable(self.axes.T @ residual)

    def prior_variance(self, priors: Priors) -> Array:
        return self.rotated.prior_variance(priors)

    @property
    def rank(self) -> int:
        return self.rotated.rank

    @property
    def total_precision(self) -> float:
        return self.rotated.total_precision
