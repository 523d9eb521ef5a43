"""The profile likelihood of a large table, from a few passes over it.

It matters only near its peak, where it is a short polynomial in u = log(1 + spread/floor). Ever
larger samples close in on that window, and the whole table is read only at the polynomial's nodes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ebayes.core.arrays import Array
from ebayes.families.counts.profile import LARGEST_SPREAD, Profile, Slices

_FIRST, _GROWTH = 300, 32  # the size of the first sample, and the most that the next may grow
_DEPTH = 25.0  # a window holds all that is this close to the peak, in log-likelihood


def sample_sizes(rows: float) -> list[int]:
    steps = int(np.ceil(np.log(max(rows / _FIRST, 2)) / np.log(_GROWTH)))
    return [int(size) for size in np.geomspace(_FIRST, rows, steps + 1)[:-1]]


@dataclass(frozen=True)
class Sketch:
    """Serves as a `Profile`. Outside its window the likelihood falls along its tangent."""

    exact: Profile
    floor: float
    window: tuple[float, float]
    values: Array
    """The series of the value, in the window's own coordinate from −1 to 1."""
    nodes: Slices
    """At the Chebyshev nodes; `value` here is added to the series."""

    @property
    def converged(self) -> bool:
        return self.exact.converged

    @property
    def grid(self) -> Array:
        inside = self.floor * np.expm1(np.linspace(*self.window, 41))
        return np.unique([0, *inside[inside < 0.999 * LARGEST_SPREAD], LARGEST_SPREAD])

    @cached_property
    def _series(self) -> Array:
        """Of the value, its slope, what is added to it, the coefficients and their covariance."""
        count, terms = len(self.nodes.value), len(self.values)
        rest = [self.nodes.value, self.nodes.coef, self.nodes.coef_cov.reshape(count, -1)]
        fitted = np.linalg.solve(_basis(count)[0][:, :count], np.column_stack(rest))
        slopes = np.append(chebyshev.chebder(self.values), 0)
        return np.column_stack([self.values, slopes, np.eye(terms, count) @ fitted])

    def at(self, spread: Array) -> Slices:
        (low, high), size = self.window, self.nodes.coef.shape[1]
        t = (2 * np.log1p(spread / self.floor) - low - high) / (high - low)
        inside = np.clip(t, -1, 1)
        found = np.cos(np.arccos(inside)[:, None] * np.arange(len(self.values))) @ self._series
        return Slices(
            found[:, 0] + found[:, 2] - np.abs(found[:, 1] * (t - inside)),
            found[:, 1] * 2 / (high - low) / (spread + self.floor),
            found[:, 3 : 3 + size],
            found[:, 3 + size :].reshape(len(spread), size, size),
        )

    def is_accurate(self) -> bool:
        """Whether the series have died out: the coefficients' to 0.003 standard errors."""
        count, size = self.nodes.coef.shape
        decay = np.exp(-np.arcsinh(5 / (self.window[1] - self.window[0])))
        error = decay * np.abs(self._series[count - 1, 3 : 3 + size])
        se = np.sqrt(np.einsum("jpp->jp", self.nodes.coef_cov).min(axis=0))
        height = 1 + np.abs(self.values[1:]).sum()
        return bool(abs(self.values[-1]) < 2e-6 * height and np.all(error < 3e-3 * se))

    def with_half_events(self) -> "Sketch | None":
        """The sketch under Jeffreys's prior, if that moves the coefficients very little."""
        value, gradient, _ = self.exact.half_events(self.nodes.coef)
        step = np.einsum("jpq,jq->jp", self.nodes.coef_cov, gradient)
        gain = np.einsum("jp,jp->j", step, gradient)
        nodes = self.nodes._replace(value=value + gain / 2, coef=self.nodes.coef + step)
        return replace(self, nodes=nodes) if gain.max() < 1e-3 else None


def sketch(levels: list[tuple[Profile, float]], floor: float) -> Sketch | None:
    """Each level has the number of units that one of its own stands for. The last is exact.

    None if no short polynomial will do.
    """
    from scipy.interpolate import CubicHermiteSpline

    (first, thinning), end = levels[0], float(np.log1p(LARGEST_SPREAD / floor))
    u = np.linspace(0, end, int(end) + 2)
    spread, fine = floor * np.expm1(u), np.linspace(0, end, 1000)
    scan = first.maximize(spread, np.tile(first.start, (len(u), 1)), 0.1)[0]
    value = CubicHermiteSpline(u, scan.value, scan.slope * (spread + floor))(fine)
    (low, high), known = _window(fine, value, _DEPTH * thinning), (u, scan.coef)
    for profile, thinning in levels[1:]:
        last = profile is levels[-1][0]
        effort = 11 if last else 6
        while True:
            count = max(3, int(np.ceil(effort / np.arcsinh(5 / (high - low)))))
            found = _interpolated(profile, floor, (low, high), count, known)
            u = np.linspace(low, high, 401)
            value, _, coef, _ = found.at(floor * np.expm1(u))
            known, near = (u, coef), value > value.max() - _DEPTH * thinning
            below, above = near[0] and low > 0, near[-1] and high < end
            if below or above:
                low, high = (
                    max(0, low - below * (high - low)),
                    min(end, high + above * (high - low)),
                )
            elif not last or found.is_accurate():
                break
            elif (effort := 2 * effort) > 50:
                return None
        low, high = _window(u, value, _DEPTH * thinning)
    return found


def _window(u: Array, value: Array, depth: float) -> tuple[float, float]:
    first, last = np.flatnonzero(value >= value.max() - depth)[[0, -1]]
    return float(u[max(first - 1, 0)]), float(u[min(last + 1, len(u) - 1)])


def _basis(count: int) -> tuple[Array, Array]:
    """Twice so many Chebyshev polynomials at so many nodes, and their slopes."""
    angle, order = np.arccos(chebyshev.chebpts1(count))[:, None], np.arange(2 * count)
    return np.cos(order * angle), order * np.sin(order * angle) / np.sin(angle)


def _interpolated(
    profile: Profile,
    floor: float,
    window: tuple[float, float],
    count: int,
    known: tuple[Array, Array],
) -> Sketch:
    """Hermite's polynomial. `known` holds rough coefficients at some values of u."""
    half = (window[1] - window[0]) / 2
    u, (heights, slopes) = window[0] + half * (chebyshev.chebpts1(count) + 1), _basis(count)
    spread, middle = floor * np.expm1(u), np.arange(count) == count // 2
    guess = np.array([np.interp(u, known[0], column) for column in known[1].T]).reshape(-1, count).T
    # The middle node shows how far off the rough ones are, which saves a pass at each other node.
    one = profile.maximize(spread[middle], guess[middle], 3e-4)
    others = profile.maximize(spread[~middle], guess[~middle] + one[0].coef - guess[middle], 3e-4)
    value, slope, coef, coef_cov, gradient = (
        np.insert(rest, count // 2, own[0], axis=0)
        for own, rest in zip((*one[0], one[1]), (*others[0], others[1]), strict=True)
    )
    # Each slope was taken before the last step, and changes with it by the cross derivative.
    drift = slopes[:, :count] @ np.linalg.solve(heights[:, :count], coef)
    slope = slope * (spread + floor) * half + (drift * gradient).sum(axis=1)
    series = np.linalg.solve(np.vstack([heights, slopes]), np.r_[value - value[0], slope])
    series[0] += value[0]
    nodes = Slices(np.zeros(count), slope, coef, coef_cov)
    return Sketch(profile, floor, window, np.asarray(series, float), nodes)
