"""Priors for models with grouping terms: normal effects, and each row's own spread about them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Final, Self

import numpy as np
from scipy.special import polygamma

from ebayes.core.likelihood import on_link
from ebayes.core.model import Model
from ebayes.core.priors import Prior, Priors
from ebayes.numerics.arrays import Array

PHI: Final = -1
"""In a matrix of all the variances, the place of the rows' own: their spread, or their noise."""
_LATENT_VARIANCES = {"probit": 1.0, "cloglog": np.pi**2 / 6}  # the logistic has π²/3


@dataclass(frozen=True, kw_only=True)
class LevelPriors(Priors):
    """`cov` is block diagonal, over the terms of every grouping in turn, in the user's units.

    For raw records, `scale` is the noise's variance. If there is a `coef_cov`, the coefficients
    are integrated out along with the effects.
    """

    cov: Array
    errors: Array | None = None
    """Matrices E, for variances that are themselves uncertain: `variances` + ΣzE."""
    effects: Array | None = None
    """With draws of the prior, those of the effects."""
    rho: Array | None = None
    """The correlation from one step to the next, of each autoregression."""
    rho_errors: Array | None = None
    """How those move with each of the `errors`."""
    psi: Array | None = None
    """The auxiliary parameters."""
    psi_errors: Array | None = None

    @classmethod
    def of(
        cls,
        coef: Array,
        variances: Array,
        records: bool,
        rho: Array | None = None,
        psi: Array | None = None,
        coef_cov: Array | None = None,
        **errors: Array | None,
    ) -> Self:
        """Equally likely priors, from a stack of each."""
        count, phi = len(variances), variances[:, PHI, PHI]
        spread, scale = (0 * phi, phi) if records else (phi, None)
        cov, rho = variances[:, :PHI, :PHI], rho if rho is not None and rho.size else None
        psi = psi if psi is not None and psi.size else None
        weight = np.full(count, 1 / count)
        return cls(weight, coef, spread, coef_cov, scale, cov=cov, rho=rho, psi=psi, **errors)

    @property
    def psis(self) -> Array:
        """`psi`, which may have no columns."""
        return np.empty((len(self), 0)) if self.psi is None else self.psi

    @property
    def rhos(self) -> Array:
        """`rho`, which may have no columns."""
        return np.empty((len(self), 0)) if self.rho is None else self.rho

    @property
    def phi(self) -> Array:
        """The rows' own spread, or the dispersion of their noise."""
        return self.spread if self.scale is None else self.scale

    @property
    def phi_errors(self) -> Array:
        assert self.errors is not None
        return self.errors[0, :, PHI, PHI]

    @property
    def variances(self) -> Array:
        """`cov`, with a last row and column for the rows' own spread, or the noise."""
        count, size, _ = self.cov.shape
        matrices = np.zeros((count, size + 1, size + 1))
        matrices[:, :PHI, :PHI], matrices[:, PHI, PHI] = self.cov, self.phi
        return matrices

    def variances_of_parts(self) -> Array:
        diagonals = np.einsum("jcc->jc", self.variances)
        return np.asarray(diagonals if diagonals[:, -1].any() else diagonals[:, :-1])

    def definite(self) -> Self:
        return replace(
            self, coef_cov=None, errors=None, effects=None, rho_errors=None, psi_errors=None
        )

    def with_free_coef(self) -> Self:
        """One prior, whose coefficients are to be integrated out along with the effects."""
        return replace(self.definite(), coef_cov=np.eye(self.coef.shape[1])[None])

    def summarized(self) -> Self:
        """Many priors as their mean, with their scatter as its errors."""
        if len(self) == 1:
            return self
        average, root = self.average(), np.sqrt(self.weight)[:, None]
        gaps = (self.variances - average.variances).reshape(len(self), -1)
        cells, end = gaps.shape[1], gaps.shape[1] + self.rhos.shape[1]
        gaps = np.hstack([gaps, self.rhos - average.rhos, self.psis - average.psis]) * root
        _, size, axes = np.linalg.svd(gaps, full_matrices=False)
        errors = (size[:, None] * axes)[: np.count_nonzero(gaps.any(axis=0))]
        moves, shape = (self.coef - average.coef) * root, average.variances.shape[1:]
        return replace(
            average,
            coef_cov=(moves.T @ moves)[None],
            errors=errors[:, :cells].reshape(1, len(errors), *shape),
            rho_errors=None if self.rho is None else errors[None, :, cells:end],
            psi_errors=None if self.psi is None else errors[None, :, end:],
        )


def shares(prior: Mapping[str, Any], model: Model, latent: bool = False) -> dict[str | None, float]:
    """Each level's part of the variance in an average row, and under None the rows' own.

    All are on the scale of the link. A beta prior's is taken at the pooled proportion. With
    `latent`, ratings, and trials with no spread of their own, have their hidden noise in its place.
    """
    parts: dict[str | None, float] = {}
    for level in model.design.levels:
        level_prior = prior["levels"][level.key]
        values = level.values * [level_prior["sd"].get(name, 0) for name in level.names]
        related = level_prior.get("correlation", np.eye(len(level.names)))
        parts[level.key] = float(np.sum(values @ related * values)) / len(values)
    parts[None] = prior.get("variance", 0.0)
    if (noise := model.likelihood.noise_parameter) is not None:
        parts[None] = phi = float(noise.phi(prior[noise.name]))
        if not (likelihood := model.likelihood).is_normal:  # by the delta method, at the mean
            mean = np.full(len(model), model.observed[model.informative].mean())
            size, response = noise.of(np.float64(phi)), likelihood.response
            information = response.information(size, on_link(likelihood, mean), response.known)
            parts[None] = float(1 / np.median(information))
    elif "shape" in prior:
        parts[None] = float(polygamma(1, prior["shape"]))
    elif "concentration" in prior:
        used = model.informative
        mean = (model.observed[used] @ model.size[used] + 0.5) / (model.size[used].sum() + 1)
        parts[None] = float(polygamma(1, prior["concentration"] * np.r_[mean, 1 - mean]).sum())
    total = sum(parts.values())
    is_hidden = model.likelihood.is_latent or (model.support[1] == 1 and noise is None)
    if latent and is_hidden and not model.prior.has_spread:
        total += _LATENT_VARIANCES.get(model.likelihood.response.link_name, np.pi**2 / 3)
    return {key: part / (total or 1) for key, part in parts.items()}


class NoSpread(Prior[Priors]):
    """Each row's true value is its mean."""

    name, conjugate, has_spread = "none", False, False

    def parameters(self, priors: Priors) -> dict[str, Array]:
        return {}

    def named_values(self, fitted: Mapping[str, Any]) -> dict[str, float]:
        return dict(fitted["coef"])


class NormalOnLink(Prior[Priors]):
    """link(θ) ~ N(mean, variance)."""

    name, conjugate = "link-normal", False

    def parameters(self, priors: Priors) -> dict[str, Array]:
        return {"variance": priors.spread}


class LogitNormal(NormalOnLink):
    name = "logit-normal"


class LogNormal(NormalOnLink):
    name = "log-normal"
