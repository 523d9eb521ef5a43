"""Profile-likelihood intervals: where the log-likelihood has fallen by z²/2 from its peak."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ebayes.hyper.scan import Function, Solver, root
from ebayes.numerics.arrays import Array

_STIFFNESS = 10.0  # times the profile's own curvature, as the distance from the peak suggests it
_NEAR = 0.1  # a signed root so near to z is extrapolated
_MOST_CLIMBS = 12


def allowed_drop(level: float) -> float:
    """How far the log-likelihood may fall inside an interval: half a χ²₁ quantile."""
    return float(ndtri((1 + level) / 2)) ** 2 / 2


def profile_interval(
    log_likelihood: Function, grid: Array, peak: float, level: float, solve: Solver = root
) -> tuple[float, float]:
    """The smallest and largest spread that a likelihood-ratio test keeps."""
    grid = np.union1d(grid, [peak])
    values = log_likelihood(grid)
    floor = values[np.searchsorted(grid, peak)] - allowed_drop(level)
    first, last = np.flatnonzero(values >= floor)[[0, -1]]

    def excess(spread: Array) -> Array:
        return np.asarray(log_likelihood(spread) - floor)

    lower = 0.0 if first == 0 else solve(excess, grid[first - 1], grid[first])
    upper = np.inf if last == len(grid) - 1 else solve(excess, grid[last], grid[last + 1])
    return lower, upper


@dataclass(frozen=True)
class Scale:
    """One on which the profile of a quantity g is about quadratic."""

    forward: Callable[[float], float]
    inverse: Callable[[float], float]
    ends: tuple[float, float]
    """Those of g."""
    largest: float = np.inf
    """An upper limit beyond this is given as the end."""


def logarithmic(noise: float, largest: float) -> Scale:
    """For a variance. As in a balanced design, the data show its sum with a `noise`."""
    return Scale(lambda v: np.log(v + noise), lambda u: np.exp(u) - noise, (0.0, np.inf), largest)


def angular(low: float, high: float) -> Scale:
    """For a correlation. Unlike Fisher's z, an angle reaches both ends."""
    middle, half = (low + high) / 2, (high - low) / 2
    return Scale(
        lambda g: math.asin(_within((g - middle) / half, -1, 1)),
        lambda u: middle + half * math.sin(_within(u, -math.pi / 2, math.pi / 2)),
        (low, high),
    )


def _within(value: float, low: float, high: float) -> float:
    return float(low if value < low else high if value > high else value)


class OnProfile(NamedTuple):
    value: float
    """That of g."""
    fall: float
    """How far the log-likelihood is below its peak."""
    slope: float
    """That of the log-likelihood, in g."""


def profile_limit(
    climb: Callable[[float, float], OnProfile],
    scale: Scale,
    estimate: float,
    guess: float,
    z: float,
) -> float:
    """One limit of a function g of several hyperparameters; the lower one for a negative z.

    `climb` maximises the log-likelihood less ½·stiffness·(g − rest)², given the rest and the
    stiffness. It ends on the profile, whose slope there is that spring's tension. Newton's method
    then moves the spring until the root of twice the fall is |z|.
    """
    side, end = math.copysign(1, z), scale.ends[z > 0]
    estimate = _within(estimate, *scale.ends)
    origin, last = scale.forward(estimate), scale.forward(min(end, scale.largest))
    if (whole := side * (last - origin)) < 1e-4:
        return end

    def at_distance(distance: float) -> float:
        return scale.inverse(origin + side * distance)

    # Distances from the estimate, on the scale. The limit is between the first two.
    inside, outside, previous = 0.0, np.inf, np.nan
    wanted = min(side * (scale.forward(guess) - origin), whole)
    wanted = wanted if wanted > 1e-3 else min(1.0, whole)
    for _ in range(_MOST_CLIMBS):
        mark, is_at_end = at_distance(wanted), wanted >= whole
        reach = abs(mark - at_distance(wanted * 0.7)) / 0.3
        # The spring rests beyond its mark by as much as the profile should pull it back.
        beyond = reach / 2 if is_at_end else reach / _STIFFNESS
        point = climb(mark + side * beyond, _STIFFNESS * (z / reach) ** 2)
        value = _within(point.value, *scale.ends)
        distance, signed_root = (
            side * (scale.forward(value) - origin),
            math.sqrt(2 * max(point.fall, 1e-6)),
        )
        if signed_root < abs(z):
            if is_at_end and side * (mark - value) < 1e-2 * abs(estimate - mark):
                return end
            inside = max(inside, distance)
        elif distance > inside:
            outside = min(outside, distance)
        else:  # the climb has strayed to a lower ridge
            outside = min(outside, wanted)
        # d(root)/d(distance), from d(root²/2)/dg = −slope.
        step = 1e-6 * max(distance, 1e-6)
        rate = (
            -point.slope
            * (at_distance(distance) - at_distance(distance - step))
            / step
            / signed_root
        )
        wanted = distance + (abs(z) - signed_root) / rate if rate > 0 else np.inf
        if abs(distance - previous) < 1e-4 * distance and inside < wanted < outside:
            break  # the climbs have stalled, and the tangent is the best that is known
        previous = distance
        if (found := _extrapolated(signed_root, abs(z), distance, wanted, whole)) is not None:
            wanted = found
            break
        if not inside < wanted < outside:
            wanted = (inside + outside) / 2
        wanted = _within(wanted, 1e-5, min(whole, 2 * max(distance, inside) + 1))
    return _within(at_distance(min(wanted, whole)), *scale.ends)


def _extrapolated(
    signed_root: float, z: float, distance: float, wanted: float, whole: float
) -> float | None:
    """Where the root reaches z, if that can be told from its tangent, which does so at `wanted`."""
    gap, step = z - signed_root, wanted - distance
    if not abs(step) < 0.35 * distance:
        return None
    if abs(gap) < _NEAR:
        return wanted
    # The root is zero at the estimate. The parabola through that point is so far above the tangent.
    share = step / distance
    above = gap * share - signed_root * share**2
    is_clear = abs(step) < (whole - wanted) / 4  # towards an end it bends more than that shows
    if is_clear and abs(gap) < 5 * _NEAR and abs(above) < _NEAR / 10:
        return wanted - above * step / gap
    return None
