"""`ml` and its hyperposterior for one group after another, compiled. `Evidence` is the plain form.

A group is a tuple: whether it has trials; its counts, sizes, offsets and orthonormal basis; the
leverage of each unit's pseudo-data; and its highest plausible rate.
"""

import math
from typing import Any

import numpy as np

from ebayes.marginals.conjugate_counts.evidence import RAREST
from ebayes.marginals.conjugate_counts.fast import curvature_series, sums
from ebayes.marginals.conjugate_counts.profile import FAINT, LARGEST_SPREAD
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.compiling import compiled, helper, inlined

MOST_POINTS = 96
FIGURES = ("spread", "lower", "upper", "information", "value", "flat", "least_events", "points")
_DEPTH, _POINTS = 17.0, 16  # the hyperposterior has so many points within that drop from its peak


# Numba takes seconds to compile each assignment to a slice, and each reduction. These stand in.
@helper
def _copy(source: Array, goal: Array) -> None:
    for i in range(len(goal)):
        goal[i] = source[i]


@helper
def _sum(values: Array) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@inlined
def _unit(binary: bool, y: float, n: float, eta: float, s: float) -> tuple[float, ...]:
    """As `Derivatives`, less the terms that do not depend on η; and the mean."""
    mean = math.exp(min(max(eta, -150.0), 150.0))
    if binary:
        mean, rest = mean / (1 + mean), 1 / (1 + mean)
        up, down = sums(y, mean, s), sums(n - y, rest, s)
        score = mean * rest * (up[2] - down[2])
        bend = (mean * rest) ** 2 * (up[3] + down[3]) - (rest - mean) * score
        return up[0] + down[0], score, bend, up[1] + down[1], mean
    expected = mean * n
    t = s * expected
    shrinkage, series = 1 / (1 + t), curvature_series(t)
    ratio = 1 + t * series if t < 0.01 else math.log(1 + t) / t
    rest = expected * (series + shrinkage) if t < 0.01 else (ratio - shrinkage) / s
    value, bend = y * (eta - t * ratio) - expected * ratio, expected * (1 + s * y) * shrinkage**2
    return value, (y - expected) * shrinkage, bend, expected * (rest - y * shrinkage), mean


@helper
def _totals(group: Any, s: float, half: float, coef: Array, out: Array) -> tuple[float, float]:
    """The value and its slope in s. `out` gets the curvature, and in its last row the gradient."""
    (binary, y, n, offset, basis, leverage, highest), value, slope = group, 0.0, 0.0
    out.fill(0)
    for i in range(len(y)):
        eta = offset[i]
        for a in range(len(coef)):
            eta += basis[i, a] * coef[a]
        term, score, bend, rise, mean = _unit(binary, y[i], n[i], eta, s)
        weight, rate = half * leverage[i], mean if binary else mean / highest / 2
        if not binary:
            term += weight * (eta / 2 - rate)
        elif half == 1 or not 1e-5 < mean < 1 - 1e-5:
            term += weight * (-abs(eta) / 2 + math.log(max(mean, 1 - mean)))
        value, slope = value + term, slope + rise
        score, bend = score + weight * (0.5 - rate), bend + weight * rate * (1 - binary * rate)
        for a in range(len(coef)):
            out[-1, a] += score * basis[i, a]
            for b in range(a + 1):
                out[a, b] += bend * basis[i, a] * basis[i, b]
    return value, slope


@helper
def _inverted(lower: Array, inverse: Array) -> float:
    """By sweeping, with any negative pivot turned round. Gives the log determinant."""
    size, log_det = len(inverse), 0.0
    for a in range(size):
        for b in range(size):
            inverse[a, b] = -lower[max(a, b), min(a, b)]
    for k in range(size):
        pivot = -max(abs(inverse[k, k]), 1e-15 * abs(lower[k, k]), 1e-200)
        log_det += math.log(-pivot)
        for a in range(size):
            for b in range(size):
                if a != k and b != k:
                    inverse[a, b] -= inverse[a, k] * inverse[k, b] / pivot
        for a in range(size):
            inverse[a, k] = inverse[k, a] = inverse[a, k] / pivot
        inverse[k, k] = -1 / pivot
    return log_det


@helper
def _best(group: Any, s: float, half: float, work: Array, enough: float) -> tuple[float, ...]:
    """The maximum over the coefficients: its value, or NaN; its slope; and ½·log|covariance|.

    `work` holds the coefficients, which it improves, and then their covariance.
    """
    (binary, y, n, _, basis, _, _), size = group, work.shape[1]
    coef, cov, out = work[0], work[1 : size + 1], work[size + 1 : 2 * size + 2]
    step, trial, noise = work[-2], work[-1], 2e-13 * (_sum(y) + len(y))
    value, slope = _totals(group, s, half, coef, out)
    for _ in range(100):
        log_det, gain, reach = _inverted(out, cov), 0.0, 0.0
        for a in range(size):
            step[a] = 0
            for b in range(size):
                step[a] += cov[a, b] * out[-1, b]
            gain += step[a] * out[-1, a]
        for i in range(len(y)):
            move = 0.0
            for a in range(size):
                move += basis[i, a] * step[a]
            reach = max(reach, abs(move))
        if gain < enough and (reach < 0.01 or gain < 1e-15):
            break
        length, before = 1 / max(reach / 4, 1), value
        while length * reach > 1e-9:
            for a in range(size):
                trial[a] = coef[a] + length * step[a]
            value, slope = _totals(group, s, half, trial, out)
            if value >= before - noise - 1e-9 * (reach < 0.01):
                break
            length /= 2
        else:
            break
        for a in range(size):
            coef[a] = trial[a]
    for i in range(len(y)):
        rising = sums(n[i] if binary else y[i], 1.0, s)
        value, slope = value + (1 - 2 * binary) * rising[0], slope + (1 - 2 * binary) * rising[1]
    return value + gain / 2 if gain < 1e-6 + noise else np.nan, slope, -log_det / 2


@helper
def _root(group: Any, work: Array, left: float, right: float, floor: float) -> float:
    """Where the profile reaches `floor`; or if that is NaN, its peak. By Anderson and Björck."""
    a, b, fa, fb = left, right, 0.0, 0.0
    for count in range(60):
        x = a if count == 0 else b if count == 1 else b - fb * (b - a) / (fb - fa)
        value, slope, _ = _best(group, x, FAINT, work, 1e-16 if np.isnan(floor) else 1e-8)
        here = slope if np.isnan(floor) else value - floor
        if count < 2:
            fa, fb = fa if count else here, here
            if count and fa * here >= 0:  # the change of sign was rounding error
                return left if abs(fa) < abs(here) else right
            continue
        if not abs(x - b) > 1e-9 * x or here == 0:
            break
        if here * fb < 0:
            a, fa = b, fb
        else:
            fa *= 1 - here / fb if here / fb < 1 else 0.5
        b, fb = x, here
    return x


@compiled
def _profile(
    group: Any, work: Array, smallest: float, wide: float, drop: float, out: Array
) -> None:
    """Fills in the first six `FIGURES`, and leaves `work` at the peak."""
    count = 2 + int(math.log(LARGEST_SPREAD / (0.01 * smallest)) / 0.5)
    scan, coefs = np.zeros((3, count + 1)), np.zeros((count + 1, work.shape[1]))
    grid, values, slopes, best, worst = scan[0], scan[1], scan[2], -np.inf, np.inf
    values.fill(-np.inf)
    slopes.fill(-1)
    for j in range(count):
        grid[j + 1] = 0.01 * smallest * (LARGEST_SPREAD / 0.01 / smallest) ** (j / (count - 1))
    grid[-1] = LARGEST_SPREAD
    for j in range(count + 1):
        values[j], slopes[j], _ = _best(group, grid[j], FAINT, work, 1e-9)
        _copy(work[0], coefs[j])
        best = max(best, values[j])
        if grid[j] > wide and slopes[j] < 0 and values[j] < best - 20 - drop:
            break  # it only falls from here
    for value in values:
        worst = min(worst, value)
    flat, peak, height, at = best - worst < 1e-6, 0.0, -np.inf, 0
    for j in range(1 if flat else count + 2):
        if (j == 0 or slopes[j - 1] > 0) and (flat or j > count or slopes[j] <= 0):
            _copy(coefs[min(j, count)], work[0])
            s = grid[min(j, count)]
            if j > 0 and j <= count:
                s = _root(group, work, grid[j - 1], s, np.nan)
            value, _, _ = _best(group, s, FAINT, work, 1e-9)
            if value > height + 1e-9 * (at == 0):
                peak, height, at = s, value, min(j, count)
    first, last = at, at - 1
    for j in range(count + 1):
        if values[j] >= height - drop:
            first, last = min(first, j), max(last, j)
    out[1], out[2], out[3] = 0, np.inf, 0
    if first:
        _copy(coefs[first - 1], work[0])
        out[1] = _root(group, work, grid[first - 1], min(grid[first], peak), height - drop)
    if last < count:
        _copy(coefs[last], work[0])
        out[2] = _root(group, work, max(grid[last], peak), grid[last + 1], height - drop)
    _copy(coefs[at], work[0])
    for side in (-1e-4, 1e-4):
        out[3] -= peak * _best(group, peak * math.exp(side), FAINT, work, 1e-18)[1] / (2 * side)
    out[0], out[4], out[5] = peak, _best(group, peak, FAINT, work, 1e-18)[0], flat
    if np.isnan(_sum(values)):
        out[4] = np.nan


@compiled
def _hyperposterior(group: Any, work: Array, low: float, broad: float, priors: Array) -> int:
    """As `flat_hyperposterior`. A row of `found` gets a weight, a spread and the top of `work`."""
    start, stop = 0.0, math.asinh(math.sqrt(LARGEST_SPREAD / low))
    count = min(max(_POINTS, int(stop / 0.25)), MOST_POINTS)
    for _ in range(8):
        step, best = (stop - start) / count, -np.inf
        for j in range(len(priors)):
            priors[j, 0] = -np.inf
        for j in range(count):
            u = start + step * (j + 0.5)
            s = priors[j, 1] = low * math.sinh(u) ** 2
            value, _, volume = _best(group, s, 1.0, work, 1e-9)
            priors[j, 0] = value + volume - 2 * math.log1p(s / broad) + math.log(math.sinh(2 * u))
            _copy(work.ravel(), priors[j, 2:])
            best = max(best, priors[j, 0])
            if s > broad and priors[j, 0] < best - _DEPTH - 3:
                break
        first, last, total = len(priors), -1, 0.0
        for j in range(len(priors)):
            if np.isnan(priors[j, 0]):
                return 0
            if priors[j, 0] >= best - _DEPTH:
                first, last = min(first, j), j
        points = last - first + 1
        if points >= _POINTS:
            for j in range(points):
                _copy(priors[first + j], priors[j])
                priors[j, 0] = math.exp(priors[j, 0] - best)
                total += priors[j, 0]
            for j in range(points):
                priors[j, 0] /= total
            return points
        _copy(priors[first, 2:], work[0])
        end = start + step * (last + 1.5)
        start, stop, count = max(start, start + step * (first - 0.5)), min(stop, end), _POINTS + 6
    return 0


def fit_groups(
    binary: bool, table: Array, basis: Array, starts: Positions, drop: float, adjusted: bool
) -> tuple[Array, Array, Array]:
    """Each group's `FIGURES`; its coefficients and their covariance; and its hyperposterior.

    The rows of `table` are the counts, sizes, offsets and leverages. No points means no fit.
    """
    groups, size = len(starts) - 1, basis.shape[1]
    figures, points = np.zeros((groups, len(FIGURES))), np.zeros((groups, size + 1, size))
    nodes, work = (
        np.zeros((groups, MOST_POINTS, 2 + size * (size + 1))),
        np.zeros((2 * size + 4, size)),
    )
    y, n, offset, leverage = np.array(table[:, starts[0] : starts[-1]], order="C")
    basis, starts = np.array(basis[starts[0] : starts[-1]], order="C"), starts - starts[0]
    firsts, lengths = starts[:-1], np.diff(starts)
    total, squares = np.add.reduceat(n, firsts), np.add.reduceat(n * n, firsts)
    rate = (np.add.reduceat(y, firsts) + 0.5) / (total + binary)
    most_y, most_n, highest = (np.maximum.reduceat(k, firsts) for k in (y, n, 10 * (y + 1) / n))
    wide = 2 * np.minimum(rate, 1 - rate) if binary else np.ones(groups)
    smallest = 1 / np.maximum(
        np.maximum(1, most_y), (most_n - 1) / 1.001 if binary else rate * most_n
    )
    start = (
        np.log(rate / (1 - binary * rate))[:, None]
        * np.add.reduceat(basis, firsts)
        / lengths[:, None]
    )
    usual = np.maximum(total - squares / total, 1e-12 * total) / np.maximum(lengths - 1, 1)
    usual = np.where(lengths > 1, usual, total) * (1 if binary else rate)
    broad = np.maximum(wide, np.minimum(1 / usual, RAREST * wide))
    for g, at in enumerate(map(slice, firsts.tolist(), starts[1:].tolist())):
        group, work[0] = (
            (binary, y[at], n[at], offset[at], basis[at], leverage[at], highest[g]),
            start[g],
        )
        _profile(group, work, smallest[g], wide[g], drop, figures[g])
        points[g], figures[g, 7] = work[: size + 1], 1
        if adjusted:
            work[0], low = start[g], 0.1 * smallest[g] / math.sqrt(lengths[g])
            figures[g, 7] = _hyperposterior(group, work, low, broad[g], nodes[g])
    mean = np.exp(
        np.einsum("ip,ip->i", basis, points[:, 0].repeat(lengths, axis=0)).clip(-150, 150)
    )
    events = mean / (1 + mean) ** 2 if binary else mean
    figures[:, 6] = total * np.minimum.reduceat(events, firsts) if size else np.inf
    return figures, points, nodes
