"""Intervals that cover on average whatever the prior's shape (Armstrong and others 2022).

A shrunken estimate has a normal error and a bias. Only the bias's mean square is known, so the
interval must hold under the worst distribution that has it.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

from ebayes.numerics.arrays import Array


def half_width(sd: Array, bias: Array, level: float) -> Array:
    """For errors with this sd and this root mean square bias."""
    return np.asarray(np.hypot(sd, bias) * _multiples(level)(np.arctan2(bias, sd)))


@cache
def _multiples(level: float) -> Any:
    """The half-width over the root mean square error, from no bias to nothing else."""
    from scipy.interpolate import PchipInterpolator

    angle = np.pi / 2 * np.sin(np.linspace(0, np.pi / 2, 401)[:-1])
    chebyshev = (1 - level) ** -0.5

    def excess(multiple: Array, angle: Array) -> Array:
        return _worst_miss(np.tan(angle), multiple / np.cos(angle)) - (1 - level)

    search = find_root(excess, (0 * angle, 1.01 * chebyshev + 0 * angle), args=(angle,)).x
    return PchipInterpolator(np.r_[angle, np.pi / 2], np.r_[search, chebyshev])


def _worst_miss(bias: Array, critical: Array) -> Array:
    """The worst case gives some units a bias b at least this large, and the others none."""
    b = np.maximum(bias[:, None], critical[:, None] + np.linspace(-4, 7, 1101))
    b, c = np.column_stack([bias, b]).clip(1e-12), critical[:, None]
    share = np.minimum(1, (bias[:, None] / b) ** 2)
    return np.asarray(np.max(share * (ndtr(-c - b) + ndtr(b - c)) + (1 - share) * 2 * ndtr(-c), 1))
