"""What the search maximises, with its slopes and its average information at one point."""

import math
from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ebayes.core.auxiliary import first_guess
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.log_likelihood import AtMode, LogLikelihood
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array, Mask, Positions
from ebayes.numerics.fields import EDGE
from ebayes.numerics.lazy import lazy
from ebayes.priors.levels import PHI

FADE = 30  # the adjustment fades out at this multiple of the data's own variance
_RIDGE = 1e-4  # keeps a ψ that runs off to infinity finite, and moves no other
_STEP, _STALE = 1e-4, 0.1  # in ψ and log φ: for a difference, and before it is taken again
_NO_RHO = np.empty(0), np.empty((2, 0))
_CLOSE = 0.7  # the relative change of the variances up to which a mode is carried along


Quadratic: TypeAlias = tuple[Array, Array, Array]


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


class Objective(NamedTuple):
    system: System
    restricted: bool
    nodes: int = 1
    adjusted: bool = False
    """Whether the likelihood is multiplied by |S|, which keeps its peak off the boundary.

    Each ρ then brings the factor (1 − ρ)(ρ − lowest), and ψ its hyperprior.
    """
    spring: Spring | None = None
    mode: Callable[..., Mode] = Mode

    def changed(self, **fields: Any) -> Self:
        return self._replace(**fields)

    @property
    def profiled(self) -> bool:
        return self.restricted or self.system.rows.linear

    @property
    def is_in_memory(self) -> bool:
        """Whether its modes have the effects themselves, and their factor."""
        return self.mode is Mode

    @property
    def ridge(self) -> float:
        return 1.0 if self.adjusted else _RIDGE


class Trial:
    """The objective at one S, with its slopes in the system's directions, and in any ρ, ψ, β."""

    def __init__(
        self,
        objective: Objective,
        variances: Array,
        start: Array,
        rho: Any = (),
        psi: Any = None,
        beside: "Trial | None" = None,
        no_gain: float = 0.0,
    ) -> None:
        """Without a ψ, it takes the first guess.

        The mode of a trial `beside` this one is carried here, if that is a better start. Only then
        is a mode taken as found once a step would gain under `no_gain`.
        """
        system, rows = objective.system, objective.system.rows
        self.psi = first_guess(rows.auxiliary, rows.y, rows.used) if psi is None else psi
        self.bends: _Bends | None = None
        self.rho, self.room = _NO_RHO
        """With how far each ρ is from its two ends."""
        if system.markov.serial:
            self.rho = np.clip(rho, system.markov.lowest + EDGE, 1 - EDGE)
            self.room = np.array([self.rho - system.markov.lowest, 1 - self.rho])
        self.vectors, self.roots = system.axes(variances)
        if system.least_noise:
            self.roots[PHI] = max(self.roots[PHI], system.least_noise)
        self.root, self.free = self.vectors * self.roots, system.space.is_free
        self.objective, self.variances = objective, self.root.dot(self.root.T)
        carried = None if beside is None else _carried(beside, self, start)
        self._start = (start, 0.0) if carried is None else (carried, no_gain)
        self.has_only_variances = objective.profiled and not (len(self.rho) or len(self.psi))
        """Whether the search has no ρ, ψ or β to move."""
        self.dense = None
        if system.dense is not None and objective.is_in_memory:
            longest = max(self.roots.tolist())
            self.dense = system.dense.at(self.variances, longest, objective.restricted)
        self.likelihood: LogLikelihood = self.dense or AtMode(self.mode, system)
        self.evaluate(objective)

    @lazy
    def mode(self) -> Mode:
        """The effects and their factor. A `dense` likelihood does without them."""
        objective, (start, no_gain) = self.objective, self._start
        kind = objective.profiled, objective.restricted, objective.nodes
        return objective.mode(
            objective.system,
            self.root,
            self.phi,
            start,
            *kind,
            self.rho,
            psi=self.psi,
            no_gain=no_gain,
        )

    @property
    def phi(self) -> float:
        return self.objective.system.phi_unit * self.roots.item(PHI) ** 2

    @property
    def latent(self) -> Array:
        """Where the search for another trial's mode may start."""
        return self._start[0] if self.dense else self.mode.latent

    def evaluate(self, objective: Objective) -> None:
        self.objective, self.value = objective, self.likelihood.value
        if len(self.psi):
            self.value -= objective.ridge * float(self.psi @ self.psi) / 2
        if objective.adjusted:
            roots = filter(None, self.roots.tolist())
            self.value += sum(2 * math.log(root) - root**2 / FADE for root in roots)
            self.value += sum(map(math.log, self.room.flat))
        if (spring := objective.spring) is not None:
            self.measured = spring.measure(self.variances, self.rho)
            self.tension = spring.stiffness * (self.measured.value - spring.rest)
            self.value -= self.tension**2 / spring.stiffness / 2

    def under(self, objective: Objective) -> Self:
        """The same point and likelihood, with another adjustment or spring."""
        other = copy(self)
        for of_objective in ("gradient", "slope", "model"):
            vars(other).pop(of_objective, None)
        other.evaluate(objective)
        return other

    @lazy
    def gradient(self) -> Array:
        """In S, along its own axes."""
        gradient = self.likelihood.gradient(self.vectors, self.roots)
        if self.objective.adjusted:
            pulls = [root and root**-2 - 1 / FADE for root in self.roots.tolist()]
            gradient += self.objective.system.space.identity * pulls
        if self.objective.spring is not None:
            in_variances = self.tension * self.measured.in_variances
            gradient -= self.vectors.T.dot(in_variances).dot(self.vectors)
        return gradient

    @lazy
    def slope(self) -> Array:
        """In each of the system's directions, each ρ, ψ, and then β unless it is profiled."""
        objective, vectors = self.objective, self.vectors
        parts = [objective.system.space.slopes(vectors.dot(self.gradient).dot(vectors.T))]
        if self.has_only_variances:
            return parts[0]
        slopes, shift = self.mode.slopes
        if len(self.rho):
            pull = objective.adjusted / self.room
            parts.append(self.mode.rho_slopes(shift) + pull[0] - pull[1])
            if objective.spring is not None:
                parts[-1] -= self.tension * self.measured.in_rho
        if len(self.psi):
            parts.append(slopes.psi - objective.ridge * self.psi)
        return np.concatenate(parts if objective.profiled else [*parts, slopes.coef])

    @lazy
    def model(self) -> Quadratic:
        """Its position, slope and information, which make a quadratic model of the objective."""
        objective, space = self.objective, self.objective.system.space
        position = space.coordinates(self.variances)
        if self.has_only_variances:
            information = self.likelihood.information().copy()
        else:
            position, information = self._with_the_others(position)
        count, end = space.count, space.count + len(self.rho)
        if objective.adjusted:
            over = self.vectors / np.where(self.free, self.roots, np.inf)
            information[:count, :count] += space.traces_with(over.dot(over.T))
            for at, room in enumerate(self.room.T, count):
                information[at, at] += (room**-2).sum()
        if objective.spring is not None:
            along = space.slopes(self.measured.in_variances)
            along = np.append(along, self.measured.in_rho) if end > count else along
            information[:end, :end] += objective.spring.stiffness * along[:, None] * along
        return position, self.slope, information

    def _with_the_others(self, of_variances: Array) -> tuple[Array, Array]:
        """The position and the likelihood's information, in S and also in ρ, ψ and β."""
        objective, end = self.objective, len(of_variances) + len(self.rho)
        coef = np.empty(0) if objective.profiled else self.likelihood.coef()
        position = np.concatenate([of_variances, self.rho, self.psi, coef])
        information = np.zeros((len(position), len(position)))
        information[:end, :end] = self.likelihood.information()
        if len(coef):
            information[-len(coef) :, -len(coef) :] = self.likelihood.coef_information()
        if len(self.psi):
            self.bends = bends = self.bends or _observed(self)
            information[:, bends.at], information[bends.at] = bends.columns, bends.columns.T
            of_psi = end + np.arange(len(self.psi))
            information[of_psi, of_psi] += objective.ridge
        return position, information

    def near(
        self, variances: Array, start: Array, rho: Array, psi: Array, no_gain: float = 0.0
    ) -> "Trial | None":
        """Another point of the same objective, which keeps this one's curvature in ψ if it can."""
        other = attempted(self.objective, variances, start, rho, psi, self, no_gain)
        if other is not None and self.bends is not None:
            is_close = np.abs(_place(other) - self.bends.place).max() < _STALE
            other.bends = self.bends if is_close else None
        return other

    def along_axes(self) -> tuple[Array, Array]:
        """The slope and the information along each of its own axes."""
        space = self.objective.system.space
        axes = self.vectors.take(space.rows, 0) * self.vectors.take(space.columns, 0)  # coordinates
        information = self.likelihood.information()[: space.count, : space.count]
        return self.gradient.diagonal(), axes.T.dot(information).dot(axes).diagonal()

    def squares(self) -> Array:
        """Along each axis, the sum whose excess over its expectation is twice the slope."""
        return np.asarray(
            self.vectors.T.dot(self.likelihood.squares()).dot(self.vectors).diagonal()
        )

    def vanished(self) -> Mask:
        """The axes whose variance is nothing beside its standard error."""
        if self.objective.adjusted:
            return np.zeros(len(self.free), bool)
        slope, information = self.along_axes()
        return np.asarray(self.free & (self.roots**4 * (np.abs(information) + slope**2) < 1e-8))

    def scaled(self, variances: Array) -> Array:
        """The S that has these variances along the same axes."""
        return np.asarray((self.vectors * variances).dot(self.vectors.T))


def _carried(source: Trial, goal: Trial, start: Array) -> Array | None:
    """The source's mode at the goal's variances, to first order; None if that would not help."""
    system = source.objective.system
    if system.rows.linear or system.rows.is_bounded or not source.objective.is_in_memory:
        return None
    back = (goal.vectors / np.where(goal.free, goal.roots, np.inf)).T
    change = back @ (source.variances - goal.variances) @ back.T
    if not np.abs(change).max() < _CLOSE:
        return None
    step = system.space.coordinates(goal.variances - source.variances)
    coef_step = (start - source.mode.latent)[system.count :]
    effects = source.mode.carried(np.concatenate([step, goal.rho - source.rho]), coef_step)
    latent = system.times(back, effects)[:, 0]
    if not source.objective.profiled:
        latent[system.count :] = start[system.count :]
    return latent


class _Bends(NamedTuple):
    """Some columns of the likelihood's observed information, and where they were taken."""

    at: Positions
    columns: Array
    place: Array


def _is_scaled(system: System) -> bool:
    """Whether φ is the scale of continuous records, which stays clear of zero."""
    return system.has_noise and not system.rows.may_vanish and not system.least_noise


def _place(trial: Trial) -> Array:
    is_scaled = _is_scaled(trial.objective.system)
    return np.append(trial.psi, np.log(trial.phi)) if is_scaled else trial.psi


def _observed(trial: Trial) -> _Bends:
    """Those of ψ and of a scale, by differences of the slopes. No average information has them."""
    objective = trial.objective.changed(adjusted=False, spring=None)
    here, first = trial.under(objective), len(objective.system.directions) + len(trial.rho)

    def change(variances: Array, psi: Array) -> Array:
        other = attempted(objective, variances, trial.mode.latent, trial.rho, psi)
        return np.zeros(len(here.slope)) if other is None else (here.slope - other.slope) / _STEP

    at = first + np.arange(len(trial.psi))
    columns = [change(trial.variances, trial.psi + step) for step in _STEP * np.eye(len(at))]
    if _is_scaled(objective.system):
        scale, larger = trial.variances[PHI, PHI], trial.variances.copy()
        larger[PHI, PHI] *= 1 + _STEP
        at, columns = np.r_[at, 0], [*columns, change(larger, trial.psi) / scale]
        columns[-1][0] -= here.slope[0] / scale  # as in log φ, where it is concave
    matrix = np.column_stack(columns)
    matrix[at] = (matrix[at] + matrix[at].T) / 2
    return _Bends(at, matrix, _place(trial))


def attempted(
    objective: Objective,
    variances: Array,
    start: Array,
    rho: Array,
    psi: Array,
    beside: Trial | None = None,
    no_gain: float = 0.0,
) -> Trial | None:
    """None at a point so wild that the effects cannot be integrated out."""
    try:
        with np.errstate(all="ignore"):
            trial = Trial(objective, variances, start, rho, psi, beside, no_gain)
    except np.linalg.LinAlgError:
        return None
    return trial if np.isfinite(trial.value) else None
