"""Each row's likelihood as a function of its η, with the row's own true value integrated out.

Each has one variance φ of its own, or none. η may have a further axis in front.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.model import Model
from ebayes.likelihoods.counts import Counts
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.marginals.conjugate_counts.beta_binomial import BetaBinomial
from ebayes.marginals.conjugate_counts.gamma_poisson import GammaPoisson
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.link_normal import integrated
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import NUMPY, log_normal
from ebayes.posteriors.linked import Linked
from ebayes.posteriors.skewed import Beta, Gamma
from ebayes.priors.levels import NoSpread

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
    used: Mask

    @abstractmethod
    def at(self, eta: Array, phi: float) -> Derivatives: ...

    @abstractmethod
    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        """Each row's posterior and shrinkage, if its η were known."""

    @abstractmethod
    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        """True values, drawn before the data."""

    def curvature(self, eta: Array, phi: float) -> Array:
        return self.at(eta, phi).curvature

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
        return Gaussian(center, variance)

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
    """y ~ N(η, D + φ)."""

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


class RecordRows(EstimateRows):
    """y ~ N(η, φ), and the true value is η itself."""

    def __init__(self, y: Array, used: Mask) -> None:
        super().__init__(y, np.zeros(()), used, True)

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        return Gaussian(eta, np.zeros(eta.shape)), np.ones(eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        return eta


class CountRows(RowModel):
    """The true value is the inverse link of η. Its posterior is normal on the link scale."""

    has_variance = False

    def __init__(self, counts: Counts, used: Mask) -> None:
        self.counts, self.used, self.binary = counts, used, counts.support[1] == 1
        self.y, self.size = counts.count, np.where(counts.informative, counts.size, 1)
        self.constant = counts.log_density(NUMPY, self.y, self.size, 0.0)
        self.constant += self.size * (np.log(2) if self.binary else 1)

    def exact(self, eta: Array) -> tuple[Array, Array, Array]:
        """The log density at a known link value, its slope and its curvature."""
        mean = self.counts.inverse_link(eta)
        cumulant = np.maximum(eta, 0) - np.log(np.maximum(mean, 1 - mean)) if self.binary else mean
        value = self.y * eta - self.size * cumulant + self.constant
        return value, self.y - self.size * mean, self.size * self.counts.sampling_variance(mean)

    def at(self, eta: Array, phi: float) -> Derivatives:
        value, score, curvature = (part * self.used for part in self.exact(eta))
        return Derivatives(value, score, curvature, np.zeros(eta.shape))

    def changes(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        if self.has_variance:
            return super().changes(eta, phi)
        mean, none = self.counts.inverse_link(eta), np.zeros(len(eta))
        curvature = self.used * self.size * self.counts.sampling_variance(mean)
        return curvature * (1 - 2 * mean * self.binary), none, none

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        return Gaussian(self.counts.inverse_link(eta), np.zeros(eta.shape)), np.ones(eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        return self.counts.inverse_link(rng.normal(eta, np.sqrt(phi)))

    def update(self, eta: Array, variance: Array, phi: float) -> Update:
        if self.has_variance:
            return super().update(eta, variance, phi)
        return Update(eta, np.zeros(len(eta)), np.ones(len(eta)), np.ones(len(eta)))

    def distribution(self, center: Array, variance: Array) -> Distribution:
        if self.has_variance:
            return (Beta if self.binary else Gamma)(center, variance)
        return Linked.of(Gaussian(center, variance), type(self.counts))


class ConjugateRows(CountRows):
    """The true value is beta or gamma, with the spread φ."""

    has_variance = True

    def __init__(self, counts: Counts, used: Mask) -> None:
        super().__init__(counts, used)
        self.pair = BetaBinomial(counts) if self.binary else GammaPoisson(counts)
        self.constant, self.unit = self.pair.log_constant(self.y, self.size), self.pair.wide_spread

    def at(self, eta: Array, phi: float) -> Derivatives:
        spread = np.full((1,) * eta.ndim, phi)
        found = self.pair.derivatives(self.y, self.size, np.clip(eta, -150, 150), spread)
        return Derivatives(*(self.used * part for part in (found[0] + self.constant, *found[1:])))

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        mean = self.counts.inverse_link(eta)
        dist, shrinkage = self.pair.update(self.y, self.counts.size, mean, phi, 0.0)
        return dist, np.broadcast_to(shrinkage, eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        none = np.zeros(len(self.y))
        return self.pair.update(none, none, self.counts.inverse_link(eta), phi, 0.0)[0].draw(rng)


class LinkNormalRows(CountRows):
    """The true value's link is N(η, φ)."""

    has_variance = True

    def __init__(self, counts: Counts, used: Mask) -> None:
        super().__init__(counts, used)
        value, se = counts.on_link_scale()
        self.rough = np.where(counts.informative, value, 0), np.where(counts.informative, se, 1e100)

    def _nodes(self, eta: Array, phi: Any) -> tuple[Any, ...]:
        def log_density(link: Array) -> Array:
            return self.exact(link)[0] * self.counts.informative

        return integrated(NUMPY, log_density, self.rough, np.atleast_2d(eta), phi)

    def at(self, eta: Array, phi: float) -> Derivatives:
        value, link, share = self._nodes(eta, phi)
        _, slopes, bends = self.exact(link)
        score, bend, gap = ((share * part).sum(axis=0) for part in (slopes, bends, link - eta))
        curvature = bend - (share * (slopes - score) ** 2).sum(axis=0)
        # For precise rows that difference cancels, and the prior's own terms keep their digits.
        if (sharp := phi * bend > 1).any():
            scatter = (share * (link - eta - gap) ** 2).sum(axis=0)
            score, curvature = np.where(
                sharp, [gap / phi, (1 - scatter / phi) / phi], [score, curvature]
            )
        parts = value, score, curvature, (score**2 - curvature) / 2
        return Derivatives(*((self.used * part).reshape(eta.shape) for part in parts))

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        _, link, share = self._nodes(eta, phi)
        theta, center = self.counts.inverse_link(link), (share * link).sum(axis=0)
        mean, scatter = (share * theta).sum(axis=0), (share * (link - center) ** 2).sum(axis=0)
        shrinkage = np.where(phi > 1e-12, np.minimum(scatter / np.maximum(phi, 1e-12), 1), 1)
        return self.distribution(mean, (share * (theta - mean) ** 2).sum(axis=0)), shrinkage

    def by_laplace(self) -> RowModel:
        return LaplaceRows(self.counts, self.used)


class LaplaceRows(LinkNormalRows):
    """Each row's own effect is put at its mode, as it would be in a term with a group for each row.

    There the score s, the curvature w and its slope t are the count's own, and k = 1/(1 + φw). The
    row's part of ½·log|H| is the remainder.
    """

    _last: tuple[Array, float, tuple[Array, ...]] | None = None

    def _at_mode(self, eta: Array, phi: float) -> tuple[Array, ...]:
        """The log density with that of the row's effect; s, w, t and k."""
        if (last := self._last) is not None and last[0] is eta and last[1] == phi:
            return last[2]
        effect = self.used * phi * (self.rough[0] - eta) / (phi + self.rough[1] ** 2)
        for _ in range(200):
            value, s, w = (part * self.used for part in self.exact(eta + effect))
            step = (phi * s - effect) / (1 + phi * w)
            if not np.abs(step).max() > 1e-13 * (1 + np.abs(eta).max()):
                break
            effect = effect + np.clip(step, -1, 1)
        s = s - w * step  # which keeps its digits in a precise row
        t = w * (1 - 2 * self.binary * self.counts.inverse_link(eta + effect))
        parts = value - phi * s**2 / 2, s, w, t, 1 / (1 + phi * w)
        self._last = eta, phi, parts
        return parts

    def at(self, eta: Array, phi: float) -> Derivatives:
        value, s, w, _, k = self._at_mode(eta, phi)
        return Derivatives(value, s, w * k, s**2 / 2)

    def changes(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        _, s, w, t, k = self._at_mode(eta, phi)
        return t * k**3, -w * s * k, t * s * k**3 - (w * k) ** 2

    def remainder(self, eta: Array, phi: float) -> Remainder:
        _, s, w, t, k = self._at_mode(eta, phi)
        in_eta = -phi * t * k**2 / 2
        return Remainder(np.log(k).sum() / 2, in_eta, np.sum(in_eta * s - w * k / 2))


def row_model(model: Model, used: Mask) -> RowModel:
    likelihood = model.likelihood
    if isinstance(likelihood, NormalLikelihood):
        x, spread = likelihood.errors.x, not isinstance(model.prior, NoSpread)
        if likelihood.options.get("records"):
            return RecordRows(x, used)
        return EstimateRows(x, likelihood.errors.variance, used, spread)
    assert isinstance(likelihood, Counts)
    if isinstance(model.prior, NoSpread):
        return CountRows(likelihood, used)
    return (ConjugateRows if model.prior.conjugate else LinkNormalRows)(likelihood, used)
