"""One quantile of very many beta or gamma distributions.

With r² = 1/a + 1/b and f = b/(a + b), the log odds of a beta quantile are log(a/b) + r·G(r, f).
G is smooth, so one polynomial serves all but tiny shapes. The gamma distribution is the edge f = 1.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import betaincinv

from ebayes.core.arrays import Array
from ebayes.core.compiling import compiled

_NEAR, _FAR = (0.6, 14), (2.0, 40)  # the largest r of each table, and its number of terms
_ERROR = 1e-9  # in G, and so in standard deviations
_RUN = 128


def odds_ratio(a: Array, b: Array | None, probability: float) -> Array:
    """The quantile's odds over a/b; without `b`, the gamma quantile over a. NaN off the tables."""
    first, second = a.ravel(), np.empty(0) if b is None else b.ravel()
    found = _looked_up(first, second, probability, *_NEAR)
    if len(rest := np.flatnonzero(np.isnan(found))):
        second = second if b is None else second[rest]
        found[rest] = np.exp(_looked_up(first[rest], second, probability, *_FAR) - 1)
    return found.reshape(a.shape)


def _looked_up(a: Array, b: Array, probability: float, reach: float, terms: int) -> Array:
    series = _series(probability, reach, terms)
    if series is None:
        return np.full(len(a), np.nan)
    return _evaluated(series if len(b) else series.sum(axis=0, keepdims=True), reach, a, b)


@cache
def _series(probability: float, reach: float, terms: int) -> Array | None:
    """Chebyshev coefficients in f and r, if they die out.

    They are G's in the far table. The near one holds (exp(rG) − 1)/r, which saves an exponential.
    """
    nodes = chebyshev.chebpts1(terms)
    f, r = (1 + nodes[:, None]) / 2, reach * (1 + nodes) / 2
    a, b = 1 / (r**2 * f), 1 / (r**2 * (1 - f))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = betaincinv(a, b, probability) / betaincinv(b, a, 1 - probability) * b / a
        values = (ratio - 1 if reach == _NEAR[0] else np.log(ratio)) / r
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
        series = np.asarray(inverse @ values @ inverse.T)
    return series if np.abs([series[-1], series[:, -1]]).max() < _ERROR else None


@compiled
def _evaluated(series: Array, reach: float, a: Array, b: Array) -> Array:
    """1 + r·Σ series[p, q]·Tₚ(f)·T_q(r), for a short run of points at a time."""
    rows, columns = series.shape
    found, r, total, inner = np.empty(len(a)), np.ones(_RUN), np.ones(_RUN), np.ones(_RUN)
    along_f, along_r = np.ones((rows + 1, _RUN)), np.ones((columns, _RUN))
    for start in range(0, len(a), _RUN):
        count = min(_RUN, len(a) - start)
        for i in range(count):
            over = 1 / a[start + i]
            square = over + 1 / b[start + i] if len(b) else over
            r[i], total[i] = math.sqrt(square), 0
            along_f[1, i], along_r[1, i] = 2 * over / square - 1, 2 / reach * r[i] - 1
        for powers in (along_f, along_r):
            for n in range(2, len(powers)):
                for i in range(_RUN):
                    powers[n, i] = 2 * powers[1, i] * powers[n - 1, i] - powers[n - 2, i]
        for p in range(rows):
            inner[:] = 0
            for q in range(columns):
                factor = series[p, q]
                for i in range(_RUN):
                    inner[i] += factor * along_r[q, i]
            for i in range(_RUN):
                total[i] += inner[i] * along_f[p, i]
        for i in range(count):
            found[start + i] = 1 + r[i] * total[i] if r[i] <= reach else np.nan
    return found
