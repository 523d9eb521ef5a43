"""Several hyperparameters as one vector x, on which their posterior is not far from normal."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from ebayes.core.hyperprior import Hyperprior
from ebayes.numerics.arrays import Array


class Values(NamedTuple):
    """Those of one point; or of many, with a row for each."""

    sds: Array
    shares: Array
    """Between 0 and 1: where a partial correlation, a ρ or the like lies in its range."""
    slopes: Array


@dataclass(frozen=True)
class Space:
    """x holds asinh(sd / knee) for each sd, then the logit of each share, and then the slopes.

    An sd that the data cannot tell from zero has a long tail in its logarithm, and a large one has
    a long tail itself. The inverse sinh is straight below its knee, and a logarithm above it.
    """

    hyperprior: Hyperprior
    start: Values
    """A point near the peak, with no sd at zero."""
    beta: Array = field(default_factory=lambda: np.empty(0))
    """Each share's hyperprior is Beta(β, β)."""
    slope_sd: float = np.inf
    """That of each slope's normal hyperprior."""

    @property
    def size(self) -> int:
        return sum(map(len, self.start))

    @property
    def positive(self) -> int:
        """So many of the first numbers are above zero."""
        return len(self.start.sds)

    @property
    def knee(self) -> Array:
        return self.start.sds / 2

    def origin(self) -> Array:
        sds, shares, slopes = self.start
        return np.concatenate([np.arcsinh(sds / self.knee), logit(shares), slopes])

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        first, second = self.positive, self.positive + len(self.beta)
        return x[..., :first], x[..., first:second], x[..., second:]

    def values(self, x: Array) -> Values:
        u, odds, slopes = self._parts(x)
        return Values(self.knee * np.sinh(u), expit(odds), slopes)

    def log_prior(self, x: Array) -> Array:
        """The hyperprior's density in x, up to a constant."""
        u, odds, slopes = self._parts(x)
        of_shares = self.beta * (log_expit(odds) + log_expit(-odds))
        density = of_shares.sum(axis=-1) - ((slopes / self.slope_sd) ** 2).sum(axis=-1) / 2
        if self.positive:
            of_sds = self.hyperprior.log_density_of_sds(self.knee * np.sinh(u))
            density += (of_sds + np.log(np.cosh(u))).sum(axis=-1)
        return np.asarray(density)
