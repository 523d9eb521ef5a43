"""What the search maximises, with its slopes and its average information at one point."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.fields import EDGE
from ebayes.priors.levels import PHI

FADE = 30  # the adjustment fades out at this multiple of the data's own variance


class Measured(NamedTuple):
    """A function of the hyperparameters, with its slopes in the matrix S and in each ρ."""

    value: float
    in_variances: Array
    in_rho: Array


class Spring(NamedTuple):
    """The penalty ½·stiffness·(g − rest)², which holds a function g near a chosen value."""

    measure: Callable[[Array, Array], Measured]
    rest: float
    stiffness: float


@dataclass(frozen=True)
class Objective:
    system: System
    restricted: bool
    nodes: int = 1
    adjusted: bool = False
    """Whether the likelihood is multiplied by |S|, which keeps its peak off the boundary.

    Each ρ then brings the factor (1 − ρ)(ρ − lowest).
    """
    spring: Spring | None = None

    @property
    def profiled(self) -> bool:
        return self.restricted or self.system.rows.linear


class Trial:
    """The objective at one S, with its slopes in the system's directions, any ρ, and any β."""

    def __init__(self, objective: Objective, variances: Array, start: Array, rho: Any = ()) -> None:
        system = objective.system
        self.rho = np.clip(rho, system.markov.lowest + EDGE, 1 - EDGE)
        self.room = np.array([self.rho - system.markov.lowest, 1 - self.rho])
        """How far each ρ is from its two ends."""
        self.vectors, self.roots = system.axes(variances)
        self.roots[PHI] = max(self.roots[PHI], system.least_noise)
        root, self.free = self.vectors * self.roots, self.roots > 0
        self.variances = root @ root.T
        phi = float(system.phi_unit * self.roots[PHI] ** 2)
        kind = objective.profiled, objective.restricted, objective.nodes
        self.mode = Mode(system, root, phi, start, *kind, self.rho)
        self.evaluate(objective)

    def evaluate(self, objective: Objective) -> None:
        for cached in ("gradient", "slope", "model"):
            vars(self).pop(cached, None)
        self.objective, self.value = objective, self.mode.value
        self.inverse = np.zeros(self.variances.shape)
        if objective.adjusted:
            roots = self.roots[self.free]
            self.value += np.sum(2 * np.log(roots) - roots**2 / FADE) + np.log(self.room).sum()
            over = self.vectors / np.where(self.free, self.roots, np.inf)
            self.inverse = over @ over.T
        if (spring := objective.spring) is not None:
            self.measured = spring.measure(self.variances, self.rho)
            self.tension = spring.stiffness * (self.measured.value - spring.rest)
            self.value -= self.tension**2 / spring.stiffness / 2

    def under(self, objective: Objective) -> Self:
        """The same point and likelihood, with another adjustment or spring."""
        other = copy(self)
        other.evaluate(objective)
        return other

    @cached_property
    def gradient(self) -> Array:
        """In S, along its own axes."""
        system, slopes = self.objective.system, self.mode.slopes[0]
        gradient = np.zeros(self.variances.shape)
        gradient[PHI, PHI] = slopes.phi * system.phi_unit
        for block in system.blocks[system.rows.has_variance :]:
            # Each entry is taken from the longer axis of its two, which has more digits.
            turned = self.vectors[block, block].T @ slopes.root[block, block]
            lower = np.tril(turned / self.roots[block] / 2)
            gradient[block, block] = lower + np.tril(lower, -1).T
        if self.objective.adjusted:
            gradient[self.free, self.free] += self.roots[self.free] ** -2 - 1 / FADE
        if self.objective.spring is not None:
            gradient -= self.tension * self.vectors.T @ self.measured.in_variances @ self.vectors
        return gradient

    @cached_property
    def slope(self) -> Array:
        """In each of the system's directions, then each ρ, and then β unless it is profiled."""
        objective, mode = self.objective, self.mode
        gradient = self.vectors @ self.gradient @ self.vectors.T
        pull = objective.adjusted / self.room
        in_rho = mode.rho_slopes(mode.slopes[1]) + pull[0] - pull[1]
        if objective.spring is not None:
            in_rho -= self.tension * self.measured.in_rho
        in_coef = np.empty(0) if objective.profiled else mode.slopes[0].coef
        return np.concatenate(
            [np.tensordot(objective.system.directions, gradient, 2), in_rho, in_coef]
        )

    @cached_property
    def model(self) -> tuple[Array, Array, Array]:
        """Its position, slope and information, which make a quadratic model of the objective."""
        objective, mode = self.objective, self.mode
        directions, count = objective.system.directions, len(objective.system.directions)
        position = np.tensordot(directions, self.variances, 2) / directions.sum(axis=(1, 2))
        position, information = np.concatenate([position, self.rho]), mode.sensitivity[1].copy()
        if objective.adjusted:
            turned = self.inverse @ directions
            information[:count, :count] += np.einsum("acd,bdc->ab", turned, turned)
            information[count:, count:] += np.diag((self.room**-2).sum(axis=0))
        if objective.spring is not None:
            along = np.tensordot(directions, self.measured.in_variances, 2)
            along = np.concatenate([along, self.measured.in_rho])
            information += objective.spring.stiffness * np.outer(along, along)
        if objective.profiled:
            return position, self.slope, information
        position = np.concatenate([position, mode.latent[objective.system.count :]])
        return position, self.slope, block_diag(information, mode.coef_information())

    def along_axes(self) -> tuple[Array, Array]:
        """The slope and the information along each of its own axes."""
        directions = self.objective.system.directions
        axes = np.einsum("acd,ce,de->ea", np.triu(directions), self.vectors, self.vectors)
        information = self.mode.sensitivity[1][: len(directions), : len(directions)]
        return self.gradient.diagonal(), np.einsum("ea,ab,eb->e", axes, information, axes)

    def vanished(self) -> Mask:
        """The axes whose variance is nothing beside its standard error."""
        (slope, information), free = self.along_axes(), self.free & (not self.objective.adjusted)
        return np.asarray(free & (self.roots**4 * (np.abs(information) + slope**2) < 1e-8))

    def scaled(self, variances: Array) -> Array:
        """The S that has these variances along the same axes."""
        return np.asarray(self.vectors * variances @ self.vectors.T)


def attempted(objective: Objective, variances: Array, start: Array, rho: Array) -> Trial | None:
    """None at a point so wild that the effects cannot be integrated out."""
    try:
        with np.errstate(all="ignore"):
            trial = Trial(objective, variances, start, rho)
    except np.linalg.LinAlgError:
        return None
    return trial if np.isfinite(trial.value) else None
