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
def listed(y: Array, s: float) -> tuple[Array, Array]:
    """R(y, s) and its slope in s, for each count. Small ones are looked up."""
    most = 0
    for i in range(len(y)):  # several times as quick as Numba's own maximum
        most = max(most, int(min(y[i], len(y) / 2)))
    table = np.zeros((most + 1, 2))
    for j in range(len(table) - 1):
        table[j + 1, 0] = table[j, 0] + math.log1p(j * s)
        table[j + 1, 1] = table[j, 1] + j / (1 + j * s)
    value, slope = np.empty(len(y)), np.empty(len(y))
    for i in range(len(y)):
        if y[i] <= most:
            value[i], slope[i] = table[np.uint64(y[i]), 0], table[np.uint64(y[i]), 1]
        else:
            value[i], slope[i], _, _ = sums(y[i], 1.0, s)
    return value, slope
