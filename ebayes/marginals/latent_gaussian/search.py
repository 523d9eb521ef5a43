"""The peak of the likelihood over the variances, by Newton steps on their square roots.

In the roots, a variance of zero is an ordinary point, which the steps reach quickly. The curvature
is the average information, corrected by the last few steps as in BFGS. An autocorrelation is
searched for through an angle α, as ρ = lowest + (1 − lowest)·cos²α, so that its ends are such
points too.
"""

from collections import deque
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ebayes.hyper.newton import uphill
from ebayes.marginals.latent_gaussian.objective import Objective, Quadratic, Trial
from ebayes.numerics.arrays import Array
from ebayes.numerics.fields import EDGE
from ebayes.numerics.small import identity
from ebayes.priors.levels import PHI

_MOST_STEPS, _REMEMBERED = 200, 5
_ON_A_PROFILE = 1e-8  # what its modes may leave to gain; the value is then good to its root


class Step(NamedTuple):
    """A triangular change of a trial's roots along their axes; those of its angles, ψ and β."""

    change: Array
    turn: Array
    psi: Array
    coef: Array
    gain: float
    """What its quadratic model expects."""

    def end(self, here: Trial, length: float = 1.0) -> tuple[Array, Array]:
        """S and each ρ, after that share of it."""
        root, rho = here.root + here.vectors.dot(length * self.change), here.rho
        if len(rho):
            rho = 1 - here.room.sum(axis=0) * np.sin(_angles(here) + length * self.turn) ** 2
        return root.dot(root.T), rho

    def reach(self, here: Trial) -> float:
        """By what it must be divided to be a safe one."""
        longest = max(map(abs, self.change.ravel().tolist())) / (3 * max(here.roots.tolist()) + 0.3)
        others = [2 * turn for turn in self.turn.tolist()] + self.psi.tolist()
        return float(max(1, longest, *map(abs, others)))

    def taken(self, here: Trial, length: float, no_gain: float) -> Trial | None:
        latent, (variances, rho) = here.latent, self.end(here, length)
        if len(self.coef):
            latent = latent.copy()
            latent[-len(self.coef) :] += length * self.coef
        psi = here.psi + length * self.psi if len(self.psi) else here.psi
        return here.near(variances, latent, rho, psi, no_gain)


class Peak(NamedTuple):
    trial: Trial
    steps: int
    converged: bool
    rest: Step | None = None
    """The next step, which was too small to be worth a trial."""


def climb(objective: Objective, variances: Array, start: Array, enough: float) -> Peak:
    """To the nearest peak from an S and a latent vector, until a step gains under `enough`."""
    rho = np.full(len(objective.system.markov.serial), 0.5)
    return climb_from(Trial(objective, variances, start, rho), enough)


def climb_from(first: Trial, enough: float, known: Trial | None = None) -> Peak:
    """A climb that comes close to a `known` peak ends there."""
    here, before, gain, objective = first, first, np.inf, first.objective
    # Only the quadratic models of earlier trials are kept. Their factors may be large.
    models, steps, holds_noise = deque[Quadratic](maxlen=_REMEMBERED), 1, False
    for _ in range(0 if objective.adjusted or objective.spring else 3):
        if (trial := _rescaled(here)) is None:
            break
        models.append(here.model)
        here, before, steps = trial, here, steps + 1
    no_gain = _ON_A_PROFILE if objective.spring else 0.0
    while (steps := steps + 1) < _MOST_STEPS:
        if known is not None and _is_beside(here, known):
            return Peak(known, steps - 2, True)
        step = _newton(here, models, holds_noise)
        earlier, gain = gain, step.gain
        if gain < enough:
            return Peak(here, steps - 2, True, step)
        if earlier < 1e-5 and gain > 1e-4 and (earlier < 1e-8 or _has_tiny_root(here)):
            return Peak(before, steps - 3, True)  # the slope along that root is all rounding error
        # Quadrature's slopes are not quite those of its value, so small steps are taken on trust.
        slack = 1e-13 * abs(here.value) + (10 * gain + 1e-5 if gain < 1e-3 else 0)
        if gain > earlier and here.value < before.value:  # the last such step did not deserve it
            slack = 1e-13 * abs(here.value)
        if objective.system.is_probed and gain < 1:  # nor are those from probes
            slack += 0.3 * np.sqrt(gain)
        reach = step.reach(here)
        for halvings in range(25):
            trial = step.taken(here, 0.5**halvings / reach, no_gain)
            if trial and trial.value > here.value - slack:
                models.append(here.model)
                here, before = trial, here
                break
        else:
            # Near its floor, the slope in the noise is mostly rounding error.
            if holds_noise or here.roots[PHI] >= 100 * objective.system.least_noise:
                break
            holds_noise = True
    return Peak(here, steps - 2, bool(gain < max(1e-4, enough)))


def _has_tiny_root(trial: Trial) -> bool:
    return bool(trial.roots[trial.free].min() < 1e-9)


def _is_beside(here: Trial, peak: Trial) -> bool:
    """Whether it is lower, and within a third of a standard error by the information at both."""
    gap = here.model[0] - peak.model[0]
    distance = max(float(gap @ trial.model[2] @ gap) for trial in (here, peak))
    return bool(here.value < peak.value and distance < 0.1)


def _angles(trial: Trial) -> Array:
    return np.asarray(np.arctan2(*np.sqrt(trial.room[::-1])))


def _rescaled(here: Trial) -> Trial | None:
    """Far from the peak, MacKay's (1992) step is the surer: squares over their expectation."""
    ratio = np.array([*map(_excess, here.squares().tolist(), here.gradient.diagonal().tolist())])
    if np.abs(np.log(ratio)).max() < 0.3:
        return None
    variances = here.scaled(here.roots**2 * ratio.clip(0.02, 50))
    trial = here.near(variances, here.latent, here.rho, here.psi)
    return trial if trial and trial.value > here.value else None


def _excess(squares: float, slope: float) -> float:
    """The ratio of a sum of squares to its expectation; one if that is not known."""
    expected = squares - 2 * slope
    return squares / expected if squares > 0 and expected > 1e-100 * squares else 1.0


def _newton(here: Trial, earlier: Iterable[Quadratic], holds_noise: bool) -> Step:
    system = here.objective.system
    space, slope = system.space, here.slope
    count, end = space.count, space.count + len(here.rho)
    jacobian = space.jacobian(here.vectors, here.root)
    # Where the likelihood falls as a variance grows, that bends it in the root too.
    bend = space.bend(space.negative_part(here.gradient))
    if len(slope) > count:
        of_variances = jacobian, bend
        jacobian, bend = identity(len(slope)).copy(), np.zeros((len(slope), len(slope)))
        jacobian[:count, :count], bend[:count, :count] = of_variances
    # The noise is held where it has reached its floor and would go lower.
    is_at_floor = 0 < system.least_noise == here.roots[PHI]
    if holds_noise or (is_at_floor and slope[0] < 0):
        jacobian[0, 0] = 0
        bend[0, 0] += 1
    if end > count:
        serial = np.arange(count, end)
        jacobian[serial, serial], bend[serial, serial] = _in_angles(here, slope[serial])
    slope = slope.dot(jacobian)
    information = _corrected_information([*earlier, here.model])
    step = uphill(jacobian.T.dot(information).dot(jacobian) + bend, slope, 1e-9)
    psi, coef = step[end : end + len(here.psi)], step[end + len(here.psi) :]
    return Step(
        space.triangle(step[:count]), step[count:end], psi, coef, float(step.dot(slope)) / 2
    )


def _corrected_information(models: list[Quadratic]) -> Array:
    """The last one's, updated as in BFGS by each short step that agreed with it roughly."""
    information = last = models[-1][2]
    for before, after in pairwise(models):
        step, fall = after[0] - before[0], before[1] - after[1]
        # The curvature itself has changed since that step, about as the average information has.
        fall += (last - (before[2] + after[2]) / 2).dot(step)
        expected = information.dot(step)
        if (
            0 < (size := step.dot(expected)) < 2
            and 0.2 * size < (met := step.dot(fall)) < 20 * size
        ):
            information = information + (
                fall[:, None] * (fall / met) - expected[:, None] * (expected / size)
            )
    return information


def _in_angles(here: Trial, slope: Array) -> tuple[Array, Array]:
    """The slope of each ρ in its angle, and what that adds to the curvature."""
    angle, width = _angles(here), here.room.sum(axis=0)
    held = np.where(slope > 0, here.room[1], here.room[0]) < 1.001 * EDGE
    in_angle = -width * np.sin(2 * angle) * ~held
    # Where the data say little of a ρ, the last term keeps its step short.
    bend = np.maximum(2 * width * np.cos(2 * angle) * slope, 0) + held + np.abs(slope * in_angle)
    return in_angle, bend
