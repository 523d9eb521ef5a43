"""Priors for models with grouping terms: normal effects, and each row's own spread about them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ebayes.core.priors import Prior, Priors
from ebayes.numerics.arrays import Array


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

    @classmethod
    def of(cls, coef: Array, variances: Array, records: bool) -> Self:
        """Equally likely priors, from a stack of each."""
        count, own = len(variances), variances[:, -1, -1]
        spread, scale = (0 * own, own) if records else (own, None)
        return cls(np.full(count, 1 / count), coef, spread, None, scale, cov=variances[:, :-1, :-1])

    @property
    def variances(self) -> Array:
        """`cov`, with a last row and column for the rows' own spread, or the noise."""
        found = np.zeros((len(self), *(size + 1 for size in self.cov.shape[1:])))
        found[:, :-1, :-1] = self.cov
        found[:, -1, -1] = self.spread if self.scale is None else self.scale
        return found

    def variances_of_parts(self) -> Array:
        found = np.einsum("jcc->jc", self.variances)
        return np.asarray(found if found[:, -1].any() else found[:, :-1])

    def definite(self) -> Self:
        return replace(self, coef_cov=None, errors=None, effects=None)

    def summarized(self) -> Self:
        """Many priors as their mean, with their scatter as its errors."""
        if len(self) == 1:
            return self
        average, root = self.average(), np.sqrt(self.weight)[:, None]
        gaps = (self.variances - average.variances).reshape(len(self), -1) * root
        _, size, axes = np.linalg.svd(gaps, full_matrices=False)
        errors = (size[:, None] * axes)[: np.count_nonzero(gaps.any(axis=0))]
        moves, shape = (self.coef - average.coef) * root, average.variances.shape[1:]
        return replace(
            average, coef_cov=(moves.T @ moves)[None], errors=errors.reshape(1, -1, *shape)
        )


class NoSpread(Prior[Priors]):
    """Each row's true value is its mean."""

    name, conjugate = "none", False

    def parameters(self, priors: Priors) -> dict[str, Array]:
        return {}

    def named_values(self, fitted: Mapping[str, Any]) -> dict[str, float]:
        return dict(fitted["coef"])


class NormalOnLink(Prior[Priors]):
    """link(θ) ~ N(mean, variance)."""

    conjugate = False

    def parameters(self, priors: Priors) -> dict[str, Array]:
        return {"variance": priors.spread}


class LogitNormal(NormalOnLink):
    name = "logit-normal"


class LogNormal(NormalOnLink):
    name = "log-normal"
