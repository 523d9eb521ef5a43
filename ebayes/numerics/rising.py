"""R(y, u) = Σ log(1 + ju) over j < y, the kernel of both marginal likelihoods.

It equals lgamma(y + 1/u) − lgamma(1/u) + y·log u, but those terms cancel as u nears zero, where
the prior pools completely. There Stirling's series, with the cancelling parts taken out by hand,
is exact to rounding error.
"""

import numpy as np
from scipy.special import digamma, gammaln, zeta

from ebayes.numerics.arrays import Array

_SERIES_BELOW = 1 / 16
"""Stirling's series serves for u below this."""
TAYLOR_BELOW = 0.01
"""`curvature_series` serves for t below this."""


def stirling(v: Array) -> Array:
    """lgamma(z) less Stirling's approximation, at v = 1/z."""
    w = v * v
    return v * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188))))


def curvature_series(t: Array) -> Array:
    """(log(1 + t) − t)/t² for small t."""
    tail = 1 / 5 - t * (1 / 6 - t * (1 / 7 - t * (1 / 8 - t / 9)))
    return t * (1 / 3 - t * (1 / 4 - t * tail)) - 1 / 2


def curvature(t: Array) -> Array:
    """(log(1 + t) − t)/t² for any t ≥ 0."""
    large = np.maximum(t, TAYLOR_BELOW)
    direct = (np.log1p(large) / large - 1) / large
    return np.where(t < TAYLOR_BELOW, curvature_series(np.minimum(t, TAYLOR_BELOW)), direct)


def log_factorial(y: Array) -> Array:
    """Many small counts are looked up."""
    if (most := y.max(initial=0)) < y.size and np.array_equal(at := y.astype(np.intp), y):
        return np.asarray(gammaln(np.arange(1, most + 2))[at])
    return np.asarray(gammaln(y + 1))


def log_rising(y: Array, u: Array) -> Array:
    if np.all(u > _SERIES_BELOW):
        return _by_gammas(y, 1 / u)
    y, u = np.broadcast_arrays(y, u)
    small = np.minimum(u, _SERIES_BELOW)
    t = y * small
    value = y * t * curvature(t) + (y - 0.5) * np.log1p(t)
    value += stirling(small / (1 + t)) - stirling(small)
    direct = u > _SERIES_BELOW
    value[direct] = _by_gammas(y[direct], 1 / u[direct])
    return np.asarray(value)


def _by_gammas(y: Array, a: Array) -> Array:
    return np.asarray(gammaln(y + a) - gammaln(a) - y * np.log(a))


def _slopes_by_gammas(y: Array, a: Array) -> tuple[Array, Array, Array]:
    first = a * (digamma(a + y) - digamma(a))
    return a * (y - first), first, a * a * (zeta(2, a) - zeta(2, a + y))


def rising_slope(y: Array, u: Array) -> Array:
    """∂R/∂u alone, which needs no trigamma function."""
    if np.all(u > _SERIES_BELOW):
        return np.asarray((y - (digamma(1 / u + y) - digamma(1 / u)) / u) / u)
    return rising_slopes(y, u)[0]


def rising_slopes(y: Array, u: Array) -> tuple[Array, Array, Array]:
    """Σ j/(1 + ju), which is ∂R/∂u; Σ 1/(1 + ju); and Σ 1/(1 + ju)²."""
    if np.all(u > _SERIES_BELOW):
        return _slopes_by_gammas(y, 1 / u)
    y, u = np.broadcast_arrays(y, u)
    small = np.minimum(u, _SERIES_BELOW)
    t = y * small
    inverse, bend = 1 / (1 + t), curvature(t)
    ends = stirling_slope(small * inverse) * inverse**2 - stirling_slope(small)
    slope = ends - y * (y * bend + inverse / 2)
    first = y - small * slope
    second = y * inverse + squares_end(small) - inverse**2 * squares_end(small * inverse)
    direct = u > _SERIES_BELOW
    slope[direct], first[direct], second[direct] = _slopes_by_gammas(y[direct], 1 / u[direct])
    return slope, first, second


def stirling_slope(v: Array) -> Array:
    w = v * v
    return 1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132)))


def squares_end(v: Array) -> Array:
    """z²ψ′(z) − z, at v = 1/z."""
    w = v * v
    return 1 / 2 + v * (1 / 6 - w * (1 / 30 - w * (1 / 42 - w / 30)))
