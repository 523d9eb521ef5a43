"""The priors under which the true values can be integrated out in closed form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ebayes.core.priors import Prior, Priors
from ebayes.numerics.arrays import Array
from ebayes.numerics.correlations import moved_covariance


class NormalPrior(Prior[Priors]):
    """θ ~ N(mean, A), and the spread is A."""

    name = "normal"

    def parameters(self, priors: Priors) -> dict[str, Array]:
        return {"variance": priors.spread}


class _CountPrior(Prior[Priors]):
    """The spread is the reciprocal of the parameter that users know."""

    spread_power = -1

    def parameters(self, priors: Priors) -> dict[str, Array]:
        with np.errstate(divide="ignore"):
            return {self.spread_name: 1 / priors.spread}

    def named_values(self, fitted: Mapping[str, Any]) -> dict[str, float]:
        return {**fitted["coef"], f"1/{self.spread_name}": 1 / fitted[self.spread_name]}


class BetaPrior(_CountPrior):
    name, spread_name = "beta", "concentration"


class GammaPrior(_CountPrior):
    name, spread_name = "gamma", "shape"


@dataclass(frozen=True, kw_only=True)
class VectorPriors(Priors):
    """`coef` lists each category's coefficients in turn, and `spread` is the mean variance."""

    cov: Array
    cov_errors: Array | None = None
    """Matrices E, for a covariance that is itself uncertain: cov + ΣzE, with z standard normal."""
    cov_axes: Array | None = None
    """Or, for many categories, Q and S: cov + QXQ′, where X = (Z + Z′)·√(S/2) entry by entry."""

    @classmethod
    def of(cls, coef: Array, cov: Array) -> Self:
        """Equally likely priors, from a stack of each."""
        count = len(cov)
        spread = np.einsum("jcc->j", cov) / cov.shape[1]
        return cls(
            np.full(count, 1 / count), coef.reshape(count, coef.size // count), spread, cov=cov
        )

    def variances_of_parts(self) -> Array:
        return np.asarray(np.einsum("jcc->jc", self.cov))

    def cov_changes(self, count: int, rng: np.random.Generator) -> Array | None:
        """Draws of the covariance's own error, if it has one."""
        if (errors := self.cov_errors) is not None:
            return np.tensordot(rng.standard_normal((count, errors.shape[1])), errors[0], 1)
        if self.cov_axes is None:
            return None
        (axes, variances), z = self.cov_axes[0], rng.standard_normal((count, *self.cov[0].shape))
        return np.asarray(axes @ ((z + z.swapaxes(1, 2)) * np.sqrt(variances / 2)) @ axes.T)

    def drawn(self, count: int, rng: np.random.Generator) -> Self:
        drawn, changes = super().drawn(count, rng), self.cov_changes(count, rng)
        return (
            drawn
            if changes is None
            else self.of(drawn.coef, moved_covariance(self.cov[0], changes))
        )

    def definite(self) -> Self:
        return replace(self, coef_cov=None, cov_errors=None, cov_axes=None)


class VectorPrior(Prior[VectorPriors]):
    """θ ~ N(mean, Σ), for units that are vectors."""

    name, spread_name = "normal", "covariance"

    def parameters(self, priors: VectorPriors) -> dict[str, Array]:
        return {}

    def named_values(self, fitted: Mapping[str, Any]) -> dict[str, float]:
        names, cov = fitted["categories"], fitted["covariance"]
        coef = {f"{n}: {t}": v[c] for t, v in fitted["coef"].items() for c, n in enumerate(names)}
        pairs = zip(*np.triu_indices(len(names)), strict=True)
        return coef | {f"covariance[{names[c]}, {names[d]}]": cov[c, d] for c, d in pairs}


def correlation(cov: Array) -> Array:
    """A category without variance is taken to be unrelated to the others."""
    variance = cov.diagonal()
    sd = np.sqrt(np.where(variance > 0, variance, np.inf))
    related = np.maximum(np.minimum(cov / (sd[:, None] * sd), 1.0), -1.0)
    related.flat[:: len(sd) + 1] = 1
    return np.asarray(related)
