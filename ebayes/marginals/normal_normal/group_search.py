"""The fits of many small groups of estimates, compiled."""

import math

import numpy as np

from ebayes.marginals.normal_normal.fast import shrink
from ebayes.marginals.normal_normal.hyperposterior import FADE
from ebayes.marginals.normal_normal.profile import CANCELLED
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.compiling import compiled


@compiled
def fit_groups(
    x: Array,
    variance: Array,
    starts: Positions,
    largest: int,
    p: int,
    restricted: int,
    adjusted: bool,
    drop: float,
) -> tuple[Array, Array]:
    """`reml` or `ml` for p = 0 or 1 coefficients: each group's prior, and each unit's summary.

    Each group is first centred, and scaled so that its smallest variance is one.
    A prior's row starts with its number of units with data, which is zero if it was left alone.
    """
    priors, columns = np.zeros((len(starts) - 1, 8)), np.zeros((5, len(x)))
    for group in range(len(priors)):
        start, stop = starts[group], starts[group + 1]
        used = np.isfinite(variance[start:stop])
        y, d = x[start:stop][used], variance[start:stop][used]
        k = len(y)
        if k <= p or k > largest or not d.max() < 1e12 * d.min():
            continue
        unit, origin = d.min(), p * (y / d).sum() / (1 / d).sum()
        y, d = (y - origin) / math.sqrt(unit), d / unit
        size = ((y - p * y.mean()) ** 2).mean() + math.exp(np.log(d).mean())
        top = max(1e5 * size, d.max())
        grid = np.exp(np.linspace(math.log(1e-4), math.log(top), 2 + int(math.log(1e4 * top) * 4)))
        grid = np.concatenate((np.zeros(1), grid))
        r = p * restricted
        peak = _peak(y, d, p, r, grid)
        if size > 1e30 or peak < 0:
            continue
        lower, upper = _interval(y, d, p, r, grid, peak, drop)
        value, _, mean, mean_variance = _curve(y, d, p, 0, peak, True)
        w = 1 / (peak + d)
        share = (w**2).sum() * mean_variance
        information = (w**2).sum() + r * (share**2 - 2 * (w**3).sum() * mean_variance)
        if information < CANCELLED * (w**2).sum():
            continue
        row = priors[group]
        row[0], row[1], row[2] = k, origin + mean * unit**0.5, (mean_variance * unit) ** 0.5
        row[3], row[4] = peak * unit, unit * (2 / information) ** 0.5
        row[5], row[6] = lower * unit, upper * unit
        row[7] = value - k * math.log(2 * np.pi * unit) / 2

        nodes = _nodes(y, d, p, size) if adjusted else np.array([[1.0], [peak], [mean], [0.0]])
        span, root = slice(start, stop), math.sqrt(unit)
        estimate, sd, low, high = (
            columns[0, span],
            columns[1, span],
            columns[2, span],
            columns[3, span],
        )
        scaled, noise, z = (x[span] - origin) / root, variance[span] / unit, math.sqrt(2 * drop)
        shrink(scaled, noise, peak, mean, nodes, z, estimate, sd, low, high, columns[4, span])
        for i in range(len(sd)):
            estimate[i], sd[i] = origin + estimate[i] * root, sd[i] * root
            low[i], high[i] = origin + low[i] * root, origin + high[i] * root
    return priors, columns


@compiled
def _curve(
    y: Array, d: Array, p: int, r: int, a: float, with_value: bool
) -> tuple[float, float, float, float]:
    """The log-likelihood at A = a, restricted if r is 1; its slope; the mean and its variance."""
    w0 = w1 = w2 = v0 = v1 = v2 = value = 0.0
    for i in range(len(y)):
        w = 1 / (a + d[i])
        wy = w * y[i]
        w0, w1, w2 = w0 + w, w1 + wy, w2 + wy * y[i]
        v0, v1, v2 = v0 + w * w, v1 + w * wy, v2 + wy * wy
    mean = p * w1 / w0
    if with_value:
        value = w2 - mean * w1 + r * math.log(w0)
        for start in range(0, len(y), 8):  # one logarithm serves several units
            value += math.log(_product(d[start : start + 8], a))
    return -value / 2, (v2 - mean * (2 * v1 - mean * v0) - w0 + r * v0 / w0) / 2, mean, p / w0


@compiled
def _product(d: Array, a: float) -> float:
    product = 1.0
    for variance in d:
        product *= a + variance
    return product


@compiled
def _root(y: Array, d: Array, p: int, r: int, left: float, right: float, floor: float) -> float:
    """Of the value less `floor`, or of the slope if that is NaN, by the Illinois method."""
    by_value, ends = not math.isnan(floor), np.empty(2)
    for side, a in enumerate((left, right)):
        curve = _curve(y, d, p, r, a, by_value)
        ends[side] = curve[0] - floor if by_value else curve[1]
    before, now, width = ends[0], ends[1], right - left
    while now != 0 and before * now < 0 and abs(right - left) > 1e-11 * width:
        a = right - now * (right - left) / (now - before)
        if not min(left, right) < a < max(left, right):
            return float(a)
        curve = _curve(y, d, p, r, a, by_value)
        new = curve[0] - floor if by_value else curve[1]
        left, before = (right, now) if new * now < 0 else (left, before / 2)
        right, now = a, new
    return right if abs(now) <= abs(before) or before * now < 0 else left


@compiled
def _peak(y: Array, d: Array, p: int, r: int, grid: Array) -> float:
    """As `search.peaks`; negative if the likelihood is still rising at the end."""
    value, slope, _, _ = _curve(y, d, p, r, 0.0, True)
    best, height = 0.0, value + 1e-9 if slope <= 0 else -np.inf
    for j in range(1, len(grid)):
        rising = slope > 0
        slope = _curve(y, d, p, r, grid[j], False)[1]
        if rising and slope <= 0:
            a = _root(y, d, p, r, grid[j - 1], grid[j], np.nan)
            value = _curve(y, d, p, r, a, True)[0]
            if value > height:
                best, height = a, value
    return -1.0 if slope > 0 else best


@compiled
def _interval(
    y: Array, d: Array, p: int, r: int, grid: Array, peak: float, drop: float
) -> tuple[float, float]:
    """As `search.profile_interval`."""
    floor, at = _curve(y, d, p, r, peak, True)[0] - drop, np.searchsorted(grid, peak)
    grid = np.concatenate((grid[:at], np.full(1, peak), grid[at:]))
    first, last = 0, len(grid) - 1
    while _curve(y, d, p, r, grid[first], True)[0] < floor:
        first += 1
    while _curve(y, d, p, r, grid[last], True)[0] < floor:
        last -= 1
    return (
        _root(y, d, p, r, grid[first - 1], grid[first], floor) if first else 0.0,
        _root(y, d, p, r, grid[last], grid[last + 1], floor) if last < len(grid) - 1 else np.inf,
    )


@compiled
def _nodes(y: Array, d: Array, p: int, size: float) -> Array:
    """As `flat_hyperposterior`: weights, prior variances, means and their variances."""
    low = 1e-3 / math.sqrt(len(y))
    start, stop = 0.0, math.asinh(math.sqrt(100 * FADE * size / low))
    count = max(24, int(4 * stop))
    while True:
        step, nodes = (stop - start) / count, np.empty((4, count))
        for j in range(count):
            u = start + step * (j + 0.5)
            nodes[1, j] = a = low * math.sinh(u) ** 2
            value, _, nodes[2, j], nodes[3, j] = _curve(y, d, p, p, a, True)
            nodes[0, j] = value - a / (FADE * size) + math.log(a * (a + low)) / 2
        kept = np.flatnonzero(nodes[0] >= nodes[0].max() - 23)
        if kept[-1] - kept[0] >= 23:
            weight = np.exp(nodes[0] - nodes[0].max())
            nodes[0] = weight / weight.sum()
            return nodes[:, kept[0] : kept[-1] + 1].copy()
        stop = min(stop, start + step * (kept[-1] + 1.5))
        start = max(start, start + step * (kept[0] - 0.5))
        count = 36
