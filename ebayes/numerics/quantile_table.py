"""One quantile of very many beta or gamma distributions.

With r² = 1/a + 1/b and f = b/(a + b), the log odds of a beta quantile are log(a/b) + r·G(r, f).
G is smooth, so one polynomial serves all but tiny shapes. The gamma distribution is the edge f = 1.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import betaincinv

from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import compiled, helper

_NEAR, _FAR = (0.6, 14), (2.0, 40)  # the largest r of each table, and its number of terms
_ERROR = 1e-9  # in G, and so in standard deviations
_RUN = 128


def odds_ratio(a: Array, b: Array | None, probability: float) -> Array:
    """The quantile's odds over a/b; without `b`, the gamma quantile over a. NaN off the tables."""
    shapes = [a.ravel()] if b is None else [a.ravel(), b.ravel()]
    ratios = _looked_up(shapes, probability, *_NEAR)
    if len(rest := np.flatnonzero(np.isnan(ratios))):
        ratios[rest] = np.exp(_looked_up([shape[rest] for shape in shapes], probability, *_FAR) - 1)
    return ratios.reshape(a.shape)


def _looked_up(shapes: list[Array], probability: float, reach: float, terms: int) -> Array:
    series = _series(probability, reach, terms)
    if series is None:
        return np.full(len(shapes[0]), np.nan)
    if len(shapes) == 1:
        return _on_edge(tuple(series.sum(axis=0)[::-1].tolist()), reach, shapes[0])
    return _evaluated(series, reach, *shapes)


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
def _on_edge(falling: tuple[float, ...], reach: float, a: Array) -> Array:
    """1 + r times a series in r alone, given from its last term, by Clenshaw's recurrence."""
    quantiles = np.empty(len(a))
    for i in range(len(a)):
        r = math.sqrt(1 / a[i])
        t, now, before = 2 / reach * r - 1, 0.0, 0.0
        for q in range(len(falling)):
            now, before = falling[q] + 2 * t * now - before, now
        quantiles[i] = 1 + r * (now - t * before) if r <= reach else np.nan
    return quantiles


@compiled
def _evaluated(series: Array, reach: float, a: Array, b: Array) -> Array:
    """1 + r·Σ series[p, q]·Tₚ(f)·T_q(r), for a short run of points at a time."""
    rows, columns = series.shape
    quantiles, r, total, inner = np.empty(len(a)), np.ones(_RUN), np.ones(_RUN), np.ones(_RUN)
    along_f, along_r = np.ones((rows, _RUN)), np.ones((columns, _RUN))
    for start in range(0, len(a), _RUN):
        run = slice(start, start + _RUN)
        first, second, out = a[run], b[run], quantiles[run]
        for i in range(len(out)):
            square = 1 / first[i] + 1 / second[i]
            r[i] = math.sqrt(square)
            along_f[1, i], along_r[1, i] = 2 / (first[i] * square) - 1, 2 / reach * r[i] - 1
        _chebyshev(along_f)
        _chebyshev(along_r)
        total[:] = 0
        for p in range(rows):
            inner[:] = 0
            for q in range(columns):
                factor = series[p, q]
                for i in range(_RUN):
                    inner[i] += factor * along_r[q, i]
            for i in range(_RUN):
                total[i] += inner[i] * along_f[p, i]
        for i in range(len(out)):
            out[i] = 1 + r[i] * total[i] if r[i] <= reach else np.nan
    return quantiles


@helper
def _chebyshev(rows: Array) -> None:
    """Fills in T₂, T₃ and so on, from T₀ and T₁."""
    for n in range(2, rows.shape[0]):
        t, last, before, new = rows[1], rows[n - 1], rows[n - 2], rows[n]
        for i in range(len(t)):
            new[i] = 2 * t[i] * last[i] - before[i]
