"""Adaptive quadrature of many independent values at once."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri, sici

from ebayes.numerics.arrays import Array, Mask, Positions, blocks

NODES = 31
_SCORES = np.linspace(-3.5, 3.5, 29)


def _halves(count: int) -> Iterator[Mask]:
    """Sets of so many things, of which some holds either of any two without the other."""
    for bit in range(max(count - 1, 1).bit_length()):
        yield (chosen := np.arange(count) >> bit & 1 == 1)
        yield ~chosen


def owners(terms: Callable[[Array], Array], u: Array, sd: Array) -> Positions | None:
    """The entry of u that each term depends on, or `len(u)` for none; None if one has several."""
    base, moved = terms(u), u + sd * np.random.default_rng(0).uniform(0.3, 0.6, len(u))
    changed = [terms(np.where(chosen, moved, u)) != base for chosen in _halves(len(u))]
    ones, zeros = np.array(changed[::2]), np.array(changed[1::2])
    if np.any(ones & zeros):
        return None
    return np.where(ones[0] | zeros[0], (1 << np.arange(len(ones))) @ ones, len(u))


class Nodes:
    """The trapezoid rule about each mode, on a grid that widens outwards as sinh does.

    It reaches 25 sds, and so follows the exponential tails of a rate or a share on its link scale,
    which Gauss-Hermite nodes do not.
    """

    def __init__(self, log_density: Callable[[Array], Array], mode: Array, sd: Array, count: int):
        even = np.linspace(-3, 3, count := count | 1)
        self.mode, self.sd, self.t = mode, sd, 2.5 * np.sinh(even)
        self.mass, top = np.empty((count, len(mode))), log_density(mode)
        for mass, t, width in zip(self.mass, self.t, np.cosh(even), strict=True):
            with np.errstate(invalid="ignore"):
                height = np.fmax(log_density(mode + t * sd) - top, -np.inf)  # not NaN
            mass[:] = width * np.exp(np.minimum(height, 600))
        self.normal = np.exp(-(self.t**2) / 2) @ np.cosh(even)

    @property
    def correction(self) -> float:
        """To the log of Laplace's integral. For normal densities it is exactly zero."""
        return float(np.log(self.mass.sum(axis=0) / self.normal).sum())

    @cached_property
    def _quantiles(self) -> Array:
        """Each value's distance from its mode in sds, at each of the normal scores."""
        table = np.empty((len(_SCORES), len(self.mode)))
        for part in blocks(len(self.mode), len(self.t), 1 << 17):
            table[:, part] = self._quantiles_of(self.mass[:, part])
        return table

    def _quantiles_of(self, mass: Array) -> Array:
        count, size = mass.shape
        # Stenger's sinc rule gives the area up to each node.
        area = 0.5 + sici(np.pi * np.subtract.outer(range(count), range(count)))[0] / np.pi
        scores = ndtri(np.clip(area @ mass / mass.sum(axis=0), 1e-5, 1 - 1e-5))
        middle = count // 2
        scores[middle:] = np.maximum.accumulate(scores[middle:])
        scores[middle::-1] = np.minimum.accumulate(scores[middle::-1])
        above = np.array([np.count_nonzero(scores < z, axis=0) for z in _SCORES]).clip(1, count - 1)
        low, high = (scores[at, np.arange(size)] for at in (above - 1, above))
        share = (_SCORES[:, None] - low) / np.maximum(high - low, 1e-9)
        return np.asarray(self.t[above - 1] + share.clip(0, 1) * np.diff(self.t)[above - 1])

    def at_scores(self, standard: Array) -> tuple[Array, Array]:
        """The values that have these normal scores, and their slopes in them."""
        step = _SCORES[1] - _SCORES[0]
        position = (standard - _SCORES[0]) / step
        below = position.astype(np.intp).clip(0, len(_SCORES) - 2)
        places = np.arange(len(self.mode)) + below * len(self.mode)
        low, high = (self._quantiles.take(places + side) for side in (0, len(self.mode)))
        distance = low + (position - below) * (high - low)
        return self.mode + self.sd * distance, self.sd * (high - low) / step
