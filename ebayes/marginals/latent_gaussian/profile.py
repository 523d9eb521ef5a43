"""The variances, correlations and each ρ as functions of S and ρ, and their profile limits."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ebayes.hyper.intervals import OnProfile, Scale, angular, logarithmic, profile_limit
from ebayes.marginals.latent_gaussian.objective import Measured, Spring, Trial
from ebayes.marginals.latent_gaussian.search import climb_from
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array

_ENOUGH = 3e-3  # the gain at which a climb stops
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
        objective = replace(peak.objective, spring=Spring(quantity.measure, rest, stiffness))
        reached, steps, converged = climb_from(inside.under(objective), _ENOUGH)
        if inside is not start and not (converged and steps):  # it may have stuck on an edge
            again = climb_from(start.under(objective), _ENOUGH).trial
            reached = max(reached, again, key=lambda trial: trial.value)
        if (fall := peak.value - reached.mode.value) < -_HIGHER:
            raise HigherPeak(reached)
        if fall < z**2 / 2:
            inside = reached
        return OnProfile(reached.measured.value, fall, reached.tension)

    estimate = quantity.measure(peak.variances, peak.rho).value
    return profile_limit(climb, quantity.scale, estimate, guess, z)
