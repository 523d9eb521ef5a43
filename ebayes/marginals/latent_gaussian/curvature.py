"""The observed information at a peak, by differences of the slopes.

The search uses the average information, which is as good for normal data. For sparse counts it
leaves out how the weights move with the effects, and is too sure.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ebayes.hyper.newton import inverse_root
from ebayes.marginals.latent_gaussian.objective import Trial
from ebayes.numerics import small
from ebayes.numerics.arrays import Array
from ebayes.numerics.fields import EDGE
from ebayes.priors.levels import PHI

_STEP = 1e-3  # as a share of each variance, of each ρ's room, or of a coefficient's error
_LEAST = 0.02  # of the average information; less would be the differences' own error
_MOST_COEFFICIENTS = 20  # each takes a difference; more keep X′V⁻¹X as their own information


class Errors(NamedTuple):
    """Independent errors, one in each column, by their effect on each kind of parameter."""

    variances: Array
    """In the system's directions."""
    rho: Array
    psi: Array
    coef: Array
    """How β follows those three."""
    coef_cov: Array
    """That of β if they were known."""


def errors_at(peak: Trial, observed: bool = False) -> Errors:
    """A variance that has vanished or reached its floor, or a ρ at its end, counts as known.

    For normal rows, the `observed` information is taken only if asked for, and then to more digits.
    """
    system, likelihood = peak.objective.system, peak.likelihood
    count = len(system.directions) + len(peak.rho) + len(peak.psi)
    average, coef_information = peak.model[2][:count, :count], likelihood.coef_information()
    steps = _steps(peak)
    expected = steps.T.dot(average).dot(steps)
    if system.rows.linear and not (observed or len(peak.psi)):
        follows, root = likelihood.coef_moves().dot(steps), inverse_root(expected, 1e-9)
    else:
        sides = (1, -1) if observed and system.rows.linear else (1,)
        each = [[side * _change(peak, side * step, 0.0) for step in steps.T] for side in sides]
        changes = np.mean(each, axis=0).reshape(steps.shape[1], count + len(coef_information))
        information, follows = -changes[:, :count] @ steps, changes[:, count:].T
        if not peak.objective.profiled:  # then the second part is of the slope in β, and not of β
            coef_information = _coef_information(peak, coef_information)
            crossed, follows = follows, np.linalg.solve(coef_information, follows).astype(float)
            information -= crossed.T @ follows
        root = _inverse_root((information + information.T) / 2, expected)
    variances, rho, psi = _apart(peak, steps.dot(root))
    return Errors(variances, rho, psi, follows.dot(root), small.inverse(coef_information))


def _steps(peak: Trial) -> Array:
    """Small changes that keep S positive, one in each column."""
    system, is_alive = peak.objective.system, ~peak.vanished()
    if not peak.objective.adjusted and peak.roots[PHI] <= system.least_noise:
        is_alive[PHI] = False
    space = system.space
    # S changes by R·D·R′, for its root R and each direction D.
    steps = space.jacobian(peak.root, peak.root) * space.copies / 2
    is_free = is_alive[space.rows] & is_alive[space.columns]
    if len(peak.rho) or len(peak.psi):
        terms, room = [system.columns[t].start for t in system.markov.serial], peak.room.min(axis=0)
        steps = block_diag(steps, np.diag(np.concatenate([room, np.full(len(peak.psi), 0.1)])))
        of_rho = is_alive[terms] & (peak.objective.adjusted | (room > 4 * EDGE))
        is_free = np.concatenate([is_free, of_rho, np.ones(len(peak.psi), bool)])
    return np.asarray(_STEP * steps[:, is_free])


def _apart(peak: Trial, step: Array) -> list[Array]:
    """Its parts in the system's directions, in ρ and in ψ."""
    count = peak.objective.system.space.count
    return [step[:count], step[count : count + len(peak.rho)], step[count + len(peak.rho) :]]


def moved(peak: Trial, step: Array, coef_step: Array | float = 0.0) -> Trial:
    """By a small step in the system's directions, ρ and ψ; and one in β."""
    system, latent = peak.objective.system, peak.mode.latent.copy()
    in_variances, in_rho, in_psi = _apart(peak, step)
    variances = peak.variances + system.space.symmetric(in_variances)
    latent[system.count :] += coef_step
    # A mode that is carried along is off by the step's square, as a difference is anyway.
    no_gain = 0.0 if in_psi.any() else _STEP**4 * system.count
    other = peak.near(variances, latent, peak.rho + in_rho, peak.psi + in_psi, no_gain)
    if other is None:
        raise np.linalg.LinAlgError("the likelihood cannot be found beside its peak")
    return other


def _change(peak: Trial, step: Array, coef_step: Array | float) -> Array:
    """In the slopes; followed, where β is profiled, by the change in β itself."""
    system, other = peak.objective.system, moved(peak, step, coef_step)
    if not peak.objective.profiled:
        return other.slope - peak.slope
    after, before = ((t.mode.latent + t.mode.slopes[1])[system.count :] for t in (other, peak))
    return np.concatenate([other.slope - peak.slope, after - before])


def _coef_information(peak: Trial, approximate: Array) -> Array:
    if not 0 < len(approximate) <= _MOST_COEFFICIENTS:
        return approximate
    steps = _STEP * np.linalg.inv(np.linalg.cholesky(approximate))
    none = np.zeros(len(peak.slope) - len(steps))
    changes = np.array([_change(peak, none, step)[len(none) :] for step in steps])
    information = -np.linalg.solve(steps, changes)
    root = _inverse_root((information + information.T) / 2, approximate)
    return np.asarray(np.linalg.inv(root @ root.T), float)


def _inverse_root(information: Array, expected: Array) -> Array:
    """R, for which RR′ is the inverse of the information."""
    root = inverse_root(expected, 1e-9)
    if np.allclose(information, expected, 1e-12, 0):
        return np.asarray(root)
    ratios, vectors = np.linalg.eigh(root.T @ information @ root)
    return np.asarray(root @ vectors / np.sqrt(np.maximum(np.abs(ratios), _LEAST)))
