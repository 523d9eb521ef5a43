"""Profile-likelihood limits: where the restricted likelihood has fallen by z²/2 from its peak.

A climb with a stiff spring on the quantity g ends on its profile, whose slope there is the spring's
tension. Newton's method then moves the spring until the signed root of twice the fall is z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ebayes.marginals.latent_gaussian.objective import Measured, Spring, Trial
from ebayes.marginals.latent_gaussian.search import climb_from
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array

_STIFFNESS = 10.0  # times the profile's own curvature, as the distance from the peak suggests it
_ENOUGH = 3e-3  # the gain at which a climb stops
_NEAR = 0.1  # a signed root so near to z is extrapolated
_MOST_CLIMBS = 12


@dataclass(frozen=True)
class Quantity:
    """A function of the hyperparameters, and a scale on which its profile is about quadratic."""

    measure: Callable[[Array, Array], Measured]
    to_scale: Callable[[float], float]
    from_scale: Callable[[float], float]
    ends: tuple[float, float]
    largest: float = np.inf
    """An upper limit beyond this is given as the end."""


def variance(system: System, column: int, noise: float) -> Quantity:
    """In the user's units. As in a balanced design, the data show its sum with a `noise`."""
    in_variances = np.outer(system.whiten[column], system.whiten[column])

    def measure(variances: Array, rho: Array) -> Measured:
        return Measured(float(np.sum(in_variances * variances)), in_variances, 0 * rho)

    largest = np.trace(in_variances) * (1e8 if system.rows.linear else 1e3)  # times the data's own
    return Quantity(
        measure, lambda v: np.log(v + noise), lambda u: np.exp(u) - noise, (0.0, np.inf), largest
    )


def correlation(system: System, first: int, second: int) -> Quantity:
    a, b = system.whiten[first], system.whiten[second]

    def measure(variances: Array, rho: Array) -> Measured:
        aa, bb = a @ variances @ a, b @ variances @ b
        value = a @ variances @ b / np.sqrt(aa * bb)
        slope = (np.outer(a, b) + np.outer(b, a)) / np.sqrt(aa * bb)
        slope -= value * (np.outer(a, a) / aa + np.outer(b, b) / bb)
        return Measured(float(value), slope / 2, 0 * rho)

    return _between(measure, -1.0, 1.0)


def autocorrelation(system: System, number: int) -> Quantity:
    def measure(variances: Array, rho: Array) -> Measured:
        return Measured(float(rho[number]), 0 * variances, np.eye(len(rho))[number])

    return _between(measure, float(system.ties.lowest[number]), 1.0)


def _between(measure: Callable[[Array, Array], Measured], low: float, high: float) -> Quantity:
    """On the scale of an angle, which reaches both ends."""
    middle, half = (low + high) / 2, (high - low) / 2
    return Quantity(
        measure,
        lambda g: np.arcsin(np.clip((g - middle) / half, -1, 1)),
        lambda u: middle + half * np.sin(np.clip(u, -np.pi / 2, np.pi / 2)),
        (low, high),
    )


def limit(quantity: Quantity, peak: Trial, start: Trial, guess: float, z: float) -> float:
    """The lower limit for a negative z. The climbs begin at `start`, which is off the boundary."""
    side, end = np.sign(z), quantity.ends[z > 0]
    estimate = float(np.clip(quantity.measure(peak.variances, peak.rho).value, *quantity.ends))
    origin, last = quantity.to_scale(estimate), quantity.to_scale(min(end, quantity.largest))
    if (whole := side * (last - origin)) < 1e-4:
        return end

    def at_distance(distance: float) -> float:
        return quantity.from_scale(origin + side * distance)

    # Distances from the estimate, on the quantity's scale; the limit is between the first two.
    inside, outside = 0.0, np.inf
    wanted = min(side * (quantity.to_scale(guess) - origin), whole)
    wanted, trial = wanted if wanted > 1e-3 else min(1.0, whole), start
    for _ in range(_MOST_CLIMBS):
        rest, is_at_end = at_distance(wanted), wanted >= whole
        reach = abs(rest - at_distance(wanted * 0.7)) / 0.3
        # The spring rests beyond its mark by as much as the profile should pull it back.
        beyond = reach / 2 if is_at_end else reach / _STIFFNESS
        spring = Spring(quantity.measure, rest + side * beyond, _STIFFNESS * (z / reach) ** 2)
        objective = replace(peak.objective, spring=spring)
        reached = climb_from(trial.under(objective), _ENOUGH).trial
        value = float(np.clip(reached.measured.value, *quantity.ends))
        distance = side * (quantity.to_scale(value) - origin)
        root = np.sqrt(2 * max(peak.value - reached.mode.value, 1e-6))
        if root < abs(z):
            if is_at_end and side * (rest - value) < 1e-2 * abs(estimate - rest):
                return end
            inside, trial = max(inside, distance), reached
        elif distance > inside:
            outside = min(outside, distance)
        else:  # the climb has strayed to a lower ridge
            outside = min(outside, wanted)
        # d(root)/d(distance), from d(root²/2)/dg = −tension.
        step = 1e-6 * max(distance, 1e-6)
        stretch = (at_distance(distance) - at_distance(distance - step)) / step
        rate = -reached.tension * stretch / root
        wanted = distance + (abs(z) - root) / rate if rate > 0 else np.inf
        if abs(root - abs(z)) < _NEAR and abs(wanted - distance) < 0.3 * distance:
            break
        if not inside < wanted < outside:
            wanted = (inside + outside) / 2
        wanted = float(np.clip(wanted, 1e-5, min(whole, 2 * max(distance, inside) + 1)))
    else:
        if np.isinf(outside):  # the likelihood does not fall that far
            return end
    return float(np.clip(at_distance(min(wanted, whole)), *quantity.ends))
