"""The risk of Stein's rule over repeated data, in units of the sampling variance.

The residual has t degrees of freedom, and the truth lies at the squared distance λ from the target.
"""

import numpy as np
from scipy.special import betaincc, chdtrc, gammaincinv, gammaln, ndtri, roots_legendre, xlogy

from ebayes.numerics.arrays import Array
from ebayes.stein.rule import Limit


def unbiased_change(q: float, t: int, a: float, df: float | None, positive_part: bool) -> float:
    """Stein's unbiased estimate of the risk, less that of the raw values, for c = a/q."""
    spare = 0 if df is None else 2 / df
    if positive_part and q <= a:
        return q * (1 - spare) - 2 * t
    return a * (a * (1 + spare) - 2 * (t - 2)) / q


def _expected_change(
    dof: Array, stretch: float, t: int, a: float, df: float | None, positive_part: bool
) -> Array:
    """The mean of that estimate when the true q is stretch·χ²(dof)."""
    edge = a / stretch if positive_part else 0.0

    def above(freedom: Array, power: int) -> Array:
        """E[wᵖ; χ² > edge·w], where w is the ratio of the estimated variance to the true one."""
        if df is None:
            return np.asarray(chdtrc(freedom, edge))
        tail = betaincc(freedom / 2, df / 2 + power, edge / (edge + df))
        return np.asarray(tail * (1 + 2 / df if power == 2 else 1))

    shrunk = a * (a * above(dof - 2, 2) - 2 * (t - 2) * above(dof - 2, 1)) / (stretch * (dof - 2))
    return shrunk + stretch * dof * (1 - above(dof + 2, 0)) - 2 * t * (1 - above(dof, 0))


def risk_change(distance: float, t: int, a: float, df: float | None, positive_part: bool) -> float:
    """Exact, since a noncentral χ² is a Poisson mixture of central ones."""
    half, reach = distance / 2, 12 * (distance / 2) ** 0.5 + 30
    j = np.arange(max(0, int(half - reach)), half + reach)
    weight = np.exp(xlogy(j, half) - half - gammaln(j + 1))
    return float(weight @ _expected_change(t + 2.0 * j, 1, t, a, df, positive_part))


def bayes_change(distance: float, t: int, a: float, df: float | None, positive_part: bool) -> float:
    """Averaged over normal true values whose mean squared distance is λ."""
    return float(_expected_change(np.array(float(t)), 1 + distance / t, t, a, df, positive_part))


def unit_risk(
    distance: float, t: int, k: int, a: float, positive_part: bool, limit: Limit | None
) -> float:
    """That of one unit which holds the whole distance, the worst case for it.

    The variance is known, and the unit has the average leverage, 1 − t/k.
    """
    nodes, weight = roots_legendre(200)
    share, weight = np.sin((nodes + 1) * np.pi / 4) ** 2, weight * np.cos(nodes * np.pi / 2)
    weight /= weight.sum()
    error, others = ndtri(share)[:, None], 2 * gammaincinv((t - 1) / 2, share)
    x = distance**0.5 + error
    factor = np.minimum(a / (x**2 + others), 1 if positive_part else np.inf)
    reach = np.inf if limit is None else limit.reach(factor, np.array((k / t) ** 0.5))
    loss = (error - np.clip(factor * x, -reach, reach)) ** 2
    return float(1 + t / k * (weight @ loss @ weight - 1))
