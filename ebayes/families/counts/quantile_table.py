"""One quantile of very many beta or gamma distributions.

With r² = 1/a + 1/b and f = b/(a + b), the log odds of a beta quantile are log(a/b) + r·G(r, f).
G is smooth, so one polynomial serves all but tiny shapes. The gamma distribution is the edge f = 1.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import betaincinv

from ebayes.core.arrays import Array
from ebayes.core.compiling import compiled

_TABLES = ((0.5, 12), (2.0, 40))  # the largest r of each, and its number of terms
_ERROR = 1e-9  # in G, and so in standard deviations


def odds_ratio(a: Array, b: Array | None, probability: float) -> Array:
    """The quantile's odds over a/b; without `b`, the gamma quantile over a. NaN off the table."""
    squares = 1 / a.ravel() if b is None else (1 / a + 1 / b).ravel()
    r, log_ratio = np.sqrt(squares), np.full(a.size, np.nan)
    share = r if b is None else 2 / (a.ravel() * squares) - 1
    for reach, terms in _TABLES:
        wanted = (r <= reach) & np.isnan(log_ratio)
        if wanted.any() and (series := _series(probability, reach, terms)) is not None:
            at = slice(None) if wanted.all() else np.flatnonzero(wanted)
            series = series.sum(axis=0, keepdims=True) if b is None else series
            log_ratio[at] = r[at] * _polynomial(series, share[at], r[at] * (2 / reach) - 1)
    return np.exp(log_ratio).reshape(a.shape)


@cache
def _series(probability: float, reach: float, terms: int) -> Array | None:
    """G's Chebyshev coefficients in f and r, if they die out."""
    nodes = chebyshev.chebpts1(terms)
    f, r = (1 + nodes[:, None]) / 2, reach * (1 + nodes) / 2
    a, b = 1 / (r**2 * f), 1 / (r**2 * (1 - f))
    with np.errstate(divide="ignore", invalid="ignore"):
        odds = betaincinv(a, b, probability) / betaincinv(b, a, 1 - probability)
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
        series = np.asarray(inverse @ (np.log(odds * b / a) / r) @ inverse.T)
    return series if np.abs([series[-1], series[:, -1]]).max() < _ERROR else None


@compiled
def _polynomial(series: Array, x: Array, y: Array) -> Array:
    """Σ series[p, q]·Tₚ(x)·T_q(y), for a short run of points at a time."""
    rows, columns = series.shape
    found = np.zeros(len(x))
    along_x, along_y, inner = np.ones((rows, 128)), np.ones((columns, 128)), np.empty(128)
    for start in range(0, len(x), 128):
        total = found[start : start + 128]
        for powers, t in ((along_x, x[start:]), (along_y, y[start:])):
            for n in range(1, len(powers)):
                for i in range(len(total)):
                    twice = 2 * t[i] * powers[n - 1, i]
                    powers[n, i] = twice - (powers[n - 2, i] if n > 1 else t[i])
        for p in range(rows):
            inner[:] = 0
            for q in range(columns):
                for i in range(128):
                    inner[i] += series[p, q] * along_y[q, i]
            for i in range(len(total)):
                total[i] += inner[i] * along_x[p, i]
    return found
