"""`MixturePosterior.summary`, compiled, for independent units that share one prior mean."""

import math

import numpy as np

from ebayes.core.arrays import Array, Positions
from ebayes.core.compiling import compiled, read_only
from ebayes.core.laws import NormalLaw
from ebayes.core.priors import Priors
from ebayes.core.protocol import Summarize


def summary(x: Array, variance: Array, point: Priors, belief: Priors, level: float) -> Summarize:
    doubt = np.zeros(len(belief)) if belief.coef_cov is None else belief.coef_cov[:, 0, 0]
    nodes = np.array([belief.weight, belief.spread, belief.coef[:, 0], doubt])
    prior = float(point.spread[0]), float(point.coef[0, 0])
    z = NormalLaw.standard_quantile((1 + level) / 2)

    def fill(at: slice, columns: list[Array]) -> Positions:
        estimate, sd, lower, upper, shrinkage = columns
        shrink(read_only(x[at]), read_only(variance[at]), *prior, nodes, estimate, sd, shrinkage)
        _reach(estimate, sd, z, lower, upper)
        return np.empty(0, np.intp)

    return fill


@compiled
def shrink(
    x: Array,
    variance: Array,
    spread: float,
    mean: float,
    belief: Array,
    estimate: Array,
    sd: Array,
    shrinkage: Array,
) -> None:
    """Fills the last three. `belief` holds weights, prior variances, means and their variances."""
    for i in range(len(x)):
        shrinkage[i] = b = 1 / (1 + max(spread, 1e-300) / variance[i])
        estimate[i], sd[i] = (1 - b) * x[i] + b * mean, 0
    for j in range(belief.shape[1]):
        weight, a, center, doubt = belief[:, j]
        for i in range(len(x)):
            b = 1 / (1 + max(a, 1e-300) / variance[i])
            gap = (b - shrinkage[i]) * (mean - x[i]) + b * (center - mean)
            sd[i] += weight * (gap * gap + b * (a + b * doubt))
    for i in range(len(x)):
        sd[i] = math.sqrt(sd[i])


@compiled
def _reach(estimate: Array, sd: Array, z: float, lower: Array, upper: Array) -> None:
    for i in range(len(sd)):
        lower[i], upper[i] = estimate[i] - z * sd[i], estimate[i] + z * sd[i]
