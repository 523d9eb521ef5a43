"""Each row's likelihood as a function of its η, with the row's own true value integrated out.

Each has one variance φ of its own, or none. η may have a further axis in front.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.model import Model
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.link_normal import integrated
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import NUMPY, log_normal

_NODES, _WEIGHTS = roots_hermitenorm(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Update(NamedTuple):
    """A row's true value is about `center` + `pull`·(η − its mean) + noise of variance `own`."""

    center: Array
    own: Array
    pull: Array
    shrinkage: Array


class Remainder(NamedTuple):
    """A part of the rows' log density that has no say in where the mode is, with its slopes."""

    value: float
    in_eta: Array | float
    in_phi: float


class RowModel(ABC):
    """Rows that are not `used` say nothing about the effects."""

    linear = False
    """Whether the likelihood is normal, so that Laplace's method is exact."""
    unit = 1.0
    """The size of a large φ, over that of a large variance of η."""
    has_variance = True
    has_noise = False
    """Whether φ is the noise of records, and not a spread of true values."""
    used: Mask
    y: Array
    noise: Array
    """For normal rows, their known variances."""

    @abstractmethod
    def at(self, eta: Array, phi: float) -> Derivatives: ...

    @abstractmethod
    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        """Each row's posterior and shrinkage, if its η were known."""

    @abstractmethod
    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        """True values, drawn before the data."""

    @abstractmethod
    def without_effects(self, model: Model) -> tuple[Array, float]:
        """The coefficients of a fit without any effects, and a large variance of η about it."""

    def curvature(self, eta: Array, phi: float) -> Array:
        return self.at(eta, phi).curvature

    def first_order(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        """As `at`, without the curvature."""
        value, score, _, slope = self.at(eta, phi)
        return value, score, slope

    def predictive(self, eta: Array, variance: Array, phi: float) -> Array:
        """The log density of each row's data, if its η is normal."""
        here = self.at(eta, phi)
        weight = np.maximum(here.curvature, 1e-6)
        rough = eta + np.clip(here.score / weight, -4, 4), weight**-0.5

        def log_density(nodes: Array) -> Array:
            return self.at(nodes[:, 0], phi).value[:, None]

        return np.asarray(integrated(NUMPY, log_density, rough, eta[None], variance)[0][0])

    def changes(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        """The slope of the curvature in η; and those of the score and the curvature in φ."""
        third = (self.curvature(eta + 1e-4, phi) - self.curvature(eta - 1e-4, phi)) / 2e-4
        low, high = about(phi, self.unit)
        down, up = self.at(eta, low), self.at(eta, high)
        return third, *((b - a) / (high - low) for a, b in zip(down[1:3], up[1:3], strict=True))  # type: ignore[return-value]

    def update(self, eta: Array, variance: Array, phi: float) -> Update:
        """With η normal, by the Gauss-Hermite rule."""
        sd = np.sqrt(np.maximum(variance, 1e-16))
        dist, shrinkage = self.given(eta + sd * _NODES[:, None], phi)
        center = _WEIGHTS @ dist.mean
        pull = np.sqrt(_WEIGHTS @ (dist.mean - center) ** 2) / sd
        return Update(center, _WEIGHTS @ dist.var, pull, _WEIGHTS @ shrinkage)

    def distribution(self, center: Array, variance: Array) -> Distribution:
        return self.shaped(Gaussian(center, variance))

    def shaped(self, dist: Distribution) -> Distribution:
        """That of the true values, from one on the scale of `update`."""
        return dist

    def by_laplace(self) -> "RowModel":
        """The same rows, with Laplace's method in place of any quadrature."""
        return self

    def remainder(self, eta: Array, phi: float) -> Remainder:
        return Remainder(0.0, 0.0, 0.0)


def about(phi: float, unit: float) -> tuple[float, float]:
    """Two values for a finite difference."""
    step = 1e-4 * phi + 1e-9 * unit
    return max(phi - step, 0.0), phi + step


class EstimateRows(RowModel):
    """y ~ N(η, D + φ): the normal likelihood with its conjugate prior, in closed form."""

    linear = True

    def __init__(self, y: Array, noise: Array, used: Mask, has_variance: bool) -> None:
        self.y, self.noise, self.used, self.has_variance = y, noise, used, has_variance

    def at(self, eta: Array, phi: float) -> Derivatives:
        total = np.where(self.used, self.noise + phi, 1) if self.noise.ndim else np.float64(phi)
        weight, residual = self.used / total, self.y - eta
        score = weight * residual
        value = log_normal(score * residual, np.log(total)) * self.used
        return Derivatives(value, score, weight, (score**2 - weight) / 2)

    def curvature(self, eta: Array, phi: float) -> Array:
        return np.asarray(self.used / (self.noise + phi))

    def changes(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        weight = self.curvature(eta, phi)
        return np.zeros(()), weight**2 * (eta - self.y), -(weight**2)

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        shrinkage = 1 / (1 + phi / self.noise)
        mean = shrinkage * eta + (1 - shrinkage) * self.y
        return Gaussian(mean, phi * shrinkage + 0 * eta), shrinkage

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.sqrt(phi))

    def update(self, eta: Array, variance: Array, phi: float) -> Update:
        dist, shrinkage = self.given(eta, phi)
        return Update(dist.mean, dist.var, shrinkage, shrinkage)

    def predictive(self, eta: Array, variance: Array, phi: float) -> Array:
        total = np.where(self.used, self.noise + phi + variance, 1)
        return np.asarray(self.used * log_normal((self.y - eta) ** 2 / total, np.log(total)))

    def without_effects(self, model: Model) -> tuple[Array, float]:
        """By least squares, with weights that no one precise row can dominate."""
        design, used = model.design, self.used
        weight = used / (self.noise + np.median(self.noise[used]) if self.noise.ndim else 1)
        y, basis = self.y - design.offset, design.basis
        coef = np.linalg.solve(basis.T * weight @ basis, (weight * y) @ basis)
        squares = np.where(used, (y - basis @ coef) ** 2 + self.noise / 10, 0)
        if not (scale := float(weight @ squares / weight.sum())) > 1e-26 * np.max(y**2):
            raise model.rows.error("The records do not vary about `mean=`. Check their column.")
        return np.asarray(coef, float), scale


class RecordRows(EstimateRows):
    """y ~ N(η, φ), and the true value is η itself."""

    has_noise = True

    def __init__(self, y: Array, used: Mask) -> None:
        super().__init__(y, np.zeros(()), used, True)

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        return Gaussian(eta, np.zeros(eta.shape)), np.ones(eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        return eta
