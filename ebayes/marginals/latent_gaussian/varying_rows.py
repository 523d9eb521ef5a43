"""Rows whose own variance is φ times a ratio: one over a weight, or the exponential of a predictor.

This serves `weights=`, `dispersion=` and `spread=` for every kind of row, by the chain rule.
"""

from copy import copy
from typing import Any, Self

import numpy as np

from ebayes.core.auxiliary import Regression
from ebayes.core.distributions import Distribution
from ebayes.core.model import Model
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.latent_gaussian.rows import Remainder, RowModel, Update
from ebayes.numerics.arrays import Array


class VaryingRows(RowModel):
    """The regression's part of ψ comes after that of the `inner` rows."""

    def __init__(self, inner: RowModel, weights: Array | None, trend: Regression | None) -> None:
        self.linear, self.has_variance, self.has_noise = inner.linear, True, inner.has_noise
        self.may_vanish, self.is_bent, self.stride = inner.may_vanish, inner.is_bent, inner.stride
        self.is_bounded = inner.is_bounded
        self.used, self.y, self.noise = inner.used, inner.y, inner.noise
        self.inner, self.trend, self.values = inner, trend, inner.values
        self.known = self.ratio = np.ones(len(inner.used)) / (1 if weights is None else weights)
        self.unit = inner.unit / np.exp(np.log(self.known).mean())
        self.auxiliary = inner.auxiliary + (() if trend is None else (trend,))
        self.last: tuple[float, Array] | None = None

    def _each(self, phi: Any) -> Array:
        """The same array for the same φ, so that the inner rows can keep what depends on it."""
        if np.ndim(phi):
            return np.asarray(phi * self.ratio)
        if (last := self.last) is None or last[0] != phi:
            self.last = last = phi, phi * self.ratio
        return last[1]

    def under(self, psi: Array) -> Self:
        if not self.auxiliary:
            return self
        other = copy(self)
        other.psi, other.inner, other.last = psi, self.inner.under(psi), None
        other.values = other.inner.values
        if self.trend is not None:
            (log_ratio,) = self.trend.by_row(psi[..., -self.trend.size :])
            other.ratio = self.known * np.exp(np.clip(log_ratio, -60, 60))
        return other

    def held(self) -> Self:
        other = super().held()
        other.inner = self.inner.held()
        return other

    def by_laplace(self) -> RowModel:
        other = copy(self)
        other.inner = self.inner.by_laplace()
        return other

    def at(self, eta: Array, phi: Any) -> Derivatives:
        value, score, curvature, slope = self.inner.at(eta, self._each(phi))
        return Derivatives(value, score, curvature, slope * self.ratio)

    def curvature(self, eta: Array, phi: Any) -> Array:
        return self.inner.curvature(eta, self._each(phi))

    def information(self, eta: Array, phi: Any) -> Array:
        return self.inner.information(eta, self._each(phi))

    def first_order(self, eta: Array, phi: Any) -> list[Array]:
        value, score, slope, *others = self.inner.first_order(eta, each := self._each(phi))
        return [value, score, slope * self.ratio, *others, *[slope * each] * bool(self.trend)]

    def changes(self, eta: Array, phi: Any) -> tuple[Array, Array, Array]:
        third, of_score, of_weight = self.inner.changes(eta, self._each(phi))
        return third, of_score * self.ratio, of_weight * self.ratio

    def in_auxiliary(self, eta: Array, phi: Any) -> list[tuple[Array, Array, Array]]:
        slopes = self.inner.in_auxiliary(eta, each := self._each(phi))
        if self.trend is None:
            return slopes
        of_value = self.inner.first_order(eta, each)[2] + self.inner.remainder(eta, each).in_phi
        _, of_score, of_weight = self.inner.changes(eta, each)
        return [*slopes, (of_value * each, of_score * each, of_weight * each)]

    def remainder(self, eta: Array, phi: Any) -> Remainder:
        value, in_eta, in_phi = self.inner.remainder(eta, self._each(phi))
        return Remainder(value, in_eta, in_phi * self.ratio)

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        return self.inner.given(eta, self._each(phi))

    def before(self, eta: Array, phi: Any, rng: np.random.Generator) -> Array:
        return self.inner.before(eta, self._each(phi), rng)

    def expected(self, eta: Array, phi: Any) -> Array:
        return self.inner.expected(eta, self._each(phi))

    def predictive(self, eta: Array, variance: Array, phi: Any) -> Array:
        return self.inner.predictive(eta, variance, self._each(phi))

    def update(self, eta: Array, variance: Array, phi: Any) -> Update:
        return self.inner.update(eta, variance, self._each(phi))

    def shaped(self, dist: Distribution) -> Distribution:
        return self.inner.shaped(dist)

    def without_effects(self, model: Model) -> tuple[Array, float]:
        return self.inner.without_effects(model)
