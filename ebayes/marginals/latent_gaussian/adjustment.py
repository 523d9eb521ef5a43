"""The peak of |S| times the restricted likelihood, on which the default intervals rest."""

import math

import numpy as np

from ebayes.marginals.latent_gaussian.objective import FADE, Objective, Trial
from ebayes.marginals.latent_gaussian.search import Peak, climb_from
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array
from ebayes.priors.levels import PHI

_FAR = 1.5  # in standard errors
_MOST_COEFFICIENTS = 20  # each takes a solve, to foresee what restricting the likelihood does


def adjusted_peak(system: System, near: Trial, nodes: int) -> Peak:
    """From a peak of the likelihood itself."""
    enough = min(1e-7 * len(system.rows.used), 0.02)
    # Laplace's method over β errs once its joint mode is far from the peak. That takes so many
    # groups that restricting the likelihood would change little anyway.
    restricted = system.rows.linear or near.mode.coef_shift < _FAR
    objective = Objective(system, restricted, nodes, adjusted=True, mode=near.objective.mode)
    rho = near.rho
    if len(rho):
        _, slope, information = near.model
        of_rho = slice(system.space.count, system.space.count + len(rho))
        margin = 1 / (3 + np.abs(slope[of_rho]) + np.sqrt(np.abs(information.diagonal()[of_rho])))
        rho = np.clip(rho, system.markov.lowest + margin, 1 - margin)
    variances = near.scaled(_lifted(near, restricted) * near.free)
    first = Trial(objective, variances, near.latent, rho, near.psi.clip(-3, 3), near)
    return climb_from(first, enough)


def _lifted(near: Trial, restricted: bool) -> Array:
    """The variances along the axes, at about the adjusted peak."""
    slope, information = near.along_axes()
    slope, information = np.minimum(slope, 0), np.maximum(information, 1e-300)
    if restricted and not near.objective.restricted:
        slope += _of_restricting(near)
    axes = np.array([near.roots**2, slope, information, near.squares()]).T
    return np.array([_balanced(*axis) for axis in axes.tolist()])


def _balanced(now: float, slope: float, information: float, squares: float) -> float:
    """The variance s at which the slope 1/s balances the likelihood's.

    As in a balanced design, the data show s plus a sampling variance, as a multiple of χ². So the
    slope falls off as that total grows, and the information as its square.
    """
    total, lifted = max(min(squares, 1e30 * information) / (2 * information), now), now
    for _ in range(4):
        share = max(total / max(total + lifted - now, 1e-300), 0.5) if squares > 0 else 1
        bend = information * share * share
        b = bend * now + slope * share - 1 / FADE
        reach = math.hypot(b, 2 * math.sqrt(bend))
        lifted = (b + reach) / (2 * bend) if b > 0 else 2 / max(reach - b, 1e-300)
    return lifted


def _of_restricting(near: Trial) -> Array:
    """What it adds to each axis's slope: the variance that doubt about β gives u, over 2s."""
    if near.dense:
        return near.dense.of_restricting(near.vectors)
    system = near.objective.system
    added, count = np.zeros(system.width + 1), system.size - system.count
    if system.markov.fields or system.is_probed or count > _MOST_COEFFICIENTS:
        return added
    has_noise = system.is_plain and system.has_noise
    if not near.objective.is_in_memory:  # the same, by a pass over the parts
        other = Trial(near.objective.changed(restricted=True), near.variances, near.latent)
        added += other.gradient.diagonal() - near.gradient.diagonal()
        added[PHI] *= has_noise
        return added
    of_coef = np.eye(system.size, count, -system.count)
    for column in near.mode.factor.solve(of_coef, system.size, forward=False).T.copy():
        added += system.arranged.over_groups(column, column).diagonal()
    added[PHI] = has_noise * (count - added.sum())  # the rest of β's degrees of freedom
    return np.asarray(added / np.where(near.free, 2 * near.roots**2, np.inf))
