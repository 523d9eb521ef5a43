"""Candidate multivariate normal priors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ebayes.core.arrays import Array
from ebayes.core.priors import Priors


@dataclass(frozen=True, kw_only=True)
class VectorPriors(Priors):
    """`coef` lists each category's coefficients in turn, and `spread` is the mean variance."""

    cov: Array
    cov_errors: Array | None = None
    """Matrices E, for a covariance that is itself uncertain: cov + ΣzE, with z standard normal."""

    @classmethod
    def of(cls, coef: Array, cov: Array) -> Self:
        """Equally likely priors, from a stack of each."""
        count = len(cov)
        spread = np.einsum("jcc->j", cov) / cov.shape[1]
        return cls(np.full(count, 1 / count), coef.reshape(count, -1), spread, cov=cov)

    def definite(self) -> Self:
        return replace(self, coef_cov=None, cov_errors=None)
