"""Priors that are mixtures, and the distinct components that a set of them is made of."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ebayes.core.priors import Prior, Priors
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal

LOG_SHARE_SD = 2.0
"""A grid's log weights are normal, which NUTS explores better than a sparse Dirichlet."""


@dataclass(frozen=True, kw_only=True)
class Mixtures(Priors):
    """Each component has a `share`, a `shift` from the mean on the link scale, and a `width`.

    `spread` is the whole mixture's variance on that scale.
    """

    share: Array
    shift: Array
    width: Array
    values: Array
    """The prior's own parameters, where it has a few."""

    @classmethod
    def of(cls, coef: Array, share: Array, shift: Any, width: Any, values: Any = ()) -> Self:
        """Equally likely candidates, one for each row of `share`."""
        share = np.atleast_2d(share)
        shift, width = (np.broadcast_to(v, share.shape).astype(float) for v in (shift, width))
        gap, count = shift - (share * shift).sum(axis=1, keepdims=True), len(share)
        return cls(
            np.full(count, 1 / count),
            np.broadcast_to(coef, (count, coef.shape[-1])),
            (share * (gap**2 + width)).sum(axis=1),
            share=share,
            shift=shift,
            width=width,
            values=np.reshape(values, (count, -1)) if np.size(values) else np.empty((count, 0)),
        )

    def variances_of_parts(self) -> Array:
        return self.values[:, :1] ** 2

    def sample(self, count: int, rng: np.random.Generator) -> Self:
        """The coefficients stay uncertain, so that the draws share few distinct priors."""
        picks = rng.choice(len(self), count, p=self.weight / self.weight.sum())
        return replace(self.take(picks), weight=np.full(count, 1 / count))

    def parts(self) -> "Distinct":
        owner, component = np.nonzero(self.share > 1e-300)
        table = np.column_stack(
            [self.coef[owner], self.shift[owner, component], self.width[owner, component]]
        )
        distinct, index = np.unique(table, axis=0, return_inverse=True)
        coef_cov = None
        if self.coef_cov is not None:
            padded = np.pad(self.coef_cov[0], (0, 1))
            coef_cov = np.broadcast_to(padded, (len(distinct), *padded.shape))
        priors = Priors(np.ones(len(distinct)), distinct[:, :-1], distinct[:, -1], coef_cov)
        return Distinct(priors, len(self), owner, index.ravel(), self.share[owner, component])


@dataclass(frozen=True)
class Distinct:
    priors: Priors
    """Each one's last coefficient is its shift."""
    count: int
    owner: Any
    index: Any
    share: Array

    @cached_property
    def shares(self) -> Any:
        """Candidates × distinct priors."""
        from scipy.sparse import csr_array

        shape = (self.count, len(self.priors))
        matrix = csr_array((self.share, (self.owner, self.index)), shape)
        return matrix.toarray() if len(self.share) > 0.1 * shape[0] * shape[1] else matrix


class MixturePrior(Prior[Mixtures]):
    """Components that lie on a grid. Unless it is `Parametric`, their shares are all free."""

    conjugate, is_mixture, is_free = False, True, True
    spike: ClassVar[bool] = False
    """Whether one of them is a point mass at the mean."""

    @abstractmethod
    def grid(self, residual: Array, se: Array) -> tuple[Array, Array]:
        """Shifts and variances on the link scale, for units at these distances from their mean."""

    def hyperprior_lines(self, of_scale: str) -> list[str]:
        return ["log weights ~ Normal(0, 2²)"]

    def parameters(self, priors: Mixtures) -> dict[str, Array]:
        return {"variance": priors.spread}


def scale_range(residual: Array, se: Array) -> tuple[float, float]:
    return 0.03 * float(np.quantile(se, 0.05)), 3 * float(
        np.hypot(residual, se.min()).max() + np.median(se)
    )


def log_weights(share: Array) -> Array:
    logs = np.log(share)
    return np.asarray(logs - logs.mean(axis=1, keepdims=True))


def log_weight_density(share: Array) -> Array:
    free, distance = share.shape[1] - 1, (log_weights(share) / LOG_SHARE_SD) ** 2
    return np.asarray(log_normal(distance.sum(axis=1), 2 * free * np.log(LOG_SHARE_SD), free))
