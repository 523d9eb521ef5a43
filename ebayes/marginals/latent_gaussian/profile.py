"""The variances, correlations and each ρ as functions of S and ρ, and their profile limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ebayes.hyper.intervals import OnProfile, Scale, angular, logarithmic, profile_limit
from ebayes.marginals.latent_gaussian.objective import Measured, Spring, Trial, attempted
from ebayes.marginals.latent_gaussian.search import Peak, Step, climb_from
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array

_ENOUGH, _FORESEEN = 3e-3, 0.035  # the gains at which a climb stops, and its last step is not tried
_STRONGEST = 0.95  # a correlation at which a climb may begin
_HIGHER = 0.1  # in log units; less would hardly move a limit


class Quantity(NamedTuple):
    measure: Callable[[Array, Array], Measured]
    scale: Scale
    moved: Callable[[Array, float], Array] | None = None
    """From an S, one that has another value of it, and is otherwise alike."""


def variance(system: System, column: int, noise: float) -> Quantity:
    """In the user's units."""
    in_variances = np.outer(system.whiten[column], system.whiten[column])

    def measure(variances: Array, rho: Array) -> Measured:
        return Measured(float(np.vdot(in_variances, variances)), in_variances, np.zeros(len(rho)))

    largest = np.trace(in_variances) * (1e8 if system.rows.linear else 1e3)  # times the data's own
    return Quantity(measure, logarithmic(noise, largest))


def correlation(system: System, first: int, second: int) -> Quantity:
    a, b = system.whiten[first], system.whiten[second]
    # The slopes in S of the two variances, and of their covariance.
    in_parts = np.array([a, b, a])[:, :, None] * np.array([a, b, b])[:, None]
    in_parts = (in_parts + in_parts.swapaxes(1, 2)).reshape(3, -1) / 2

    def measure(variances: Array, rho: Array) -> Measured:
        aa, bb, ab = in_parts.dot(variances.ravel())
        value = ab / (product := (aa * bb) ** 0.5)
        slope = np.array([-value / aa / 2, -value / bb / 2, 1 / product]).dot(in_parts)
        return Measured(float(value), slope.reshape(variances.shape), np.zeros(len(rho)))

    def moved(variances: Array, value: float) -> Array:
        """The second effect becomes a mix of the two, with the same variance as before."""
        aa, bb, ab = in_parts.dot(variances.ravel())
        value, now = min(max(value, -_STRONGEST), _STRONGEST), ab / (aa * bb) ** 0.5
        if not abs(now) < _STRONGEST:
            return variances
        kept = ((1 - value**2) / (1 - now**2)) ** 0.5
        change = (kept - 1) * b + (value - kept * now) * (bb / aa) ** 0.5 * a
        mix = system.space.identity + system.unwhiten[:, second, None] * change
        return np.asarray(mix.dot(variances).dot(mix.T))

    return Quantity(measure, angular(-1.0, 1.0), moved)


def autocorrelation(system: System, number: int) -> Quantity:
    def measure(variances: Array, rho: Array) -> Measured:
        return Measured(float(rho[number]), 0 * variances, np.eye(len(rho))[number])

    return Quantity(measure, angular(float(system.markov.lowest[number]), 1.0))


class HigherPeak(Exception):
    """A climb has passed the point that was taken for the peak."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial


def limit(quantity: Quantity, peak: Trial, start: Trial, guess: float, z: float) -> float:
    """The climbs begin at `start`, which is off the boundary, and then inside the interval."""
    inside, is_first = start, True

    def climb(rest: float, stiffness: float) -> OnProfile:
        nonlocal inside, is_first
        spring = Spring(quantity.measure, rest, stiffness)
        objective = peak.objective.changed(spring=spring)
        first = None
        if is_first and quantity.moved is not None:
            variances = quantity.moved(start.variances, guess)
            first = attempted(objective, variances, start.latent, start.rho, start.psi, start)
        reached, is_first = _climbed(first or inside.under(objective)), False
        if inside is not start and not (reached.converged and reached.steps):  # stuck on an edge?
            reached = max(
                reached, _climbed(start.under(objective)), key=lambda end: end.trial.value
            )
        if peak.value - reached.trial.likelihood.value < -_HIGHER:
            raise HigherPeak(reached.trial)
        point = _on_profile(reached, spring, peak.value)
        if point.fall < z**2 / 2:
            inside = reached.trial
        return point

    estimate = quantity.measure(peak.variances, peak.rho).value
    return profile_limit(climb, quantity.scale, estimate, guess, z)


def _climbed(first: Trial) -> Peak:
    """Its last step may be left untried, if that is short enough for its model to be trusted."""
    peak = climb_from(first, _FORESEEN)
    if peak.rest is None or peak.rest.gain < _ENOUGH or _is_short(peak.rest, peak.trial):
        return peak
    further = climb_from(peak.trial, _ENOUGH)
    return Peak(further.trial, peak.steps + further.steps, further.converged, further.rest)


def _is_short(step: Step, here: Trial) -> bool:
    """Whether it changes no root by over a tenth, nor ψ or an angle by as much."""
    rows = zip(step.change.tolist(), here.roots.tolist(), strict=True)
    moves = [max(map(abs, row)) / root for row, root in rows if root]
    return bool(max(*moves, *map(abs, step.turn.tolist() + step.psi.tolist()), 0) < 0.1)


def _on_profile(reached: Peak, spring: Spring, highest: float) -> OnProfile:
    trial, step = reached.trial, reached.rest
    if step is None or not _is_short(step, trial):
        return OnProfile(trial.measured.value, highest - trial.likelihood.value, trial.tension)
    value = spring.measure(*step.end(trial)).value
    tension = spring.stiffness * (value - spring.rest)
    # The step's gain is the likelihood's, less what it adds to the spring's penalty.
    rise = step.gain + (tension**2 - trial.tension**2) / spring.stiffness / 2
    return OnProfile(value, highest - trial.likelihood.value - rise, tension)
