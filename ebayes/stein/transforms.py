"""Transforms that make a count nearly normal, with a variance that is known.

Each takes counts y and sizes n (trials or exposure) to a scale whose true values do not depend
on n, so that one prior serves units of every size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from scipy.special import gammaln, xlogy

from ebayes.numerics.arrays import Array

Map: TypeAlias = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Transform:
    forward: Map
    """From a count and its size."""
    variance: Map
    """From a size and the common rate, which only untransformed counts need."""
    back: Map
    """From a transformed value and a size to a rate."""
    of_rate: Map | None = None
    """The inverse of `back`, where that is not `forward` at the expected count."""
    corrected: bool = False
    """Whether estimates take Carter and Rolph's correction for the curve of `back`."""


def _sine_share(angle: Array) -> Array:
    return np.asarray((1 + np.sin(np.clip(angle, -np.pi / 2, np.pi / 2))) / 2)


def _anscombe_share(angle: Array, n: Array) -> Array:
    return np.asarray(np.clip(0.5 + (_sine_share(angle) - 0.5) * (1 + 0.75 / n), 0, 1))


PROPORTIONS = {
    "arcsine": Transform(
        lambda y, n: np.arcsin(2 * y / n - 1), lambda n, _: 1 / n, lambda x, _: _sine_share(x)
    ),
    "anscombe": Transform(
        lambda y, n: np.arcsin((2 * y - n) / (n + 0.75)),
        lambda n, _: 1 / (n + 0.5),
        _anscombe_share,
    ),
    "carter-rolph": Transform(
        lambda y, n: np.arcsin(np.sqrt(y / n)),
        lambda n, _: 1 / (4 * n),
        lambda x, _: _sine_share(2 * x - np.pi / 2),
        corrected=True,
    ),
    "brier-zacks": Transform(
        lambda y, n: 2 * np.arcsin(np.sqrt((y + 0.5) / (n + 1))),
        lambda n, _: 1 / n,
        lambda x, _: _sine_share(x - np.pi / 2),
        of_rate=lambda p, _: 2 * np.arcsin(np.sqrt(p)),
    ),
    "none": Transform(lambda y, n: y / n, lambda n, p: p * (1 - p) / n, lambda x, _: x.clip(0, 1)),
}

RATES = {
    "anscombe": Transform(
        lambda y, n: np.sqrt((y + 0.375) / n),
        lambda n, _: 1 / (4 * n),
        lambda x, n: expected_count(x * np.sqrt(n)) / n,
        of_rate=lambda rate, n: expected_root(rate * n) / np.sqrt(n),
    ),
    "none": Transform(lambda y, n: y / n, lambda n, rate: rate / n, lambda x, _: x.clip(0, None)),
}


def expected_root(mean: Array) -> Array:
    """E√(Y + ⅜) for Y ~ Poisson(mean)."""
    return np.asarray(np.sqrt(mean + _root_splines()[0]((mean + 0.375) ** -0.5)))


def expected_count(root: Array) -> Array:
    """The exact inverse of `expected_root`; zero below its range."""
    least = 0.375**0.5
    inside = np.maximum(root, least)
    return np.where(root > least, np.maximum(inside**2 - _root_splines()[1](1 / inside), 0), 0)


@cache
def _root_splines() -> tuple[Any, Any]:
    """The gap (E√(Y + ⅜))² − E Y, which falls from ⅜ to ⅛, against two reciprocal roots."""
    from scipy.interpolate import CubicSpline

    mean = np.geomspace(500, 0.375, 600) - 0.375
    y = np.arange(800.0)[:, None]
    root = np.sqrt(y[:, 0] + 0.375) @ np.exp(xlogy(y, mean) - mean - gammaln(y + 1))
    gap = np.r_[0.125, root**2 - mean]
    return CubicSpline(np.r_[0, (mean + 0.375) ** -0.5], gap), CubicSpline(np.r_[0, 1 / root], gap)
