"""The variances, correlations and each ρ as functions of S and ρ, and their profile limits."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ebayes.hyper.intervals import OnProfile, Scale, angular, logarithmic, profile_limit
from ebayes.marginals.latent_gaussian.objective import Measured, Spring, Trial
from ebayes.marginals.latent_gaussian.search import Peak, Step, climb_from
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array

_ENOUGH, _FORESEEN = 3e-3, 0.035  # the gains at which a climb stops, and its last step is not tried
_HIGHER = 0.1  # in log units; less would hardly move a limit


class Quantity(NamedTuple):
    measure: Callable[[Array, Array], Measured]
    scale: Scale


def variance(system: System, column: int, noise: float) -> Quantity:
    """In the user's units."""
    in_variances = np.outer(system.whiten[column], system.whiten[column])

    def measure(variances: Array, rho: Array) -> Measured:
        return Measured(float(np.sum(in_variances * variances)), in_variances, 0 * rho)

    largest = np.trace(in_variances) * (1e8 if system.rows.linear else 1e3)  # times the data's own
    return Quantity(measure, logarithmic(noise, largest))


def correlation(system: System, first: int, second: int) -> Quantity:
    a, b = system.whiten[first], system.whiten[second]
    in_aa, in_bb, in_ab = np.outer(a, a), np.outer(b, b), np.outer(a, b) + np.outer(b, a)

    def measure(variances: Array, rho: Array) -> Measured:
        aa, bb = a @ variances @ a, b @ variances @ b
        value = a @ variances @ b / np.sqrt(aa * bb)
        slope = in_ab / np.sqrt(aa * bb) - value * (in_aa / aa + in_bb / bb)
        return Measured(float(value), slope / 2, 0 * rho)

    return Quantity(measure, angular(-1.0, 1.0))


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
    inside = start

    def climb(rest: float, stiffness: float) -> OnProfile:
        nonlocal inside
        spring = Spring(quantity.measure, rest, stiffness)
        objective = replace(peak.objective, spring=spring)
        reached = _climbed(inside.under(objective))
        if inside is not start and not (reached.converged and reached.steps):  # stuck on an edge?
            reached = max(
                reached, _climbed(start.under(objective)), key=lambda end: end.trial.value
            )
        if peak.value - reached.trial.mode.value < -_HIGHER:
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
    moves = np.abs(step.change) / np.where(here.free, here.roots, np.inf)[:, None]
    return bool(np.concatenate([moves.ravel(), np.abs(step.turn), np.abs(step.psi)]).max() < 0.1)


def _on_profile(reached: Peak, spring: Spring, highest: float) -> OnProfile:
    trial, step = reached.trial, reached.rest
    if step is None or not _is_short(step, trial):
        return OnProfile(trial.measured.value, highest - trial.mode.value, trial.tension)
    value = spring.measure(*step.end(trial)).value
    tension = spring.stiffness * (value - spring.rest)
    # The step's gain is the likelihood's, less what it adds to the spring's penalty.
    rise = step.gain + (tension**2 - trial.tension**2) / spring.stiffness / 2
    return OnProfile(value, highest - trial.mode.value - rise, tension)
