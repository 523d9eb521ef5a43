"""Moments and quantiles of mixtures. Components run along the first axis."""

from dataclasses import replace

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtri

from ebayes.core.arrays import Array, Positions
from ebayes.core.laws import Law
from ebayes.core.priors import evenly_spaced

# One law stands for a mixture until the components' variances differ by this share of their mean,
# or the whole variance is this multiple of it.
UNEVEN, WIDENED = 0.04, 1.004


def matched(law: Law, weight: Array) -> Law:
    """The single law with the mixture's mean and variance."""
    # Measured from one component, so that a value which all components share stays exact.
    shift = law.mean - law.mean[0]
    mean = weight @ shift
    shift -= mean
    shift *= shift
    shift += law.var
    return replace(law, mean=law.mean[0] + mean, var=weight @ shift)


def quantiles(
    law: Law, weight: Array, single: Law, probabilities: tuple[float, ...], most: int
) -> list[Array]:
    """Solved for, except where the components are so alike that `single`, their match, is as good.

    Past `most` components, that many give the mixture's shape, and all give its mean and sd.
    """
    found = [single.quantile(p) for p in probabilities]
    within = weight @ law.var
    uneven = np.sqrt(weight @ (law.var - within) ** 2) > UNEVEN * within
    units = np.flatnonzero((single.var > 0) & (uneven | (single.var > WIDENED * within)))
    if not len(units):
        return found
    shape = single
    if len(weight) > most:
        chosen = evenly_spaced(weight, most)
        law = replace(law, mean=law.mean[chosen], var=law.var[chosen])
        weight = np.full(most, 1 / most)
        shape = matched(law, weight)
        units = units[shape.var[units] > 0]
    for values, probability in zip(found, probabilities, strict=True):
        solved = _solve(law, weight, shape, units, probability)
        if shape is not single:
            # The matched laws' quantiles differ by what the left-out components add.
            solved = law.moved(solved, shape.quantile(probability)[units], values[units])
        values[units] = solved
    return found


def _solve(law: Law, weight: Array, single: Law, units: Positions, probability: float) -> Array:
    sd = np.sqrt(single.var)

    def excess(z: Array, i: Array) -> Array:
        at = i.astype(np.intp)
        part = replace(law, mean=law.mean[:, at], var=law.var[:, at])
        below = weight @ part.cdf(np.clip(single.mean[at] + sd[at] * z, *law.support))
        # On the normal scale the function is nearly straight, which halves the iterations.
        return np.asarray(ndtri(np.clip(below, 1e-15, 1 - 1e-15)) - ndtri(probability))

    # Cantelli's inequality brackets any distribution's quantile.
    odds = np.sqrt(probability / (1 - probability))
    mean, (least, most) = single.mean[units], law.support
    low = np.maximum(-1.01 / odds, (least - mean) / sd[units])
    high = np.minimum(1.01 * odds, (most - mean) / sd[units])
    result = find_root(
        excess, (low, high), args=(units,), tolerances={"xatol": 1e-7, "fatol": 1e-7}
    )
    # No change of sign means that the quantile is at an end of the support, to rounding error.
    z = np.where(result.status == -1, np.where(result.f_bracket[0] > 0, low, high), result.x)
    return within_support(mean + sd[units] * z, sd[units], law)


def within_support(quantile: Array, sd: Array, law: Law) -> Array:
    """A skewed law can hold much of its mass nearer to an end than the solver resolves."""
    least, most = law.support
    quantile = np.where(quantile < least + 2e-7 * sd, least, quantile)
    return np.where(quantile > most - 2e-7 * sd, most, quantile)
