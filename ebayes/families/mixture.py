"""Moments and quantiles of mixtures. Components run along the first axis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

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
    scatter = np.sqrt(weight @ (law.var - within) ** 2)
    unlike = np.maximum(scatter / UNEVEN, (single.var - within) / (WIDENED - 1))
    units = np.flatnonzero((single.var > 0) & (unlike > within))
    if not len(units):
        return found
    few, shape, even = law, single, weight
    if len(weight) > most:
        chosen, even = evenly_spaced(weight, most), np.full(most, 1 / most)
        few = replace(law, mean=law.mean[chosen], var=law.var[chosen])
        shape = matched(few, even)
        units = units[shape.var[units] > 0]
    for values, probability in zip(found, probabilities, strict=True):
        solved, plain = _solve(few, even, shape, units, probability), values[units]
        if shape is not single:
            # The matched laws' quantiles differ by what the left-out components add.
            solved = law.moved(solved, shape.quantile(probability)[units], plain)
            # Where the shape matters, one step on the whole mixture corrects what is left.
            odd = np.flatnonzero(unlike[units] > 5 * within[units])
            reached = np.clip(weight @ _of(law, units[odd]).cdf(solved[odd]), 1e-9, 1 - 1e-9)
            solved[odd] = law.moved(
                solved[odd], _of(single, units[odd]).inverse(reached), plain[odd]
            )
        values[units] = solved
    return found


def _of(law: Law, units: Positions) -> Law:
    return replace(law, mean=law.mean[..., units], var=law.var[..., units])


def _solve(law: Law, weight: Array, single: Law, units: Positions, probability: float) -> Array:
    def below(x: Array, i: Positions) -> Array:
        return np.asarray(weight @ _of(law, units[i]).cdf(x))

    return inverted(below, single.mean[units], np.sqrt(single.var[units]), law.support, probability)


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
        found: Any = find_root(  # type: ignore[call-overload]
            lambda t, i: excess(place(t, i.astype(np.intp)), i),
            (low, high),
            args=(at,),
            tolerances={"xatol": finest, "fatol": 1e-7},
        )
        # No change of sign means that the quantile is at an end, to rounding error.
        ends = np.where(found.f_bracket[0] > 0, low, high)
        return np.clip(place(np.where(found.status == -1, ends, found.x), at), *support)

    # Cantelli's inequality brackets any distribution's quantile.
    odds, every = np.sqrt(probability / (1 - probability)), np.arange(len(mean))
    found = root(lambda z, i: mean[i] + sd[i] * z, -1.01 / odds + 0 * sd, 1.01 * odds, every)
    # A skewed law can hold much of its mass nearer to an end than that resolves.
    for end, side in zip(support, (1, -1), strict=True):
        if len(near := np.flatnonzero(np.abs(found - end) < 1e-4 * sd)):
            place = partial(_from_end, end, side)
            found[near] = root(place, -689.0, np.log(2e-4 * sd[near]), near)
            found[near[np.abs(found[near] - end) < 1e-298 + 1e-15 * end]] = end
    return found


def _from_end(end: float, side: int, log_distance: Array, units: Positions) -> Array:
    return np.asarray(end + side * np.exp(log_distance))
