"""Moments and quantiles of mixtures. Components run along the first axis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit, logit, ndtr, ndtri

from ebayes.core.distributions import Distribution
from ebayes.core.priors import evenly_spaced
from ebayes.numerics.arrays import Array, Positions
from ebayes.posteriors.skewed import Beta, Skewed

# One distribution stands for a mixture until the components' variances differ by this share of
# their mean, or the whole variance is this multiple of it.
UNEVEN, WIDENED = 0.04, 1.004
NEAR_NORMAL = 0.02
"""With a skewness and a kurtosis under this, the series is right to a ten-thousandth of an sd."""
CLOSE = 1e-3
"""A step from within this share of the tail's probability is the last one needed."""
MOST_STEPS, PATIENCE = 120, 5
"""Steps crawl in the gaps between far components, so after a few, every other one bisects."""


def matched(dist: Distribution, weight: Array) -> Distribution:
    """The single distribution with the mixture's mean and variance."""
    # Measured from one component, so that a value which all components share stays exact.
    shift = dist.mean - dist.mean[0]
    mean = weight @ shift
    shift -= mean
    shift *= shift
    shift += dist.var
    return replace(dist, mean=dist.mean[0] + mean, var=weight @ shift)


def quantiles(
    dist: Distribution,
    weight: Array,
    single: Distribution,
    probabilities: tuple[float, ...],
    most: int,
    tuned: bool = False,
) -> list[Array]:
    """Solved for, except where the components are so alike that `single`, their match, is as good.

    Past `most` components, that many give the mixture's shape, and all give its mean and sd.
    With `tuned`, the caller has so many units that a compiled kernel is worth loading.
    """
    limits = [single.quantile(p) for p in probabilities]
    within = weight @ dist.var
    scatter = np.sqrt(weight @ (dist.var - within) ** 2)
    unlike = np.maximum(scatter / UNEVEN, (single.var - within) / (WIDENED - 1))
    units = np.flatnonzero((single.var > 0) & (unlike > within))
    if not len(units):
        return limits
    few, shape, even = dist, single, weight
    if len(weight) > most:
        chosen, even = evenly_spaced(weight, most), np.full(most, 1 / most)
        few = dist[chosen]
        shape = matched(few, even)
        units = units[shape.var[units] > 0]
    solver = _solve_skewed if tuned and isinstance(dist, Skewed) else solve
    for values, probability in zip(limits, probabilities, strict=True):
        solved, plain = solver(few, even, shape, units, probability), values[units]
        if shape is not single:
            # The matched distributions' quantiles differ by what the left-out components add.
            solved = dist.moved(solved, shape.quantile(probability)[units], plain)
            # Where the shape matters, one step on the whole mixture corrects what is left.
            odd = np.flatnonzero(unlike[units] > 5 * within[units])
            reached = np.clip(weight @ dist[..., units[odd]].cdf(solved[odd]), 1e-9, 1 - 1e-9)
            solved[odd] = dist.moved(
                solved[odd], single[..., units[odd]].inverse(reached), plain[odd]
            )
        values[units] = solved
    return limits


def solve(
    dist: Distribution, weight: Array, single: Distribution, units: Positions, probability: float
) -> Array:
    def below(x: Array, i: Positions) -> Array:
        return np.asarray(weight @ dist[..., units[i]].cdf(x))

    return inverted(
        below, single.mean[units], np.sqrt(single.var[units]), dist.support, probability
    )


def _solve_skewed(
    dist: Distribution, weight: Array, single: Distribution, units: Positions, probability: float
) -> Array:
    """As `solve`, which still takes the means so near an end that the kernel would lose digits."""
    from ebayes.numerics.incomplete import mixture_quantiles

    binary, mean, solved = isinstance(dist, Beta), dist.mean[:, units], np.empty(len(units))
    inside = (np.abs(mean - 0.5) < 0.5 - 1e-5 if binary else mean > 1e-100).all(axis=0)
    if not inside.all():
        solved[~inside] = solve(dist, weight, single, units[~inside], probability)
    regular = units[inside]
    with np.errstate(divide="ignore"):
        t = (logit if binary else np.log)(single[regular].quantile(probability))
    means, variances = (np.ascontiguousarray(values.T[regular]) for values in (dist.mean, dist.var))
    mixture_quantiles(weight.copy(), means, variances, t, probability, binary)
    solved[inside] = (expit if binary else np.exp)(t)
    return solved


def inverted(
    below: Callable[[Array, Positions], Array],
    mean: Array,
    sd: Array,
    support: tuple[float, float],
    probability: float,
    finest: float = 1e-7,
) -> Array:
    """Where some distribution functions reach a probability, to `finest` of their sds."""

    def excess(x: Array, i: Array) -> Array:
        # On the normal scale the function is nearly straight, which halves the iterations.
        reached = np.clip(below(np.clip(x, *support), i.astype(np.intp)), 1e-15, 1 - 1e-15)
        return np.asarray(ndtri(reached) - ndtri(probability))

    def root(place: Callable[[Array, Any], Array], low: Any, high: Any, at: Positions) -> Array:
        search: Any = find_root(  # type: ignore[call-overload]
            lambda t, i: excess(place(t, i.astype(np.intp)), i),
            (low, high),
            args=(at,),
            tolerances={"xatol": finest, "fatol": 1e-7},
        )
        # No change of sign means that the quantile is at an end, to rounding error.
        ends = np.where(search.f_bracket[0] > 0, low, high)
        return np.clip(place(np.where(search.status == -1, ends, search.x), at), *support)

    # Cantelli's inequality brackets any distribution's quantile.
    odds, every = np.sqrt(probability / (1 - probability)), np.arange(len(mean))
    solved = root(lambda z, i: mean[i] + sd[i] * z, -1.01 / odds + 0 * sd, 1.01 * odds, every)
    # A skewed one can hold much of its mass nearer to an end than that resolves.
    for end, side in zip(support, (1, -1), strict=True):
        if len(near := np.flatnonzero(np.abs(solved - end) < 1e-4 * sd)):
            place = partial(_from_end, end, side)
            solved[near] = root(place, -689.0, np.log(2e-4 * sd[near]), near)
            solved[near[np.abs(solved[near] - end) < 1e-298 + 1e-15 * end]] = end
    return solved


def _from_end(end: float, side: int, log_distance: Array, units: Positions) -> Array:
    return np.asarray(end + side * np.exp(log_distance))


def series(z: float, skewness: Any, kurtosis: Any) -> tuple[Any, Any]:
    """Cornish and Fisher's: the quantiles with the normal scores ±z are the first ± the second."""
    reach = z + z * (z * z - 3) / 24 * kurtosis - z * (2 * z * z - 5) / 36 * skewness * skewness
    return (z * z - 1) / 6 * skewness, reach


def normal_quantiles(
    dist: Distribution, weight: Array, single: Distribution, tails: tuple[float, float]
) -> list[Array]:
    """For two equal tails of a mixture of normals; `normal_normal.fast` has the same, compiled.

    `single` has the mixture's mean and variance.
    """
    if len(weight) == 1:
        return [single.quantile(p) for p in tails]
    sd, total = np.sqrt(single.var), np.maximum(single.var, 1e-150)
    gap = dist.mean - single.mean
    square = gap * gap
    thrice = 3 * dist.var
    both = square + thrice
    skewness = weight @ (gap * both) / (total * np.sqrt(total))
    both += thrice
    both *= square
    thrice *= dist.var
    kurtosis = (weight @ both + weight @ thrice) / (total * total) - 3
    middle, reach = series(float(ndtri(tails[1])), skewness, kurtosis)
    z = np.array([middle - reach, middle + reach])
    far = np.flatnonzero((np.maximum(abs(skewness), abs(kurtosis)) > NEAR_NORMAL) & (sd > 0))
    if len(far):
        steep = 1 / np.sqrt(np.maximum(dist.var[:, None, far] / single.var[far], 1e-60))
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
