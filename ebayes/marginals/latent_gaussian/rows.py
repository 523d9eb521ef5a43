"""Each row's likelihood as a function of its η, with the row's own true value integrated out.

Each has one variance φ of its own, or none, and perhaps auxiliary parameters ψ. η may have a
further axis in front, and φ may be an array that broadcasts against it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.auxiliary import Auxiliary, parts
from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.model import Model
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.link_normal import integrated
from ebayes.numerics import small, tall
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import NUMPY, log_normal
from ebayes.numerics.grams import gram_of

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
    in_phi: Array | float


class Slopes(NamedTuple):
    """Of the log marginal likelihood, in Λ, φ, β and ψ."""

    root: Array
    phi: float
    coef: Array
    psi: Array

    def plus(self, other: "Slopes", times: float = 1.0) -> "Slopes":
        return Slopes(
            self.root + times * other.root,
            self.phi + times * other.phi,
            self.coef + times * other.coef,
            self.psi + times * other.psi,
        )


@dataclass(frozen=True)
class Work:
    """The rows on which the likelihood is computed."""

    index: tall.Index
    values: Array
    rows: "RowModel"
    rest: float = 0.0
    spare: int = 0
    """Condensed records leave out so many degrees of freedom, with that sum of squares."""


class RowModel(ABC):
    """Rows that are not `used` say nothing about the effects."""

    linear = False
    """Whether the likelihood is normal, so that Laplace's method is exact."""
    unit = 1.0
    """The size of a large φ, over that of a large variance of η."""
    has_variance = True
    has_noise = False
    """Whether φ is the noise of records, and not a spread of true values."""
    may_vanish = False
    """Whether that noise may be zero, as it may beside the noise that counts have anyway."""
    stride = 1.0
    """A large move of η: one on a logit or a logarithm, and otherwise in the data's units."""
    ratio: Any = 1.0
    """Each row's own variance, over φ."""
    is_bent = False
    """Whether the true value depends on φ or ψ at a given η, although it has no spread."""
    is_bounded = False
    """Whether some values of η are off the support."""
    auxiliary: tuple[Auxiliary, ...] = ()
    psi = np.empty(0)
    values: Sequence[Array] = ()
    """The likelihood's auxiliary values at that ψ."""
    used: Mask
    y: Array
    noise = np.zeros(())
    """For normal rows, their known variances."""

    @abstractmethod
    def at(self, eta: Array, phi: Any) -> Derivatives: ...

    @abstractmethod
    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        """Each row's posterior and shrinkage, if its η were known."""

    @abstractmethod
    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        """True values, drawn before the data."""

    @abstractmethod
    def without_effects(self, model: Model) -> tuple[Array, float]:
        """The coefficients of a fit without any effects, and a large variance of η about it."""

    def curvature(self, eta: Array, phi: Any) -> Array:
        return self.at(eta, phi).curvature

    def information(self, eta: Array, phi: Any) -> Array:
        """A weight for each row that is never negative, as its curvature may be."""
        return np.abs(self.curvature(eta, phi))

    def first_order(self, eta: Array, phi: Any) -> list[Array]:
        """As `at`, without the curvature; and then the slope in each auxiliary value."""
        value, score, _, slope = self.at(eta, phi)
        return [value, score, slope]

    def under(self, psi: Array) -> Self:
        """The same rows at another ψ; or at several, one in each row."""
        return self

    def held(self) -> Self:
        """The same rows, with their ψ taken as known."""
        other = copy(self)
        other.auxiliary = ()
        return other

    def in_auxiliary(self, eta: Array, phi: Any) -> list[tuple[Array, Array, Array]]:
        """For each auxiliary value, the slopes of the log density, the score and the curvature."""
        return []

    def expected(self, eta: Array, phi: Any) -> Array:
        """The true value of a row that has no effect of its own."""
        return eta

    def predictive(self, eta: Array, variance: Array, phi: Any) -> Array:
        """The log density of each row's data, if its η is normal."""
        here = self.at(eta, phi)
        weight, reach = np.maximum(here.curvature, 1e-6 / self.stride**2), 4 * self.stride
        rough = eta + np.clip(here.score / weight, -reach, reach), weight**-0.5

        def log_density(nodes: Array) -> Array:
            with np.errstate(invalid="ignore", divide="ignore"):  # off the support of a link
                return np.fmax(self.at(nodes[:, 0], phi).value[:, None], -1e300)

        return np.asarray(integrated(NUMPY, log_density, rough, eta[None], variance)[0][0])

    def changes(self, eta: Array, phi: Any) -> tuple[Array, Array, Array]:
        """The slope of the curvature in η; and those of the score and the curvature in φ."""
        step = 1e-4 * self.stride
        third = (self.curvature(eta + step, phi) - self.curvature(eta - step, phi)) / (2 * step)
        low, high = about(phi, self.unit)
        down, up = self.at(eta, low), self.at(eta, high)
        return third, *((b - a) / (high - low) for a, b in zip(down[1:3], up[1:3], strict=True))  # type: ignore[return-value]

    def update(self, eta: Array, variance: Array, phi: Any) -> Update:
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

    def remainder(self, eta: Array, phi: Any) -> Remainder:
        return Remainder(0.0, 0.0, 0.0)


def in_psi(rows: RowModel, slopes: Sequence[Array], by_row: bool = False) -> Array:
    """From each row's slope in each auxiliary value to that in ψ: of their sum, or `by_row`."""
    if not rows.auxiliary:
        return np.empty((len(rows.used), 0) if by_row else 0)
    each, blocks = iter(slopes), []
    for block, z in parts(rows.auxiliary, rows.psi):
        of_block = [next(each) for _ in range(block.count)]
        blocks.append((block.spread_out if by_row else block.gathered)(z, of_block))
    return np.hstack(blocks)


def about(phi: Any, unit: float) -> tuple[Any, Any]:
    """Two values for a finite difference."""
    step = 1e-4 * phi + 1e-9 * unit
    return np.maximum(phi - step, 0.0), phi + step


class EstimateRows(RowModel):
    """y ~ N(η, D + φ): the normal likelihood with its conjugate prior, in closed form."""

    linear = True

    def __init__(self, y: Array, noise: Array, used: Mask, has_variance: bool) -> None:
        self.y, self.noise, self.used, self.has_variance = y, noise, used, has_variance

    def at(self, eta: Array, phi: Any) -> Derivatives:
        total = np.where(self.used, self.noise + phi, 1) if self.noise.ndim else np.asarray(phi)
        weight, residual = self.used / total, self.y - eta
        score = weight * residual
        value = log_normal(score * residual, np.log(total)) * self.used
        return Derivatives(value, score, weight, (score**2 - weight) / 2)

    def curvature(self, eta: Array, phi: Any) -> Array:
        return np.asarray(self.used / (self.noise + phi))

    def changes(self, eta: Array, phi: Any) -> tuple[Array, Array, Array]:
        weight = self.curvature(eta, phi)
        return np.zeros(()), weight**2 * (eta - self.y), -(weight**2)

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        shrinkage = 1 / (1 + phi / self.noise)
        mean = shrinkage * eta + (1 - shrinkage) * self.y
        return Gaussian(mean, phi * shrinkage + 0 * eta), shrinkage

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.sqrt(phi))

    def update(self, eta: Array, variance: Array, phi: Any) -> Update:
        dist, shrinkage = self.given(eta, phi)
        return Update(dist.mean, dist.var, shrinkage, shrinkage)

    def predictive(self, eta: Array, variance: Array, phi: Any) -> Array:
        total = np.where(self.used, self.noise + phi + variance, 1)
        return np.asarray(self.used * log_normal((self.y - eta) ** 2 / total, np.log(total)))

    def without_effects(self, model: Model) -> tuple[Array, float]:
        """By least squares, with weights that no one precise row can dominate."""
        design, used = model.design, self.used
        y, basis, noise = self.y, design.basis, self.noise
        y = y - design.offset if design.offset.any() else y
        if not used.all():
            y, basis, noise = y[used], basis[used], noise[used] if noise.ndim else noise
        weight = 1 / (noise + np.median(noise)) if noise.ndim else None
        weighted = basis.T if weight is None else basis.T * weight
        gram = gram_of(basis) if weight is None else weighted @ basis
        coef = small.solve(gram, np.einsum("pi,i->p", weighted, y))
        squares = np.einsum("pi,p->i", basis.T, coef)
        np.square(np.subtract(y, squares, out=squares), out=squares)
        scale = squares.mean() if weight is None else np.average(squares + noise / 10, None, weight)
        if not scale > 1e-26 * max(y.max(), -y.min()) ** 2:
            raise model.rows.error("The records do not vary about `mean=`. Check their column.")
        return coef, float(scale)


class RecordRows(EstimateRows):
    """y ~ N(η, φ), and the true value is η itself."""

    has_noise = True

    def __init__(self, y: Array, used: Mask) -> None:
        super().__init__(y, np.zeros(()), used, True)

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        return Gaussian(eta, np.zeros(eta.shape)), np.ones(eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        return eta
