"""`MixturePosterior.summary`, compiled, for the units whose posterior is close to one gamma law."""

import math

import numpy as np

from ebayes.core.arrays import Array, Mask, Positions
from ebayes.core.compiling import compiled, read_only
from ebayes.core.priors import Priors
from ebayes.core.protocol import Summarize
from ebayes.families.mixture import UNEVEN, WIDENED
from ebayes.families.poisson.kernels import GammaLaw
from ebayes.families.poisson.model import Poisson


def summary(model: Poisson, point: Priors, belief: Priors, level: float) -> Summarize:
    design = model.design
    coef, spread = np.vstack([belief.coef, point.coef]), np.r_[belief.spread, point.spread]
    cov = np.zeros((len(belief), design.size, design.size))
    cov = cov if belief.coef_cov is None else np.array(belief.coef_cov)

    def fill(at: slice, columns: list[Array]) -> Positions:
        count, size = read_only(model.count[at]), read_only(model.size[at])
        basis = read_only(design.basis[at].T)
        mean = model.inverse_link(design.predictor(coef, at))
        mean = read_only(np.broadcast_to(mean, (len(coef), len(count))))
        estimate, sd, lower, upper, shrinkage = columns
        center, variance, alike = _moments(
            count, size, basis, mean, spread, belief.weight, cov, estimate, sd, shrinkage
        )
        law = GammaLaw(center, variance)
        lower[:], upper[:] = law.quantile((1 - level) / 2), law.quantile((1 + level) / 2)
        return np.flatnonzero(~alike)

    return fill


@compiled
def _moments(
    count: Array,
    size: Array,
    basis: Array,
    mean: Array,
    spread: Array,
    weight: Array,
    cov: Array,
    estimate: Array,
    sd: Array,
    shrinkage: Array,
) -> tuple[Array, Array, Mask]:
    """The mixture's mean and variance, and whether those suffice. The last prior is the point."""
    n = len(count)
    s, m = spread[-1], mean[-1]
    for i in range(n):
        shrinkage[i] = b = 1 / (1 + s * m[i] * size[i])
        estimate[i] = m[i] * (1 + s * count[i]) * b
    shift, square, within, fourth = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    leverage, gap, variance = np.empty(n), np.empty(n), np.empty(n)
    for j in range(len(weight)):
        leverage[:] = 0
        for p in range(len(basis)):
            for q in range(len(basis)):
                entry, left, right = cov[j, p, q], basis[p], basis[q]
                for i in range(n):
                    leverage[i] += entry * left[i] * right[i]
        s, m, w = spread[j], mean[j], weight[j]
        for i in range(n):
            b, grown = 1 / (1 + s * m[i] * size[i]), 1 + s * count[i]
            own = m[i] * grown * b
            variance[i] = own * own * (s / grown + b * b * leverage[i])
            gap[i] = own - estimate[i]
        _accumulate(shift, square, gap, w)
        _accumulate(within, fourth, variance, w)
    for i in range(n):
        sd[i] = math.sqrt(square[i] + within[i])
    total, alike = np.empty(n), np.empty(n, np.bool_)
    for i in range(n):
        total[i] = within[i] + max(square[i] - shift[i] ** 2, 0.0)
        even = fourth[i] < (1 + UNEVEN**2) * within[i] ** 2
        alike[i] = even & (total[i] <= WIDENED * within[i])
    return estimate + shift, total, alike


@compiled
def _accumulate(sums: Array, squares: Array, values: Array, weight: float) -> None:
    """Loops over few arrays use vector instructions; one loop over them all would not."""
    for i in range(len(values)):
        sums[i] += weight * values[i]
        squares[i] += weight * values[i] * values[i]
