"""The search over several hyperparameters, by Newton's method.

A marginal that knows its curvature takes its steps by `uphill`. Any other is climbed by `ascend`,
from differences of its slopes, or else of its values. They are taken along axes that are each about
one standard deviation long, and that are learnt on the way, so the numbers' scales do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeAlias

import numpy as np

from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.small import eigh, solve_if_definite

Height: TypeAlias = Callable[[Array], float]
Gradient: TypeAlias = Callable[[Array], Array]
_STEP, _LONGEST, _MOST_STEPS = 0.004, 2.0, 150


@dataclass(frozen=True)
class Peak:
    x: Array
    value: float
    axes: Array
    """Columns that are a root of the inverse curvature, in the numbers that are not at an edge."""
    edge: Array
    """−1 or 1 for each number that rises all the way towards that infinity, and otherwise 0."""
    steps: int = 0
    converged: bool = False


def ascend(
    height: Height,
    start: Array,
    logs: Mask,
    near: Peak | None = None,
    gradient: Gradient | None = None,
) -> Peak:
    """`logs` marks logarithms and the like: their scale is one, and it may level off in them.

    `near` is the peak of a like function, whose axes and edges it starts with.
    """
    if near is None:
        axes = np.diag([1 if is_log else _scale(height, start, i) for i, is_log in enumerate(logs)])
        near = Peak(start, 0.0, axes, np.zeros(len(start)))
    reach = np.abs(near.axes[logs]).max(axis=0, initial=0)
    peak = Peak(start, height(start), near.axes / np.maximum(reach, 1), near.edge)
    for _ in range(2 * len(start) + 2):
        peak = newton(height, peak, logs, gradient=gradient)
        moved = peak
        for i in np.flatnonzero(logs).tolist():
            moved = _along_plateau(height, moved, i)
        if np.array_equal(moved.edge, peak.edge) and moved.value < peak.value + 1e-4:
            return replace(moved, converged=moved.converged and _is_peak(height, moved, logs))
        peak = replace(moved, axes=_without(moved.axes, moved.edge != 0))
    return replace(peak, converged=False)


def _is_peak(height: Height, peak: Peak, logs: Mask) -> bool:
    """Whether it falls off over an sd as its curvature said, which rounding error would not."""
    axes = (axis for axis in peak.axes.T if np.abs(axis[logs]).max(initial=0) < 0.1)
    return all(
        not height(peak.x + axis) + height(peak.x - axis) > 2 * peak.value - 0.1 for axis in axes
    )


def _scale(height: Height, x: Array, i: int) -> float:
    """A step in one number over which the function bends by about one; 1 if there is none."""
    step, value = np.eye(len(x))[i], height(x)
    for _ in range(30):
        bend = abs(height(x + step) + height(x - step) - 2 * value)
        if 0.005 < bend < 200:
            return float(step[i] / bend**0.5)
        step = step * (10 if bend < 1 else 0.1)
    return 1.0


def _without(axes: Array, held: Mask) -> Array:
    """New axes, one for each number that is not held."""
    length = np.linalg.norm(axes, axis=1)
    return np.diag(np.where(length > 0, length, 1))[:, ~held]


def newton(
    height: Height,
    peak: Peak,
    logs: Mask,
    enough: float = 1e-8,
    gradient: Gradient | None = None,
) -> Peak:
    """Within the span of the axes, until a step would gain less than `enough`.

    It stops early where some logarithm has nearly levelled off. A rough peak takes wide
    differences, which need fewer digits of the height.
    """
    width = _STEP if enough < 1e-3 else 0.25
    x, value, axes, stalled = peak.x, peak.value, peak.axes, 0
    for step in range(_MOST_STEPS if axes.size else 0):
        if gradient is None:
            slope, bend = _differences(height, x, value, width * axes)
        else:
            slope, bend = differences_of_slopes(gradient, x, width * axes)
        slope, bend = slope / width, bend / width**2
        if not np.isfinite(bend).all():
            axes = axes / 10
            continue
        curvature, turn = np.linalg.eigh(bend)
        along, axes = slope @ turn, axes @ turn
        reach = np.abs(axes[logs]).max(axis=0, initial=0)
        # Where it is all but flat, or bends upwards, the step is a long one uphill.
        lengths = along / np.maximum(np.abs(curvature), 1e-6 + np.abs(along) * reach / _LONGEST)
        gain, move = float(along @ lengths) / 2, axes @ lengths
        growth = 1 / np.sqrt(np.clip(np.abs(curvature), 0.01, 1e6))
        level = reach * growth > 1
        settled = np.all(((curvature > 0.2) & (curvature < 5)) | (level & (curvature > -1e-3)))
        exact = axes / np.sqrt(np.maximum(curvature, 1e-12))
        axes = axes * np.where(level, 1 / np.maximum(reach, 1e-300), growth)
        if settled and gain < enough:
            x, value = (x, value) if level.any() else (x + move, height(x + move))
            return Peak(x, value, exact, peak.edge, peak.steps + step + 1, True)
        before = value
        x, value = _search_line(height, x, value, move, logs)
        stalled = stalled + 1 if value - before < 1e-10 else 0
        if stalled > (1 if settled else 12) or (
            np.any(level & (np.abs(curvature) < 1e-3)) and gain < 1e-3
        ):
            return Peak(x, value, exact, peak.edge, peak.steps + step + 1, gain < 1e-3)
    return Peak(
        x, value, axes, peak.edge, peak.steps + _MOST_STEPS * bool(axes.size), not axes.size
    )


def _differences(height: Height, x: Array, value: float, axes: Array) -> tuple[Array, Array]:
    """The slope along each axis, and the second derivatives with their signs turned."""

    def either_side(direction: Array) -> list[float]:
        return [height(x + sign * direction) - value for sign in (1, -1)]

    up, down = np.array([either_side(axis) for axis in axes.T]).T
    with np.errstate(invalid="ignore"):
        bend = np.diag(up + down)
        for a, b in combinations(range(len(up)), 2):
            both = sum(either_side(axes[:, a] + axes[:, b]))
            bend[a, b] = bend[b, a] = (both - bend[a, a] - bend[b, b]) / 2
        return (up - down) / 2, -bend


def differences_of_slopes(gradient: Gradient, x: Array, axes: Array) -> tuple[Array, Array]:
    """As `_differences`, by one step along each axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        slope = gradient(x) @ axes
        bend = slope - np.array([gradient(x + axis) for axis in axes.T]) @ axes
        return slope, (bend + bend.T) / 2


def _search_line(
    height: Height, x: Array, value: float, move: Array, logs: Mask
) -> tuple[Array, float]:
    """Halves a step until it gains, or doubles it while it does."""
    far, share = np.abs(move[logs]).max(initial=0), 1.0
    while not (best := height(x + share * move)) > value:
        if (share := share / 2) < 1e-6:
            return x, value
    while (
        share >= 1
        and 2 * share * far <= _LONGEST
        and (more := height(x + 2 * share * move)) > best + 0.01
    ):
        share, best = 2 * share, more
    return x + share * move, best


def _along_plateau(height: Height, peak: Peak, i: int) -> Peak:
    """If one number hardly matters here: any higher ground further in, or else the way out."""

    def at(distance: float) -> float:
        return height(peak.x + distance * np.eye(len(peak.x))[i])

    def moved(distance: float, value: float, edge: float) -> Peak:
        is_this = np.arange(len(peak.x)) == i
        return replace(
            peak,
            x=peak.x + distance * is_this,
            value=value,
            edge=np.where(is_this, edge, peak.edge),
        )

    up, down = abs(at(1) - peak.value), abs(at(-1) - peak.value)
    if not peak.edge[i] and min(up, down) > 5e-3:
        return peak
    inward = -peak.edge[i] or (1 if up >= down else -1)
    best, where = peak.value, 0
    for distance in range(1, 40 + int(min(abs(peak.x[i]), 700))):
        if (value := at(inward * distance)) > best:
            best, where = value, distance
        elif not value > best - 2:
            break
    if best > peak.value + 5e-5:
        return moved(inward * where, best, 0)
    if peak.edge[i] or at(-inward) < peak.value - 1e-4:  # the latter is a low peak, but a peak
        return peak
    # The gains fall by a steady ratio. It stops once little is left, before rounding takes over.
    best, where, last = peak.value, 0, peak.value - at(inward)
    while where < 30 and 0 < (gain := at(-inward * (where + 1)) - best) < last:
        best, where = best + gain, where + 1
        if gain**2 / (last - gain) < 4e-6:
            break
        last = gain
    return moved(-inward * where, best, -inward)


def uphill(information: Array, slope: Array, least: float) -> Array:
    """Newton's step, for a function whose slope is known. See `definite`."""
    if (step := solve_if_definite(information + information.T, 2 * slope)) is not None:
        return step
    size, values, vectors = _curvatures(information, least)
    return np.asarray(vectors @ (slope / size @ vectors / values) / size)


def definite(information: Array, least: float = 1e-12) -> Array:
    """With any curvature of the wrong sign turned round, and none under `least` of the diagonal."""
    size, values, vectors = _curvatures(information, least)
    return np.asarray(vectors * values @ vectors.T * np.outer(size, size))


def inverse_root(information: Array, least: float) -> Array:
    """R, for which RR′ is the inverse of the `definite` information."""
    size, values, vectors = _curvatures(information, least)
    return np.asarray(vectors / size[:, None] / np.sqrt(values))


def _curvatures(information: Array, least: float) -> tuple[Array, Array, Array]:
    """Each number's own scale, and on those scales the eigenvalues and their vectors."""
    size = np.sqrt(np.abs(information.diagonal()) + 1e-200)
    scaled = (information + information.T) / (2 * size[:, None] * size)
    values, vectors = eigh(scaled if np.isfinite(scaled).all() else np.nan_to_num(scaled))
    return size, np.maximum(np.abs(values), least), vectors
