"""Quantiles of mixtures of normal laws. `normal.shrinking` holds the same steps, compiled."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ebayes.core.arrays import Array
from ebayes.core.laws import Law

NEAR_NORMAL = 0.02
"""With a skewness and a kurtosis under this, the series is right to a ten-thousandth of an sd."""
CLOSE = 1e-3
"""A step from within this share of the tail's probability is the last one needed."""
MOST_STEPS, PATIENCE = 120, 5
"""Steps crawl in the gaps between far components, so after a few, every other one bisects."""


def series(z: float, skewness: Any, kurtosis: Any) -> tuple[Any, Any]:
    """Cornish and Fisher's: the quantiles with the normal scores ±z are the first ± the second."""
    reach = z + z * (z * z - 3) / 24 * kurtosis - z * (2 * z * z - 5) / 36 * skewness * skewness
    return (z * z - 1) / 6 * skewness, reach


def quantiles(law: Law, weight: Array, single: Law, tails: tuple[float, float]) -> list[Array]:
    """For two equal tails. `single` has the mixture's mean and variance."""
    if len(weight) == 1:
        return [single.quantile(p) for p in tails]
    sd, total = np.sqrt(single.var), np.maximum(single.var, 1e-150)
    gap = law.mean - single.mean
    square = gap * gap
    thrice = 3 * law.var
    both = square + thrice
    skewness = weight @ (gap * both) / (total * np.sqrt(total))
    both += thrice
    both *= square
    thrice *= law.var
    kurtosis = (weight @ both + weight @ thrice) / (total * total) - 3
    middle, reach = series(float(ndtri(tails[1])), skewness, kurtosis)
    z = np.array([middle - reach, middle + reach])
    far = np.flatnonzero((np.maximum(abs(skewness), abs(kurtosis)) > NEAR_NORMAL) & (sd > 0))
    if len(far):
        steep = 1 / np.sqrt(np.maximum(law.var[:, None, far] / single.var[far], 1e-60))
        gap = gap[:, None, far] / sd[far]
        z[:, far] = _halley(z[:, far], gap, steep, weight, np.array(tails)[:, None])
    z *= sd
    return list(np.add(z, single.mean, out=z))


def _halley(z: Array, gap: Array, steep: Array, weight: Array, probability: Array) -> Array:
    """A step that would leave the bracket, which starts as Cantelli's, halves it instead."""
    odds = np.sqrt(probability / (1 - probability))
    low, high, close = -1 / odds, odds, CLOSE * np.minimum(probability, 1 - probability)
    z, done = np.where((low < z) & (z < high), z, ndtri(probability)), np.zeros(z.shape, bool)
    for count in range(MOST_STEPS):
        t = (z - gap) * steep
        height = np.exp(-t * t / 2) * steep / np.sqrt(2 * np.pi)
        below, slope, bend = (
            (weight @ v.reshape(len(weight), -1)).reshape(z.shape)
            for v in (ndtr(t), height, height * t * steep)
        )
        excess = below - probability
        low, high = np.where(excess < 0, z, low), np.where(excess < 0, high, z)
        with np.errstate(all="ignore"):
            step = z - excess / (slope + excess * bend / (2 * slope))
        sound, last = (low <= step) & (step <= high), np.abs(excess) < close
        sound &= last | (count < PATIENCE or count % 2 == 1)
        z = np.where(done | (last & ~sound), z, np.where(sound, step, (low + high) / 2))
        if (done := done | last).all():
            break
    return z
