"""The peak of the likelihood over the variances, by Newton steps on their square roots.

In the roots, a variance of zero is an ordinary point, which the steps reach quickly. The curvature
is the average information, corrected by the last few steps as in BFGS. An autocorrelation is
searched for through an angle ψ, as ρ = lowest + (1 − lowest)·cos²ψ, so that its ends are such
points too.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.fields import EDGE

_FADE = 30  # the adjustment fades out at this multiple of the data's own variance
_MOST_STEPS = 200


@dataclass(frozen=True)
class Objective:
    system: System
    restricted: bool
    nodes: int = 1
    adjusted: bool = False
    """Whether the likelihood is multiplied by |S|, which keeps its peak off the boundary.

    Each ρ then brings the factor (1 − ρ)(ρ − lowest).
    """

    @property
    def profiled(self) -> bool:
        return self.restricted or self.system.rows.linear


class Trial:
    """The objective at one S, with its slopes in the system's directions, any ρ, and any β."""

    def __init__(self, objective: Objective, variances: Array, start: Array, rho: Any = ()) -> None:
        self.objective, system = objective, objective.system
        self.rho = np.clip(rho, system.ties.lowest + EDGE, 1 - EDGE)
        self.room = np.array([self.rho - system.ties.lowest, 1 - self.rho])
        """How far each ρ is from its two ends."""
        self.vectors, self.roots = system.axes(variances)
        self.roots[-1] = max(self.roots[-1], system.least_noise)
        root, self.free = self.vectors * self.roots, self.roots > 0
        self.variances = root @ root.T
        phi = float((system.whiten[-1, -1] * self.roots[-1]) ** 2)
        kind = objective.profiled, objective.restricted, objective.nodes
        self.mode = Mode(system, root, phi, start, *kind, self.rho)
        self.value, self.inverse = self.mode.value, np.zeros(root.shape)
        if objective.adjusted:
            self.value += np.sum(
                2 * np.log(self.roots[self.free]) - self.roots[self.free] ** 2 / _FADE
            )
            self.value += np.log(self.room).sum()
            self.inverse = (over := self.vectors / np.where(self.free, self.roots, np.inf)) @ over.T

    @cached_property
    def gradient(self) -> Array:
        """In S, along its own axes."""
        system, slopes = self.objective.system, self.mode.slopes[0]
        found = np.zeros(self.variances.shape)
        found[-1, -1] = slopes.phi * system.whiten[-1, -1] ** 2
        for own in system.blocks[system.rows.has_variance :]:
            # Each entry is taken from the longer axis of its two, which has more digits.
            lower = np.tril(self.vectors[own, own].T @ slopes.root[own, own] / self.roots[own] / 2)
            found[own, own] = lower + np.tril(lower, -1).T
        if self.objective.adjusted:
            found[self.free, self.free] += self.roots[self.free] ** -2 - 1 / _FADE
        return found

    @cached_property
    def model(self) -> tuple[Array, Array, Array]:
        """Its position, slope and information."""
        system, mode, directions = (
            self.objective.system,
            self.mode,
            self.objective.system.directions,
        )
        position = np.tensordot(directions, self.variances, 2) / directions.sum(axis=(1, 2))
        slope = np.tensordot(directions, self.vectors @ self.gradient @ self.vectors.T, 2)
        turned = self.inverse @ directions
        pull = self.objective.adjusted / self.room
        added = np.einsum("acd,bdc->ab", turned, turned), np.diag((pull**2).sum(axis=0))
        information = mode.sensitivity[1] + (block_diag(*added) if len(self.rho) else added[0])
        position = np.r_[position, self.rho]
        slope = np.r_[slope, mode.rho_slopes(mode.slopes[1]) + pull[0] - pull[1]]
        if self.objective.profiled:
            return position, slope, information
        return (
            np.r_[position, mode.latent[system.count :]],
            np.r_[slope, mode.slopes[0].coef],
            block_diag(information, mode.coef_information()),
        )

    def along_axes(self) -> tuple[Array, Array]:
        """The slope and the information along each of its own axes."""
        directions = self.objective.system.directions
        own = np.einsum("acd,ce,de->ea", np.triu(directions), self.vectors, self.vectors)
        information = self.mode.sensitivity[1][: len(directions), : len(directions)]
        return self.gradient.diagonal(), np.einsum("ea,ab,eb->e", own, information, own)

    def vanished(self) -> Mask:
        """The axes whose variance is nothing beside its standard error."""
        (slope, information), free = self.along_axes(), self.free & (not self.objective.adjusted)
        return np.asarray(free & (self.roots**4 * (np.abs(information) + slope**2) < 1e-8))

    def scaled(self, variances: Array) -> Array:
        return np.asarray(self.vectors * variances @ self.vectors.T)


class Summit(NamedTuple):
    trial: Trial
    steps: int
    converged: bool


def climb(objective: Objective, variances: Array, start: Array, enough: float) -> Summit:
    """An autoregression that vanishes under one ρ may not under another, so it is tried again."""
    serial = objective.system.ties.serial
    best = _climb(Trial(objective, variances, start, np.full(len(serial), 0.5)), enough)
    for rho in (0.95, -0.5):
        trial, columns = best.trial, [objective.system.columns[term].start for term in serial]
        if (gone := trial.vanished()[columns] if serial else np.zeros(0, bool)).any():
            rhos = np.where(gone, np.maximum(rho, objective.system.ties.lowest + 0.05), trial.rho)
            other = _climb(Trial(objective, variances, start, rhos), enough)
            best = other if other.trial.value > trial.value + 1e-6 else best
    return best


def _climb(first: Trial, enough: float) -> Summit:
    path, gain, objective = [first], np.inf, first.objective
    for _ in range(3 * (not objective.adjusted)):
        if (trial := _rescaled(path[-1])) is None:
            break
        path.append(trial)
    steps = len(path)
    while (steps := steps + 1) < _MOST_STEPS:
        here = path[-1]
        change, turn, coef, gain = _newton(path[-6:])
        if gain < enough:
            break
        # Quadrature's slopes are not quite those of its value, so small steps are taken on trust.
        slack = 1e-13 * abs(here.value) + (10 * gain + 1e-5 if gain < 1e-3 else 0)
        reach = max([np.abs(change).max() / (3 * here.roots.max() + 0.3), *np.abs(turn) / 0.5])
        for length in 0.5 ** np.arange(25) / max(1, reach):
            root, latent = (
                here.vectors @ (np.diag(here.roots) + length * change),
                here.mode.latent.copy(),
            )
            latent[len(latent) - len(coef) :] += length * coef
            rho = 1 - here.room.sum(axis=0) * np.sin(_angles(here) + length * turn) ** 2
            trial = _tried(here, root @ root.T, latent, rho)
            if trial and trial.value > here.value - slack:
                path = [*path[-6:], trial]
                break
        else:
            break
    return Summit(path[-1], steps - 2, bool(gain < max(1e-4, enough)))


def adjusted_peak(system: System, near: Trial, nodes: int) -> Summit:
    """That of |S| times the restricted likelihood, from one of the likelihood itself."""
    (slope, information), now = near.along_axes(), near.roots**2
    # Where 1/s balances a quadratic model of the likelihood, along each axis.
    information = np.maximum(information, 1e-300)
    b = information * now + np.minimum(slope, 0) - 1 / _FADE
    reach = np.sqrt(b**2 + 4 * information)
    lifted = np.where(b > 0, (b + reach) / (2 * information), 2 / np.maximum(reach - b, 1e-300))
    enough = min(1e-7 * len(system.index), 0.02)
    objective = Objective(system, True, nodes, adjusted=True)
    own = slice(len(system.directions), len(system.directions) + len(near.rho))
    margin = 1 / (3 + np.abs(near.model[1][own]) + np.sqrt(np.abs(near.model[2].diagonal()[own])))
    rho = np.clip(near.rho, system.ties.lowest + margin, 1 - margin)
    return _climb(Trial(objective, near.scaled(lifted * near.free), near.mode.latent, rho), enough)


def _angles(trial: Trial) -> Array:
    return np.asarray(np.arctan2(*np.sqrt(trial.room[::-1])))


def _tried(here: Trial, variances: Array, latent: Array, rho: Array) -> Trial | None:
    try:
        with np.errstate(all="ignore"):
            return Trial(here.objective, variances, latent, rho)
    except np.linalg.LinAlgError:
        return None


def _rescaled(here: Trial) -> Trial | None:
    """Far from the peak, MacKay's (1992) step is the surer: squares over their expectation."""
    squares = np.einsum("ce,cd,de->e", here.vectors, here.mode.sensitivity[2], here.vectors)
    expected = squares - 2 * here.gradient.diagonal()
    ratio = np.where((squares > 0) & (expected > 0), squares / np.maximum(expected, 1e-300), 1)
    if np.abs(np.log(ratio)).max() < 0.3:
        return None
    variances = here.scaled(here.roots**2 * ratio.clip(0.02, 50))
    trial = _tried(here, variances, here.mode.latent, here.rho)
    return trial if trial and trial.value > here.value else None


def _newton(path: list[Trial]) -> tuple[Array, Array, Array, float]:
    """A triangular change of the roots along their axes, those of ψ and β, and the gain."""
    here = path[-1]
    (_, slope, information), directions = here.model, here.objective.system.directions
    information, count = information.copy(), len(directions)
    for before, after in pairwise(own.model for own in path):
        step, fall = after[0] - before[0], before[1] - after[1]
        expected = information @ step
        if 0 < (size := step @ expected) < 2 and 0.2 * size < step @ fall < 5 * size:
            information += (
                np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / size
            )
    lower, jacobian = np.tril(directions), np.eye(len(slope))
    half = here.vectors @ (lower * here.roots) @ here.vectors.T
    jacobian[:count, :count] = np.einsum("acd,bcd->ab", lower, half + half.swapaxes(1, 2))
    if floored := slope[0] < 0 < here.roots[-1] == here.objective.system.least_noise:
        jacobian[0, 0] = 0
    serial, angle, width = count + np.arange(len(here.rho)), _angles(here), here.room.sum(axis=0)
    held = np.where(slope[serial] > 0, here.room[1], here.room[0]) < 1.001 * EDGE
    jacobian[serial, serial] = -width * np.sin(2 * angle) * ~held
    bend = np.maximum(2 * width * np.cos(2 * angle) * slope[serial], 0)
    curvature, slope = jacobian.T @ information @ jacobian, slope @ jacobian
    curvature[0, 0] += floored
    # Where the data say little of a ρ, the last term keeps its step short.
    curvature[serial, serial] += bend + held + np.abs(slope[serial])
    # Where the likelihood falls as a variance grows, that bends it in the root too.
    falling = np.zeros(here.gradient.shape)
    for own in here.objective.system.blocks:
        values, vectors = np.linalg.eigh(here.gradient[own, own])
        falling[own, own] = vectors * np.maximum(-values, 0) @ vectors.T
    curvature[:count, :count] += 2 * np.einsum("acd,ce,bed->ab", lower, falling, lower)
    size = np.sqrt(np.abs(curvature.diagonal()) + 1e-200)
    values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
    step = vectors @ (slope / size @ vectors / np.maximum(np.abs(values), 1e-9)) / size
    change, coef = np.tensordot(step[:count], lower, 1), step[count + len(serial) :]
    return change, step[serial], coef, float(step @ slope / 2)
