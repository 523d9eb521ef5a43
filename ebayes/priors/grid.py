"""Priors with a free weight for each point of a grid."""

import numpy as np

from ebayes.numerics.arrays import Array
from ebayes.priors.mixture import MixturePrior, scale_range

_MOST_OWN = 400


class ScaleMixture(MixturePrior):
    """Any symmetric hump: a point mass, then normals whose sds grow by √2 (Stephens 2017)."""

    name, spike = "scale-mixture", True

    def grid(self, residual: Array, se: Array) -> tuple[Array, Array]:
        low, high = scale_range(residual, se)
        variance = np.r_[0, (3 * low) ** 2 * 2.0 ** np.arange(2 * np.log2(high / low / 3))]
        return np.zeros(len(variance)), variance


class Npmle(MixturePrior):
    """Any shape at all."""

    name, located = "npmle", True

    def grid(self, residual: Array, se: Array) -> tuple[Array, Array]:
        return _atoms(residual, se)


def _atoms(residual: Array, se: Array) -> tuple[Array, Array]:
    """The places of `npmle`'s components, in order, and their variances.

    They are the points of an even lattice, and points of their own for the units that are too
    precise for it. Where those units are too many, overlapping bumps take the place of their
    points, so that none of them is drawn to a point that its data rule out.
    """
    size = len(residual)
    most = int(np.clip(min(20 + 4 * size**0.5, 1e8 / size), 50, 300))
    lattice, step = _lattice(residual, se, most)
    if se.min() >= step:
        return lattice, np.zeros(len(lattice))
    sharp, room = se < 2.5 * step, min(_MOST_OWN, 20_000_000 // size)
    points, width = None, None
    for offsets in ([0, -0.5, 0.5], [0]) if sharp.sum() < 20 * room else ():
        # The points beside a unit let it share an atom with a neighbour.
        near = residual[sharp] + np.outer(offsets, se[sharp])
        if (points := _thinned(near.ravel(), np.tile(se[sharp], len(offsets)), room)) is not None:
            break
    if points is None:
        count = int(np.clip(2 * sharp.sum() ** 0.4, 20, most // 2))
        points = np.unique(np.quantile(residual[sharp], np.linspace(0, 1, count), method="nearest"))
        gaps = np.r_[0, np.diff(points), 0]
        width = np.maximum(gaps[:-1], gaps[1:]) ** 2 / 2
        lattice = lattice if not sharp.all() else np.empty(0)
    places = np.r_[lattice, points]
    variances = np.r_[0 * lattice, 0 * points if width is None else width]
    order = np.argsort(places, kind="stable")
    return places[order], variances[order]


def _thinned(residual: Array, se: Array, most: int) -> Array | None:
    """Points at the units, the most precise first, until each unit is near one; if so few do."""
    points: list[float] = []
    while len(residual) and len(points) < most:
        points.append(residual[se.argmin()])
        left = np.abs(residual - points[-1]) > se / 5
        residual, se = residual[left], se[left]
    return None if len(residual) else np.array(points)


def _lattice(residual: Array, se: Array, most: int) -> tuple[Array, float]:
    """Even points, without those that are far from every unit; and their step."""
    low, high, step = residual.min(), residual.max(), float(np.quantile(se, 0.1)) / 5
    if high == low:
        return np.array([low]), 0.0
    while True:
        step = (high - low) / np.ceil((high - low) / step)
        near = np.unique(np.round((residual - low) / step))
        reach = int(min(np.median(se) / step, 10))
        if len(near) <= most:
            near = np.unique(near[:, None] + np.arange(-reach, reach + 1)).clip(
                0, round((high - low) / step)
            )
        if len(near := np.unique(near)) <= most:
            return np.asarray(low + step * near), step
        step *= 1.25
