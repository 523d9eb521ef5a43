"""Rows whose true values have a spread of their own about η, which is integrated out."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.model import Model
from ebayes.marginals.conjugate_counts.beta_binomial import BetaBinomial
from ebayes.marginals.conjugate_counts.gamma_poisson import GammaPoisson
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.latent_gaussian.density_rows import DensityRows, is_concave
from ebayes.marginals.latent_gaussian.rows import (
    Remainder,
    RowModel,
)
from ebayes.marginals.link_normal import integrated
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import NUMPY
from ebayes.numerics.derivatives import Formula
from ebayes.posteriors.skewed import Beta, Gamma


class _SpreadRows(DensityRows):
    """Each true value has a spread φ of its own. Any noise is then taken as known."""

    def __init__(self, model: Model, used: Mask) -> None:
        super().__init__(model, used, fits_noise=False)
        self.model, self.has_variance = model, True

    first_order, changes, update = RowModel.first_order, RowModel.changes, RowModel.update

    def shaped(self, dist: Distribution) -> Distribution:
        on_support = (kind for kind in (Beta, Gamma) if kind.support == self.likelihood.support)
        return next(on_support, Gaussian)(dist.mean, dist.var)


class ConjugateRows(_SpreadRows):
    """The true value is beta or gamma."""

    def __init__(self, model: Model, used: Mask) -> None:
        super().__init__(model, used)
        counts: Any = model.likelihood
        self.pair = BetaBinomial(counts) if counts.support[1] == 1 else GammaPoisson(counts)
        self.constant, self.unit = self.pair.log_constant(self.y, self.size), self.pair.wide_spread

    def at(self, eta: Array, phi: Any) -> Derivatives:
        spread = phi + np.zeros((1,) * eta.ndim)
        value, *others = self.pair.derivatives(self.y, self.size, np.clip(eta, -150, 150), spread)
        return Derivatives(*(self.used * part for part in (value + self.constant, *others)))

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        mean = self.likelihood.inverse_link(eta)
        count = self.y * self.likelihood.informative
        dist, shrinkage = self.pair.update(count, self.likelihood.size, mean, phi, 0.0)
        return dist, np.broadcast_to(shrinkage, eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        none = np.zeros(len(self.y))
        return self.pair.update(none, none, self.likelihood.inverse_link(eta), phi, 0.0)[0].draw(
            rng
        )


class LinkNormalRows(_SpreadRows):
    """The true value's link is N(η, φ), and is integrated out by quadrature."""

    @cached_property
    def rough(self) -> tuple[Array, Array]:
        """Each row's raw value and its error, on the scale of the link."""
        (value, se), has_data = self.likelihood.on_link_scale(), self.likelihood.informative
        return np.where(has_data, value, 0), np.where(has_data, se, 1e100)

    def _of_all(self, wanted: Sequence[Formula], link: Array) -> list[Array]:
        given = dict(zip(self.names, self.values, strict=True))
        return self.of_data(wanted, {"eta": link, **given})

    def _nodes(self, eta: Array, phi: Any) -> tuple[Any, ...]:
        def log_density(link: Array) -> Array:
            with np.errstate(invalid="ignore", divide="ignore"):  # off the support of a link
                value = np.fmax(self._of_all([self.formulas.value], link)[0], -1e300)
            return np.asarray(value * self.likelihood.informative)

        return integrated(NUMPY, log_density, self.rough, np.atleast_2d(eta), phi)

    def at(self, eta: Array, phi: Any) -> Derivatives:
        value, link, share = self._nodes(eta, phi)
        slopes, bends = self._of_all([self.formulas.score, self.formulas.curvature], link)
        score, bend, gap = ((share * part).sum(axis=0) for part in (slopes, bends, link - eta))
        curvature = bend - (share * (slopes - score) ** 2).sum(axis=0)
        # For precise rows that difference cancels, and the prior's own terms keep their digits.
        if (is_sharp := phi * bend > 1).any():
            scatter = (share * (link - eta - gap) ** 2).sum(axis=0)
            score, curvature = np.where(
                is_sharp, [gap / phi, (1 - scatter / phi) / phi], [score, curvature]
            )
        arrays = value, score, curvature, (score**2 - curvature) / 2
        return Derivatives(*((self.used * array).reshape(eta.shape) for array in arrays))

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        _, link, share = self._nodes(eta, phi)
        theta, center = self.expected(link, phi), (share * link).sum(axis=0)
        mean, scatter = (share * theta).sum(axis=0), (share * (link - center) ** 2).sum(axis=0)
        shrinkage = np.where(phi > 1e-12, np.minimum(scatter / np.maximum(phi, 1e-12), 1), 1)
        return self.distribution(mean, (share * (theta - mean) ** 2).sum(axis=0)), shrinkage

    def by_laplace(self) -> RowModel:
        return LaplaceRows(self.model, self.used) if is_concave(self.likelihood) else self


class LaplaceRows(LinkNormalRows):
    """Each row's own effect is put at its mode, as it would be in a term with a group for each row.

    There the likelihood has the score s, the curvature w and its slope t, and k = 1/(1 + φw). The
    row's part of ½·log|H| is the remainder.
    """

    _last: tuple[Array, float, tuple[Array, ...]] | None = None

    def _at_mode(self, eta: Array, phi: Any) -> tuple[Array, ...]:
        """The log density with that of the row's effect; s, w, t and k."""
        if (last := self._last) is not None and last[0] is eta and np.all(last[1] == phi):
            return last[2]
        f = self.formulas
        effect = self.used * phi * (self.rough[0] - eta) / (phi + self.rough[1] ** 2)
        for _ in range(200):
            s, w = self._of_used((f.score, f.curvature), eta + effect, phi)
            step = (phi * s - effect) / (1 + phi * w)
            if not np.abs(step).max() > 1e-13 * (1 + np.abs(eta).max()):
                break
            effect = effect + np.clip(step, -1, 1)
        s = s - w * step  # which keeps its digits in a precise row
        value, t = self._of_used((f.value, f.third), eta + effect, phi)
        arrays = value - phi * s**2 / 2, s, w, t, 1 / (1 + phi * w)
        self._last = eta, phi, arrays
        return arrays

    def at(self, eta: Array, phi: Any) -> Derivatives:
        value, s, w, _, k = self._at_mode(eta, phi)
        return Derivatives(value, s, w * k, s**2 / 2)

    def changes(self, eta: Array, phi: Any) -> tuple[Array, Array, Array]:
        _, s, w, t, k = self._at_mode(eta, phi)
        return t * k**3, -w * s * k, t * s * k**3 - (w * k) ** 2

    def remainder(self, eta: Array, phi: Any) -> Remainder:
        _, s, w, t, k = self._at_mode(eta, phi)
        in_eta = -phi * t * k**2 / 2
        return Remainder(np.log(k).sum() / 2, in_eta, in_eta * s - w * k / 2)
