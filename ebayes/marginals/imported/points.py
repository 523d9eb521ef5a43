"""The hyperparameters that the default intervals average over.

The scales, which are the logarithms in h, get weighted points. Given each, the other entries are
taken as normal. So the result does not depend on their units, nor on any linear change of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from ebayes.data.errors import InputError
from ebayes.hyper.newton import Peak, differences_of_slopes
from ebayes.marginals.imported.search import Objective
from ebayes.numerics.arrays import Array

_WIDENING = 1.25  # of the proposal, since a spread's posterior has long tails
_WORK = 40_000  # points times latent values times slopes taken at each


class Point(NamedTuple):
    h: Array
    axes: Array
    """A root of the covariance of a normal error about it."""

    @classmethod
    def at(cls, h: Array) -> "Point":
        return cls(h, np.empty((len(h), 0)))


def about_peak(objective: Objective, peak: Peak) -> tuple[list[Point], Array]:
    """With their weights. Large models know their hyperparameters well, and need few."""
    is_scale = objective.integrator.program.logarithms()
    order, size = np.argsort(~is_scale, kind="stable"), int(is_scale.sum())
    # The covariance's triangular root, with the scales first, does not depend on the search's path.
    root = triangular_root(peak.axes[order])[np.argsort(order)]
    of_scales, of_others = root[:, :size], root[:, size:]
    if not size:
        return [Point(peak.x, of_others)], np.ones(1)
    affordable = _WORK // (objective.integrator.size + 50) // (of_others.shape[1] + 1)
    half = int(np.clip(affordable // 2, size + 1, max(8 * min(size, 4), size + 1)))
    standard = _normal_pairs(half, size)
    if half >= 4 * size:
        fits = [
            _given_scales(objective, peak.x + _WIDENING * of_scales @ z, of_others)
            for z in standard
        ]
        points, heights = [point for point, _ in fits], np.array([height for _, height in fits])
        heights += (standard**2).sum(axis=1) / 2
    else:
        points = [Point(peak.x + of_scales @ z, of_others) for z in standard]
        heights = np.where([np.isfinite(objective.height(k.h)) for k in points], 0, -np.inf)
    if not len(kept := np.flatnonzero(np.isfinite(heights))):
        raise InputError("No mode was found near the fitted values. Give `interval=` plug-in.")
    weight = np.minimum(softmax(heights[kept]), len(kept) ** -0.5)  # as in Ionides (2008)
    return [points[j] for j in kept], weight / weight.sum()


def triangular_root(axes: Array) -> Array:
    """The Cholesky factor of axes·axes′, found without squaring its condition."""
    root = np.asarray(np.linalg.qr(axes.T, mode="r"), float).T
    return np.asarray(root * np.sign(np.diag(root)))


def _normal_pairs(half: int, size: int) -> Array:
    """Sobol's points as normal ones in ± pairs, whose covariance is exactly the identity."""
    sequence = qmc.Sobol(size, rng=np.random.default_rng(0))
    uniform = sequence.random_base2(int(np.ceil(np.log2(half))))[:half]
    uniform[:, 0] = (np.argsort(np.argsort(uniform[:, 0])) + 0.5) / (2 * half)
    left, _, right = np.linalg.svd(ndtri(uniform), full_matrices=False)
    return np.asarray(np.vstack([left @ right, -left @ right]) * half**0.5)


def _given_scales(objective: Objective, h: Array, axes: Array) -> tuple[Point, float]:
    """The normal for the other entries, and the log of the integral over them (Laplace's)."""
    height = objective.height(h)
    if objective.gradient is None or not axes.size or not np.isfinite(height):
        return Point(h, axes), height
    slope, bend = differences_of_slopes(objective.gradient, h, 0.01 * axes)
    curvature, turn = np.linalg.eigh(np.nan_to_num(bend) / 0.01**2)
    if not curvature.min() > 1e-4:
        return Point(h, axes), height
    root = turn / np.sqrt(curvature)
    step = slope / 0.01 @ root  # to the peak, in its own sds
    point = Point(h + axes @ root @ step, axes @ root)
    return point, objective.height(point.h) - np.log(curvature).sum() / 2
