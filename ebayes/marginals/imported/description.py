"""The hyperparameters of a user's PyMC model with their errors and limits, for `Fit.prior`.

Errors are by the delta method. The limits of a bounded quantity, such as an sd or a correlation,
are those of its profile likelihood. Any other's are those of the normal about the adjusted peak.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from ebayes.hyper.entries import entries
from ebayes.hyper.intervals import OnProfile, Scale, angular, logarithmic, profile_limit
from ebayes.hyper.newton import Peak
from ebayes.marginals.imported.search import Peaks
from ebayes.numerics.arrays import Array
from ebayes.numerics.quadrature import interpolated_quantiles

_NARROW = 0.03  # with so small an error on its own scale, a profile is as good as quadratic


def flat_parameters(program: Any, h: Array) -> Array:
    return np.concatenate([value.ravel() for value in program.parameters(h).values()])


def as_prior(program: Any, figures: Array) -> dict[str, Any]:
    """From rows of values, errors, lower limits and upper ones."""
    prior, first = dict[str, Any](), 0
    for name, value in program.parameters(program.start).items():
        prior |= of_figures(name, figures[:, first : first + value.size], value.shape)
        first += value.size
    return prior


def of_figures(name: str, figures: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    return entries(name, *figures.reshape(4, *shape))


def of_draws(draws: Mapping[str, Array], level: float) -> dict[str, Any]:
    prior: dict[str, Any] = {}
    for name, values in draws.items():
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        prior |= entries(name, values.mean(axis=0), values.std(axis=0), *ends)
    return prior


def of_points(program: Any, h: Array, weight: Array, level: float) -> dict[str, Any]:
    """Posterior means, sds and quantiles."""
    values = np.array([flat_parameters(program, point) for point in h])
    mean, tails = weight @ values, [(1 - level) / 2, (1 + level) / 2]
    limits = np.array([interpolated_quantiles(column, weight, tails) for column in values.T])
    return as_prior(program, np.vstack([mean, np.sqrt(weight @ (values - mean) ** 2), limits.T]))


def of_peaks(program: Any, peaks: Peaks, level: float) -> dict[str, Any]:
    fitted, wide, z = peaks.fitted, peaks.adjusted, float(ndtri((1 + level) / 2))
    value = flat_parameters(program, fitted.x)
    if fitted.edge.any():
        with suppress(np.linalg.LinAlgError):
            far = flat_parameters(program, fitted.x + 1000 * fitted.edge)
            value = np.where(np.isnan(far), value, far)
    typical, spread = flat_parameters(program, wide.x), _errors(program, wide)
    limits = typical + z * np.outer([-1, 1], spread)
    ends, done = _ends(program, wide, spread), dict[str, Array]()
    for k in np.flatnonzero(np.isfinite(ends[0]) & (spread > 1e-9 * np.abs(typical))).tolist():
        key = f"{value[k]:.7g} {typical[k]:.7g} {spread[k]:.5g}"
        if key not in done:  # a symmetric matrix has each entry twice
            quantity = _Bounded(peaks, k, value[k], ends[:, k])
            done[key] = quantity.limits(typical[k], spread[k], z)
        limits[:, k] = done[key]
    se = spread if fitted.edge.any() else _errors(program, fitted)
    return as_prior(
        program, np.array([value, se, np.fmin(limits[0], value), np.fmax(limits[1], value)])
    )


def _slopes(function: Callable[[Array], Any], x: Array, axes: Array) -> Array:
    return np.array([(function(x + 1e-3 * k) - function(x - 1e-3 * k)) / 2e-3 for k in axes.T])


def _errors(program: Any, peak: Peak) -> Array:
    slopes = _slopes(lambda h: flat_parameters(program, h), peak.x, peak.axes)
    return np.asarray(np.linalg.norm(slopes, axis=0))


def _ends(program: Any, peak: Peak, spread: Array) -> Array:
    """Each quantity's least and greatest value: where it stops, as h goes far every way."""
    reach = np.where(program.logarithms(), 20, 1e4 * np.linalg.norm(peak.axes, axis=1))
    moves = reach * np.random.default_rng(0).choice([-1, 1], (12, len(reach)))
    extremes = []
    for distance in (1, 2):
        values = [np.full(len(spread), np.nan)]
        for move in distance * np.vstack([moves, -moves]):
            with suppress(np.linalg.LinAlgError):
                values.append(flat_parameters(program, peak.x + move))
        extremes.append(np.array([np.fmin.reduce(values), np.fmax.reduce(values)]))
    with np.errstate(invalid="ignore"):
        has_stopped = np.abs(extremes[1] - extremes[0]) <= 1e-3 * spread
    ends = np.where(has_stopped, extremes[1], [[-np.inf], [np.inf]])
    ends[0, ~has_stopped[0] & (extremes[1][0] >= 0)] = 0
    ends = np.where(np.abs(ends) < 1e-6 * spread, 0, ends)
    is_correlation = (np.abs(ends) < 1 + 1e-9).all(axis=0) & (ends[0] < 0)
    return np.where(is_correlation, [[-1], [1]], ends)


class _Bounded:
    """Entry k of the parameters. Above a lower end, g is its distance from that; or the reciprocal
    of that distance, if it is fitted as infinite."""

    def __init__(self, peaks: Peaks, k: int, value: float, ends: Array) -> None:
        self.peaks, self.k, self.ends = peaks, k, ends
        self.origin = ends[0] if ends[1] == np.inf else 0.0
        self.power = -1.0 if value == np.inf else 1.0
        self.estimate = (value - self.origin) ** self.power

    def g(self, h: Array) -> float:
        value = flat_parameters(self.peaks.objective.integrator.program, h)[self.k]
        with np.errstate(divide="ignore"):
            return float((value - self.origin) ** self.power)

    def limits(self, typical: float, se: float, z: float) -> Array:
        center = (typical - self.origin) ** self.power
        se *= center**2 if self.power < 0 else 1
        is_open = self.ends[1] == np.inf
        scale: Scale = logarithmic(center / 2, 1e4 * center) if is_open else angular(*self.ends)
        room = center if is_open else min(center - self.ends[0], self.ends[1] - center)
        if se < _NARROW * room:
            limits = self.estimate + room * np.expm1(np.array([-z, z]) * se / room)
            limits = limits if is_open else self.estimate + np.array([-z, z]) * se
        else:
            width = (scale.forward(center + 1e-3 * se) - scale.forward(center)) / 1e-3
            limits = np.array([self._limit(scale, width, side * z) for side in (-1, 1)])
        with np.errstate(divide="ignore"):
            return np.sort(self.origin + limits**self.power)

    def _limit(self, scale: Scale, width: float, z: float) -> float:
        objective, wide, x = self.peaks.objective, self.peaks.adjusted, self.peaks.adjusted.x

        def climb(rest: float, stiffness: float) -> OnProfile:
            nonlocal x
            # On these axes the likelihood and the spring together have about unit curvature.
            pull = _slopes(self.g, x, wide.axes)
            root = np.linalg.cholesky(np.eye(len(pull)) + stiffness * np.outer(pull, pull))
            axes, start = np.linalg.solve(root, wide.axes.T).T, x

            def depth(y: Array) -> tuple[float, Array]:
                h = start + axes @ y
                stretch, height = self.g(h) - rest, objective.height(h)
                if objective.gradient is None:
                    slope = _slopes(objective.height, h, axes)
                else:
                    slope = objective.gradient(h) @ axes
                slope = stiffness * stretch * _slopes(self.g, h, axes) - slope
                if not np.isfinite(height + stretch + slope.sum()):
                    return 1e10, 0 * y
                return stiffness * stretch**2 / 2 + self.peaks.fitted.value - height, slope

            options: Any = {"gtol": 0.005, "maxiter": 40}
            with np.errstate(all="ignore"):
                best = minimize(depth, 0 * pull, jac=True, method="BFGS", options=options)
            x = start + axes @ best.x
            stretch = self.g(x) - rest
            fall = best.fun - stiffness * stretch**2 / 2
            return OnProfile(rest + stretch, fall, stiffness * stretch)

        with np.errstate(all="ignore"):
            guess = scale.inverse(scale.forward(self.estimate) + z * width)
            return profile_limit(climb, scale, self.estimate, np.clip(guess, *scale.ends), z)
