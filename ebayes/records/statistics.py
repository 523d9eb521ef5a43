"""Statistics as functions of weighted records, one resample a row.

The jackknife, its infinitesimal form and the bootstrap differ only in their weights, so each
statistic is written once. Its arguments are the weights w, the values y and a second column x.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ebayes.numerics.arrays import Array

Statistic: TypeAlias = Callable[[Array, Array, Array], Array]

HUBER = 1.345  # in sds; 95% efficient for normal data
_NORMAL_MAD = 0.6744897501960817


def mean(w: Array, y: Array, x: Array | None = None) -> Array:
    return np.asarray((w * y).sum(axis=1) / w.sum(axis=1))


def median(w: Array, y: Array, x: Array | None = None) -> Array:
    order = np.broadcast_to(np.argsort(y, axis=-1), w.shape)
    below = np.take_along_axis(w, order, axis=1).cumsum(axis=1)
    ordered, half = np.take_along_axis(np.broadcast_to(y, w.shape), order, 1), below[:, -1:] / 2
    ends = np.column_stack([(below < half).sum(axis=1), (below <= half).sum(axis=1)])
    return np.asarray(np.take_along_axis(ordered, ends, axis=1).mean(axis=1))


def robust_sd(values: Array) -> float:
    """The median absolute deviation as a normal sd; the mean one where over half are tied."""
    gaps = np.abs(values - np.median(values))
    return float(np.median(gaps) / _NORMAL_MAD or gaps.mean() * (np.pi / 2) ** 0.5)


def huber(w: Array, y: Array, x: Array | None = None, *, clip: float) -> Array:
    """The θ at which the residuals, clipped at ±clip, sum to zero; by bisection."""
    low, high = np.full((2, len(w), 1), [[[y.min()]], [[y.max()]]])
    for _ in range(55):
        middle = (low + high) / 2
        under = (w * np.clip(y - middle, -clip, clip)).sum(axis=1, keepdims=True) > 0
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return np.asarray((low + high)[:, 0] / 2)


def covariance(w: Array, y: Array, x: Array) -> Array:
    return mean(w, (y - mean(w, y)[:, None]) * (x - mean(w, x)[:, None]))


def _variance(w: Array, x: Array) -> Array:
    """NaN where the values are all the same, to rounding error."""
    variance = covariance(w, x, x)
    return np.where(variance > 1e-28 * mean(w, x**2), variance, np.nan)


def correlation(w: Array, y: Array, x: Array) -> Array:
    return np.clip(covariance(w, y, x) / np.sqrt(_variance(w, x) * _variance(w, y)), -1, 1)


def fisher_z(w: Array, y: Array, x: Array) -> Array:
    r = correlation(w, y, x)
    return np.where(np.abs(r) < 1 - 1e-13, np.arctanh(r), np.nan)


def slope(w: Array, y: Array, x: Array) -> Array:
    return covariance(w, y, x) / _variance(w, x)


def residuals(w: Array, y: Array, x: Array) -> Array:
    return y - mean(w, y)[:, None] - slope(w, y, x)[:, None] * (x - mean(w, x)[:, None])


def robust_residuals(w: Array, y: Array, x: Array, clip: float | None) -> tuple[Array, Array]:
    """Huber's line by reweighted least squares: its weights and residuals.

    Without `clip`, for one sample, the scale is estimated along with the line.
    """
    weight, residual = w, residuals(w, y, x)
    for _ in range(300):
        bound = HUBER * robust_sd(residual) if clip is None else clip
        weight = w * np.minimum(1, (bound or np.inf) / np.abs(residual))
        before, residual = residual, residuals(weight, y, x)
        if not np.any(np.abs(residual - before) > 1e-11 * bound):
            break
    return weight, residual


def robust_slope(w: Array, y: Array, x: Array, *, clip: float) -> Array:
    return slope(robust_residuals(w, y, x, clip)[0], y, x)


def difference(w: Array, y: Array, x: Array) -> Array:
    """The mean where x is one, less the mean where it is zero."""
    return mean(w * x, y) - mean(w * (1 - x), y)
