"""The sums of `rising` for one count at a time, for the families' compiled kernels."""

import math

import numpy as np

from ebayes.core.arrays import Array
from ebayes.core.compiling import compiled, inlined
from ebayes.families.counts import rising

_stirling, _stirling_slope = inlined(rising.stirling), inlined(rising.stirling_slope)
_squares_end, curvature_series = inlined(rising.squares_end), inlined(rising.curvature_series)


@compiled
def sums(y: float, m: float, s: float) -> tuple[float, float, float, float]:
    """With z = m + js over j < y: Σ log z, Σ j/z, Σ 1/z and Σ 1/z²."""
    # The first terms are multiplied out, until s/z is small enough for Stirling's series.
    done, product, once, twice = 0.0, 1.0, 0.0, 0.0
    z = m
    while done < y and z < 9 * s:
        product, once, twice = product * z, once * z + product, twice * z + 2 * once
        done, z = done + 1, z + s
    value = slope = first = second = 0.0
    if done:
        first = once / product
        value, second = math.log(product), first * first - twice / product
        slope = (done - m * first) / s
    if done == y:
        return value, slope, first, second

    y, over = y - done, 1 / z
    u = s * over
    t = y * u
    if t < 0.01:
        bend = curvature_series(t)
        grown = t + t * t * bend
    else:
        grown = math.log(1 + t)
        bend = (grown - t) / (t * t)
    inverse = 1 / (1 + t)
    value += y * (math.log(z) + t * bend) + (y - 0.5) * grown
    value += _stirling(u * inverse) - _stirling(u)
    ends = _stirling_slope(u * inverse) * inverse**2 - _stirling_slope(u)
    moment = ends - y * (y * bend + inverse / 2)
    rest = (y - u * moment) * over
    squares = y * inverse + _squares_end(u) - inverse**2 * _squares_end(u * inverse)
    return value, slope + moment * over + done * rest, first + rest, second + squares * over**2


@compiled
def tabulated(y: Array, m: float, s: float) -> Array:
    """`sums` at 0, 1, 2 and so on, as far as pays for these counts."""
    most = 0
    for i in range(len(y)):  # several times as quick as Numba's own maximum
        most = max(most, int(min(y[i], len(y))))
    table, log_m = np.zeros((most + 1, 4)), math.log(m)
    for j in range(most):
        over = 1 / (m + j * s)
        for k, term in enumerate((log_m + math.log1p(j * s / m), j * over, over, over * over)):
            table[j + 1, k] = table[j, k] + term
    return table


@inlined
def looked_up(table: Array, y: float, m: float, s: float) -> tuple[float, float, float, float]:
    if y >= len(table):
        return sums(y, m, s)
    at = np.uint64(y)
    return table[at, 0], table[at, 1], table[at, 2], table[at, 3]


@compiled
def listed(y: Array, s: float) -> tuple[Array, Array]:
    """R(y, s) and its slope in s, for each count."""
    table, value, slope = tabulated(y, 1.0, s), np.empty(len(y)), np.empty(len(y))
    for i in range(len(y)):
        value[i], slope[i], _, _ = looked_up(table, y[i], 1.0, s)
    return value, slope
