"""Rows of any likelihood, whose derivatives all follow from its one `log_density`."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.auxiliary import Regression, parts
from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.core.named import Named
from ebayes.core.response import GIVEN
from ebayes.data.errors import InputError, listing
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.latent_gaussian.rows import (
    RowModel,
    Update,
)
from ebayes.marginals.latent_gaussian.start import without_effects
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import NUMPY
from ebayes.numerics.derivatives import SYMBOLS, Evaluator, Formula, derivative, variable
from ebayes.posteriors.linked import Linked

_NODES, _WEIGHTS = roots_hermitenorm(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_TINY = 1e-100  # keeps a noise of zero from being divided by


class _Formulas(NamedTuple):
    """The log density ℓ; ℓ′, −ℓ″ and −ℓ‴ in η; and the slopes of ℓ, ℓ′ and −ℓ″ in φ and others."""

    value: Formula
    score: Formula
    curvature: Formula
    third: Formula
    in_phi: list[Formula]
    in_auxiliary: list[list[Formula]]


def _formulas(likelihood: Likelihood, noise: Named | None, names: list[str]) -> _Formulas:
    """`names` are those of the auxiliary values."""
    size = variable("size") if noise is None else noise.of(variable("phi"))
    try:
        value = likelihood.response.log_density(
            SYMBOLS, variable("y"), size, variable("eta"), [variable(name) for name in names]
        )
    except (AttributeError, TypeError) as error:
        raise InputError(
            f"The log density of {likelihood.name} cannot be differentiated ({error}). Write it "
            f"with arithmetic and these functions of `xp`: {listing(vars(SYMBOLS), 12)}."
        ) from None
    score = derivative(value, "eta")
    curvature = -derivative(score, "eta")
    in_phi, *in_auxiliary = (
        [derivative(formula, name) for formula in (value, score, curvature)]
        for name in ("phi", *names)
    )
    return _Formulas(value, score, curvature, derivative(curvature, "eta"), in_phi, in_auxiliary)


class DensityRows(RowModel):
    """The true value is the row's mean at its η. φ is the likelihood's noise, if it has any."""

    def __init__(self, model: Model, used: Mask, fits_noise: bool = True) -> None:
        self.likelihood = likelihood = model.likelihood
        self.response, self.used = likelihood.response, used
        (self.y, self.size), self.values = likelihood.filled(), self.response.known
        self.is_bounded = self.response.is_bounded
        self.named = likelihood.noise_parameter if fits_noise else None
        self.has_noise = self.has_variance = self.named is not None
        self.may_vanish = self.has_noise and likelihood.is_discrete
        if fits_noise:
            self.auxiliary, self.is_bent = likelihood.shapes, self.response.is_bent
            if "zero" in model.design.predictors:
                self.auxiliary += (Regression("zero", model.design.predictors["zero"]),)
        self.names = [GIVEN.format(k) for k in range(len(self.values))]
        self.formulas = _formulas(likelihood, self.named, self.names)
        self.of_data = Evaluator(y=self.y, size=self.size)
        self._zeros = np.zeros(len(used))
        self._zeros.flags.writeable = False
        self.kept: tuple[Any, Evaluator] | None = None
        if not (has_data := likelihood.informative).any():
            return
        if self.response.link_name == "identity":
            gaps = np.abs(likelihood.observed[has_data] - np.median(likelihood.observed[has_data]))
            self.stride = float(1.5 * np.median(gaps) or gaps.mean() or 1)
        if self.may_vanish:
            self.unit = self.stride**-2
        elif self.has_noise:
            # φ is this multiple of the variance that it gives a typical row on the link's scale.
            typical = np.median(np.abs(self.y[has_data & (self.y != 0)]))
            eta, small = self.response.link(np.full(len(self.y), typical)), 1e-6
            plain = self.response.without_zeros(self.values)
            information = self.response.information(self.size_at(small), eta, plain)
            self.unit = float(small * np.median(information))

    def size_at(self, phi: Any) -> Any:
        """What the likelihood's functions take as their `size`."""
        return self.size if self.named is None else self.named.of(phi + np.float64(_TINY))

    def under(self, psi: Array) -> Self:
        if not self.auxiliary:
            return self
        other = copy(self)
        other.psi, other.kept = psi, None
        other.values = [
            value for block, z in parts(self.auxiliary, psi) for value in block.by_row(z)
        ]
        return other

    def _of_used(self, wanted: Sequence[Formula], eta: Array, phi: Any) -> list[Array]:
        """What depends on φ and ψ but not on η is kept for the next call."""
        kept = self.kept
        if kept is None or not (kept[0] is phi or (np.isscalar(phi) and np.all(kept[0] == phi))):
            given = dict(zip(self.names, self.values, strict=True))
            self.kept = kept = phi, self.of_data.with_known(phi=phi + _TINY, **given)
        arrays = kept[1](wanted, {"eta": eta})
        if not self.used.all():
            arrays = [np.where(self.used, array, 0) for array in arrays]
        # One array of zeros serves for every slope that is always zero.
        zeros = self._zeros if eta.shape == self._zeros.shape else None
        return [_in_shape(array, eta.shape, zeros) for array in arrays]

    def at(self, eta: Array, phi: Any) -> Derivatives:
        f = self.formulas
        return Derivatives(*self._of_used((f.value, f.score, f.curvature, f.in_phi[0]), eta, phi))

    def first_order(self, eta: Array, phi: Any) -> list[Array]:
        f = self.formulas
        others = [slopes[0] for slopes in f.in_auxiliary] if self.auxiliary else []
        return self._of_used((f.value, f.score, f.in_phi[0], *others), eta, phi)

    def changes(self, eta: Array, phi: Any) -> tuple[Array, Array, Array]:
        f = self.formulas
        third, of_score, of_weight = self._of_used((f.third, *f.in_phi[1:]), eta, phi)
        return third, of_score, of_weight

    def in_auxiliary(self, eta: Array, phi: Any) -> list[tuple[Array, Array, Array]]:
        wanted = [f for slopes in self.formulas.in_auxiliary for f in slopes if self.auxiliary]
        arrays = self._of_used(wanted, eta, phi)
        return list(zip(arrays[::3], arrays[1::3], arrays[2::3], strict=True))

    def information(self, eta: Array, phi: Any) -> Array:
        if is_concave(self.likelihood):
            return super().information(eta, phi)
        size = self.size_at(phi)
        return np.asarray(self.used * self.response.information(size, eta, self.values))

    def expected(self, eta: Array, phi: Any) -> Array:
        return np.asarray(self.response.mean(NUMPY, self.size_at(phi), eta, self.values))

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        return Gaussian(self.expected(eta, phi), np.zeros(eta.shape)), np.ones(eta.shape)

    def before(self, eta: Array, phi: Any, rng: np.random.Generator) -> Array:
        return self.expected(rng.normal(eta, np.sqrt(phi * (not self.has_noise))), phi)

    def update(self, eta: Array, variance: Array, phi: Any) -> Update:
        """On the response's own scale, where the posterior is taken as normal."""
        zeros, ones = np.zeros(len(eta)), np.ones(len(eta))
        if not self.is_bent:
            return Update(eta, zeros, ones, ones)
        sd = np.sqrt(np.maximum(variance, 1e-10 * self.stride**2))
        values = self.response.scale.link(self.expected(eta + sd * _NODES[:, None], phi))
        center = _WEIGHTS @ values
        return Update(center, zeros, np.sqrt(_WEIGHTS @ (values - center) ** 2) / sd, ones)

    def shaped(self, dist: Distribution) -> Distribution:
        return Linked.of(dist, self.response.scale)

    def without_effects(self, model: Model) -> tuple[Array, float]:
        plain = self if type(self) is DensityRows else DensityRows(model, self.used)
        return without_effects(plain, model)


def _in_shape(values: Any, shape: tuple[int, ...], zeros: Array | None) -> Array:
    if np.shape(values) == shape:
        return np.asarray(values)
    if zeros is not None and np.ndim(values) == 0 and values == 0:
        return zeros
    return np.full(shape, values)


def is_concave(likelihood: Likelihood) -> bool:
    response = likelihood.response
    return likelihood.is_concave and not (response.has_zeros or response.is_bounded)
