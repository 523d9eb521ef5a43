"""Random walks in time, as Markov fields."""

import numpy as np

from ebayes.numerics.arrays import Array, Mask, Positions
from ebayes.numerics.constrained import Constraints
from ebayes.numerics.fields import Field


def random_walk(order: int, series: Positions, times: Array, bound: Mask) -> Field:
    """Of the first or second order, at any spacing (Lindgren and Rue 2008).

    Every series has the same times among those that are `bound`. There it sums to zero, has no
    trend if it is of the second order, and has variances whose geometric mean is one.
    """
    scale = _scale(order, np.unique(times[bound]))
    return _unscaled_walk(order, series, times, bound).scaled(np.full(len(times), scale))


def thinned_walk(series: Positions, times: Array, grid: Array) -> Field:
    """The `random_walk` of the first order on a `grid`, at only some of its times in each series.

    A series sums to zero over the whole grid. Given the listed values x, that sum is w′x, plus
    normal noise of some variance v from the stretches between them and beyond them. One more value
    for each series, whose time is NaN, stands for that noise. So the others are exactly those of
    the whole walk.
    """
    listed, extra = np.flatnonzero(~np.isnan(times)), np.flatnonzero(np.isnan(times))
    extra, listed = (
        extra[np.argsort(series[extra])],
        listed[np.lexsort((times[listed], series[listed]))],
    )
    weight, variance = _sum_over_grid(series[listed], times[listed], grid)
    # The extra value is one more step, from the first value that has a weight. With half of that
    # weight, c, the step needs the variance v/c². A series without noise keeps a trace of it.
    weighted = np.flatnonzero(weight > 0)
    anchor = weighted[np.unique(series[listed][weighted], return_index=True)[1]]
    weight[anchor] /= 2
    step = np.maximum(variance / weight[anchor] ** 2, 1e-8 * np.diff(grid).min())

    follows = np.diff(series[listed]) == 0
    ends = np.r_[listed[:-1][follows], extra], np.r_[listed[1:][follows], listed[anchor]]
    gaps = np.r_[np.diff(times[listed])[follows], step]
    bound = np.r_[listed[weighted], extra]
    shares = np.r_[weight[weighted], weight[anchor]] / len(grid)
    tied = Constraints(series[bound], bound, shares, np.ones(len(bound), int))
    index, values = (
        np.column_stack(ends).astype(np.int32),
        np.array([-1, 1]) / np.sqrt(gaps)[:, None],
    )
    return Field(len(times), index, values, tied).scaled(np.full(len(times), _scale(1, grid)))


def _sum_over_grid(series: Positions, times: Array, grid: Array) -> tuple[Array, Array]:
    """For sorted cells, each one's w and each series' v.

    A step of the walk at u moves the N(u) later times of the grid. Given its total over a stretch,
    it counts by the mean of N there, and leaves noise with the variance ∫(N − mean)² du.
    """
    count, knots = len(grid), np.union1d(grid, times)
    later = np.asarray(count - np.searchsorted(grid, knots[:-1], side="right"), float)

    def integral(height: Array) -> Array:
        """From the first knot to each cell's time, and then to the last knot."""
        return np.asarray(
            np.r_[0, np.cumsum(height * np.diff(knots))][np.r_[np.searchsorted(knots, times), -1]]
        )

    once, twice, before = integral(later), integral(later**2), integral((count - later) ** 2)
    follows = np.diff(series) == 0
    length = np.where(follows, np.diff(times), 1)
    mean = np.where(follows, np.diff(once[:-1]) / length, 0)
    is_first, is_last = np.r_[True, ~follows], np.r_[~follows, True]
    weight = np.where(is_first, count, np.r_[0, mean]) - np.r_[mean, 0]
    inside = np.where(follows, np.diff(twice[:-1]) - mean**2 * length, 0)
    noise = np.r_[inside, 0] + is_first * before[:-1] + is_last * (twice[-1] - twice[:-1])
    return np.where(weight > 1e-9 * count, weight, 0), np.bincount(series, noise).astype(float)


def _scale(order: int, times: Array) -> float:
    """The geometric mean of the variances of one walk."""
    one = _unscaled_walk(order, np.zeros(len(times), int), times, np.ones(len(times), bool))
    return float(np.exp(np.log(np.maximum(one.variances, 1e-300)).mean()))


def _unscaled_walk(order: int, series: Positions, times: Array, bound: Mask) -> Field:
    runs = np.lib.stride_tricks.sliding_window_view(np.lexsort((times, series)), order + 1)
    index = runs[series[runs[:, 0]] == series[runs[:, -1]]].astype(np.int32)
    gaps = np.diff(times[index], axis=1)
    if order == 1:
        values = np.array([-1, 1]) / np.sqrt(gaps)
    else:
        values = (
            (1 / gaps) @ np.array([[1, -1, 0], [0, -1, 1]]) / np.sqrt(gaps.mean(axis=1))[:, None]
        )
    at = np.flatnonzero(bound)
    weights = [np.ones(len(at)), (times[at] - times[at].mean()) / times[at].std()][:order]
    rows = np.concatenate([series[at] * order + power for power in range(order)])
    tied = Constraints(rows, np.tile(at, order), np.concatenate(weights), np.full(len(rows), order))
    return Field(len(times), index, values, tied)
