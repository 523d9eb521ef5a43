"""EM for the prior covariance, accelerated by scoring steps (after Jamshidian and Jennrich).

EM alone crawls where the optimum is singular, and never arrives. So each EM step is followed by
a scoring step that stays among the covariance matrices, and is kept only if the likelihood rises.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ebayes.marginals.vector_normal.profile import Point, VectorProfile
from ebayes.numerics.arrays import Array

_MOST_STEPS = 500
_FADE = 1000  # as for one variance, the flat prior fades out at this multiple of the scatter


@dataclass(frozen=True)
class Ascent:
    point: Point
    trace: tuple[float, ...]
    converged: bool


def em_step(point: Point, size: int) -> Array:
    """The mean of (θ̂ − μ)(θ̂ − μ)′ plus the mean posterior covariance, through the gradient."""
    cov = point.cov + 2 / size * point.cov @ point.gradient @ point.cov
    return np.asarray((cov + cov.T) / 2)


def maximize(profile: VectorProfile, start: Array, restricted: bool) -> Ascent:
    def evaluate(cov: Array) -> Point:
        return profile.at(cov, restricted)

    return _climb(evaluate, start, lambda point: em_step(point, profile.size))


def adjusted_peak(profile: VectorProfile, near: Array) -> tuple[Point, Array]:
    """The peak of |Σ| times the restricted likelihood, which is never singular, and its errors."""
    fade = np.diag(1 / (_FADE * profile.scale**2))

    def evaluate(cov: Array) -> Point | None:
        if np.linalg.eigvalsh(cov / np.outer(profile.scale, profile.scale))[0] <= 0:
            return None
        point, inverse = profile.at(cov, True), np.linalg.inv(cov)
        return replace(
            point,
            value=point.value + np.linalg.slogdet(cov)[1] - np.sum(fade * cov),
            gradient=point.gradient + inverse - fade,
            information=point.information + np.kron(inverse, inverse),
        )

    lift = np.diag(np.maximum(profile.mean_noise, 1e-6 * profile.scale**2))
    point = _climb(evaluate, near + lift * (2 / profile.size) ** 0.5, enough=1e-9).point
    axes = _Axes(point)
    root = np.linalg.inv(np.linalg.cholesky(axes.information))
    return point, (root @ axes.matrices).reshape(-1, *near.shape)


def _climb(
    evaluate: Callable[[Array], Point | None],
    start: Array,
    sure_step: Callable[[Point], Array] | None = None,
    enough: float = 1e-14,
) -> Ascent:
    """Without a `sure_step`, the function itself must keep the search off singular matrices."""
    first = evaluate(start)
    assert first is not None
    path, gain = [first], np.inf
    enough = max(enough, 1e-14 * abs(first.value))  # less than this is lost in rounding

    def advance(cov: Array) -> bool:
        trial = evaluate(cov)
        if trial is None or not trial.value > path[-1].value:
            return False
        path.append(trial)
        return True

    for _ in range(_MOST_STEPS):
        if sure_step is not None:
            advance(sure_step(path[-1]))
        here = path[-1].cov
        goal, gain = _scoring_step(path[-8:], constrained=sure_step is not None)
        if gain < enough:
            if sure_step is not None:
                advance(goal)  # it may still settle the rank
            break
        lengths = 0.5 ** np.arange(30 if gain > 1e3 * enough else 2)
        if not any(advance((1 - length) * here + length * goal) for length in lengths):
            break
    return Ascent(path[-1], tuple(p.value for p in path), bool(gain < max(1e-6, 1e3 * enough)))


class _Axes:
    """Coordinates for symmetric matrices, in which the information is near a multiple of I."""

    def __init__(self, point: Point) -> None:
        width = len(point.cov)
        above, beside = np.triu_indices(width)
        self.units = np.zeros((len(above), width, width))
        at, entry = np.arange(len(above)), np.where(above == beside, 1, 0.5**0.5)
        self.units[at, above, beside] = self.units[at, beside, above] = entry
        self.whiten = np.linalg.cholesky(point.mean_precision)
        back = np.linalg.inv(self.whiten)
        self.matrices = (back.T @ self.units @ back).reshape(len(above), -1)
        self.information = self.matrices @ point.information @ self.matrices.T

    def position(self, cov: Array) -> Array:
        return np.tensordot(self.units, self.whiten.T @ cov @ self.whiten, 2)

    def slope(self, point: Point) -> Array:
        return np.asarray(self.matrices @ point.gradient.ravel())

    def project(self, position: Array) -> Array:
        """The nearest covariance."""
        values, vectors = np.linalg.eigh(np.tensordot(position, self.units, 1))
        if values[0] >= 0:
            return position
        return np.tensordot(self.units, vectors * np.maximum(values, 0) @ vectors.T, 2)


def _scoring_step(path: list[Point], constrained: bool) -> tuple[Array, float]:
    """The peak of a quadratic model about the last point, and the gain that it promises."""
    axes = _Axes(path[-1])
    here, slope, curvature = axes.position(path[-1].cov), axes.slope(path[-1]), axes.information
    curvature = curvature + 1e-9 * np.trace(curvature) / len(here) * np.eye(len(here))
    # With few units Fisher's information is a rough guide; the last steps correct it, as in BFGS.
    for before, after in pairwise(path):
        step, fall = axes.position(after.cov - before.cov), axes.slope(before) - axes.slope(after)
        expected = curvature @ step
        if step @ step < 0.5 and 0.02 * (step @ expected) < step @ fall:
            curvature += np.outer(fall, fall) / (step @ fall)
            curvature -= np.outer(expected, expected) / (step @ expected)
    goal = here + np.linalg.solve(curvature, slope)
    if constrained and axes.project(goal) is not goal:
        goal = _constrained_peak(axes, here, slope, curvature)
    move = goal - here
    cov = (goal @ axes.matrices).reshape(path[-1].cov.shape)
    return (cov + cov.T) / 2, float(slope @ move - move @ curvature @ move / 2)


def _constrained_peak(axes: _Axes, here: Array, slope: Array, curvature: Array) -> Array:
    """The quadratic's peak among covariance matrices, by alternating directions (ADMM)."""
    stiffness = np.trace(curvature) / len(here)
    inverse = np.linalg.inv(curvature + stiffness * np.eye(len(here)))
    inside, push = here, slope / stiffness
    for _ in range(2000):
        free = here + inverse @ (slope + stiffness * (inside - push - here))
        before, inside = inside, axes.project(free + push)
        push = push + free - inside
        change = np.linalg.norm(free - inside) + np.linalg.norm(inside - before)
        if change <= 1e-5 * np.linalg.norm(inside - here) + 1e-13:
            break
    return inside
