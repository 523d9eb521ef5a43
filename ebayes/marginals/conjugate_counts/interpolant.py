"""The profile likelihood of a large table, from a few passes over it.

It matters only near its peak, where it is a short polynomial in u = log(1 + spread/floor). Ever
larger samples close in on that window, and the whole table is read only at the polynomial's nodes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from ebayes.marginals.conjugate_counts.profile import LARGEST_SPREAD, CountProfile, Slices
from ebayes.numerics.arrays import Array

_FIRST, _GROWTH = 300, 32  # the size of the first sample, and the most that the next may grow
_DEPTH = 25.0  # a window holds all that is this close to the peak, in log-likelihood


def sample_sizes(rows: float, least: int) -> list[int]:
    first = max(_FIRST, least)
    steps = int(np.ceil(np.log(max(rows / first, 2)) / np.log(_GROWTH)))
    return [int(size) for size in np.geomspace(first, rows, steps + 1)[:-1]]


@dataclass(frozen=True)
class Interpolant:
    """Serves as a `CountProfile`. Outside its window the likelihood falls along its tangent."""

    exact: CountProfile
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

    def at(self, spread: Array, covariance: bool = True) -> Slices:
        (low, high), size = self.window, self.nodes.coef.shape[1]
        t = (2 * np.log1p(spread / self.floor) - low - high) / (high - low)
        inside = np.clip(t, -1, 1)
        series = self._series if covariance else self._series[:, : 3 + size]
        values = np.cos(np.arccos(inside)[:, None] * np.arange(len(self.values))) @ series
        return Slices(
            values[:, 0] + values[:, 2] - np.abs(values[:, 1] * (t - inside)),
            values[:, 1] * 2 / (high - low) / (spread + self.floor),
            values[:, 3 : 3 + size],
            values[:, 3 + size :].reshape(len(spread), size, size if covariance else 0),
        )

    def is_accurate(self) -> bool:
        """Whether the series have died out: the coefficients' to 0.01 standard errors."""
        count, size = self.nodes.coef.shape
        decay = np.exp(-np.arcsinh(5 / (self.window[1] - self.window[0])))
        error = decay * np.abs(self._series[count - 1, 3 : 3 + size])
        se = np.sqrt(np.einsum("jpp->jp", self.nodes.coef_cov).min(axis=0))
        height = 1 + np.abs(self.values[1:]).sum()
        return bool(decay**2 * abs(self.values[-1]) < 1e-7 * height and np.all(error < 0.01 * se))

    def with_half_events(self) -> "Interpolant | None":
        """The same under Jeffreys's prior, if that moves the coefficients very little."""
        value, gradient, curvature = self.exact.half_events(self.nodes.coef)
        cov = self.nodes.coef_cov
        step = np.einsum("jpq,jq->jp", cov, gradient)
        gain = np.einsum("jp,jp->j", step, gradient)
        if gain.max() + np.einsum("jpq,jqp->j", cov, curvature).max() > 0.03:
            return None
        nodes = Slices(
            value + gain / 2, self.nodes.slope, self.nodes.coef + step, cov - cov @ curvature @ cov
        )
        return replace(self, nodes=nodes)


@dataclass(frozen=True)
class Outline:
    """A rough profile on a fine grid of u."""

    u: Array
    value: Array
    coef: Array

    def window(self, depth: float) -> tuple[float, float]:
        first, last = np.flatnonzero(self.value >= self.value.max() - depth)[[0, -1]]
        return float(self.u[max(first - 1, 0)]), float(self.u[min(last + 1, len(self.u) - 1)])

    def guess(self, u: Array) -> Array:
        return (
            np.array([np.interp(u, self.u, series) for series in self.coef.T]).reshape(-1, len(u)).T
        )

    def tilted(self, profile: CountProfile, floor: float) -> "Outline":
        """Corrected by one pass over more data, at its peak."""
        i = int(np.clip(self.value.argmax(), 1, len(self.u) - 2))
        spread, step = floor * np.expm1(self.u[i : i + 1]), self.u[i + 1] - self.u[i - 1]
        tilted_coef, gradient = profile.maximize(spread, self.coef[i : i + 1].copy(), 0.2)
        rise = (
            (self.coef[i + 1] - self.coef[i - 1]) @ gradient[0]
            - self.value[i + 1]
            + self.value[i - 1]
        )
        tilt = tilted_coef.slope * (spread + floor) + rise / step
        return Outline(
            self.u, self.value + tilt * self.u, self.coef + tilted_coef.coef - self.coef[i]
        )


def interpolated(levels: list[tuple[CountProfile, float]], floor: float) -> Interpolant | None:
    """Each level has the number of units that one of its own stands for. The last is exact.

    None if no short polynomial will do.
    """
    end = float(np.log1p(LARGEST_SPREAD / floor))
    outline, interpolant = _scan(levels[0][0], floor, end), None
    for (_, before), (profile, thinning) in pairwise(levels):
        (low, high), last = outline.window(_DEPTH * before), profile is levels[-1][0]
        if low > 0 and high - low < 1.5:  # so narrow a window holds one clear peak
            outline = outline.tilted(profile, floor)
            low, high = np.clip(outline.window(1.8 * _DEPTH * thinning), low, high).tolist()
            high = max(high, low + outline.u[1] - outline.u[0])
        effort = 10.5 if last else 6
        while True:
            count = max(2, int(np.ceil(effort / np.arcsinh(5 / (high - low)))))
            # A long series would magnify the error of steps that are taken on trust.
            close = 2e-2 if not last else 2e-3 if count <= 4 else 1e-5
            interpolant = _through_nodes(profile, floor, (low, high), count, outline, close)
            u = np.linspace(low, high, 401)
            value, _, coef, _ = interpolant.at(floor * np.expm1(u), covariance=False)
            outline, near = Outline(u, value, coef), value > value.max() - _DEPTH * thinning
            below, above = near[0] and low > 0, near[-1] and high < end
            if below or above:
                low, high = (
                    max(0, low - below * (high - low)),
                    min(end, high + above * (high - low)),
                )
            elif not last or interpolant.is_accurate():
                break
            elif (effort := 2 * effort) > 50:
                return None
    return interpolant


def _scan(profile: CountProfile, floor: float, end: float) -> Outline:
    from scipy.interpolate import CubicHermiteSpline

    u, fine = np.linspace(0, end, int(end) + 2), np.linspace(0, end, 2000)
    spread = floor * np.expm1(u)
    value, slope, coef, _ = profile.maximize(spread, np.tile(profile.start, (len(u), 1)), 0.1)[0]
    smooth = CubicHermiteSpline(u, value, slope * (spread + floor))(fine)
    return Outline(fine, smooth, Outline(u, value, coef).guess(fine))


def _basis(count: int) -> tuple[Array, Array]:
    """Twice so many Chebyshev polynomials at so many nodes, and their slopes."""
    angle, order = np.arccos(chebyshev.chebpts1(count))[:, None], np.arange(2 * count)
    return np.cos(order * angle), order * np.sin(order * angle) / np.sin(angle)


def _through_nodes(
    profile: CountProfile,
    floor: float,
    window: tuple[float, float],
    count: int,
    rough: Outline,
    close: float,
) -> Interpolant:
    """Hermite's polynomial, through the values and slopes at so many nodes."""
    half = (window[1] - window[0]) / 2
    u, (heights, slopes) = window[0] + half * (chebyshev.chebpts1(count) + 1), _basis(count)
    spread = floor * np.expm1(u)
    nodes, gradient = profile.maximize(spread, rough.guess(u), close)
    # Each slope was taken before the last step, and changes with it by the cross derivative.
    drift = slopes[:, :count] @ np.linalg.solve(heights[:, :count], nodes.coef)
    slope = nodes.slope * (spread + floor) * half + (drift * gradient).sum(axis=1)
    series = np.linalg.solve(
        np.vstack([heights, slopes]), np.r_[nodes.value - nodes.value[0], slope]
    )
    series[0] += nodes.value[0]
    return Interpolant(profile, floor, window, series.astype(float), Slices(0 * u, *nodes[1:]))
