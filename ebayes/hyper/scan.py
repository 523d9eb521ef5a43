"""The search over one hyperparameter: a scan of its whole range, for maxima and for roots."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from ebayes.numerics.arrays import Array

Function: TypeAlias = Callable[[Array], Array]
WithSlope: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""A log-likelihood and its slope at each of several spreads."""
Solver: TypeAlias = Callable[[Function, float, float], float]

_NODES = chebyshev.chebpts2(13)
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
# Closer than this in log-likelihood, a peak is the boundary seen through rounding error.
_TIE = 1e-9


def ladder(low: float, high: float, step: float) -> Array:
    """Zero, then `low` to `high` in steps of about `step` on the log scale."""
    count = 2 + int(np.log(high / low) / step)
    return np.concatenate([[0.0], np.geomspace(low, high, count)])


def root(function: Function, left: float, right: float) -> float:
    def scalar(x: float) -> float:
        return float(function(np.array([x]))[0])

    at_left, at_right = scalar(left), scalar(right)
    if at_left * at_right >= 0:  # the change of sign was rounding error at one end
        return left if abs(at_left) < abs(at_right) else right
    return float(brentq(scalar, left, right, xtol=1e-14 * abs(right - left), rtol=1e-12))


def smooth_root(function: Function, left: float, right: float) -> float:
    """As `root`, in one call, for a function that is analytic far around so short an interval."""
    middle, half = (left + right) / 2, (right - left) / 2
    powers = (_TO_POWERS @ function(middle + half * _NODES)).tolist()

    def polynomial(t: float) -> float:
        value = 0.0
        for power in powers:
            value = value * t + power
        return value

    if polynomial(-1) * polynomial(1) >= 0:
        return left if abs(polynomial(-1)) < abs(polynomial(1)) else right
    return middle + half * float(brentq(polynomial, -1, 1, xtol=1e-14))


def peaks(curve: WithSlope, grid: Array, solve: Solver = root) -> list[float]:
    """Every local maximum that the grid brackets, its ends included, the highest first.

    Each unit's term changes over a whole unit of log spread, so a grid in steps of a fraction of
    that separates the peaks. Solving for a zero slope gives twice the digits of comparing values.
    """
    slope = curve(grid)[1]
    falls = np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
    maxima = [solve(lambda s: curve(s)[1], grid[i], grid[i + 1]) for i in falls]
    if slope[0] <= 0:
        maxima.insert(0, float(grid[0]))
    if slope[-1] > 0:
        maxima.append(float(grid[-1]))
    if len(maxima) == 1:
        return maxima
    spreads = np.array(maxima)
    height = curve(spreads)[0] + _TIE * (spreads == 0)
    return [maxima[i] for i in np.argsort(-height)]


def falling_root(function: Function, grid: Array) -> float:
    """Where a decreasing function crosses zero, or the nearer end of the grid."""
    below = function(grid) <= 0
    if below[0] or not below.any():
        return float(grid[0] if below[0] else grid[-1])
    i = int(below.argmax())
    return root(function, grid[i - 1], grid[i])
