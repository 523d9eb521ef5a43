"""EM for the prior covariance, accelerated by scoring steps (after Jamshidian and Jennrich).

EM alone crawls where the optimum is singular, and never arrives. So each EM step is followed by
a scoring step that stays among the covariance matrices, and is kept only if the likelihood rises.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ebayes.marginals.vector_normal.curvature import Axes, scoring_step
from ebayes.marginals.vector_normal.profile import Point, VectorProfile
from ebayes.numerics.arrays import Array
from ebayes.priors.conjugate import VectorPriors

_MOST_STEPS = 500
_FADE = 1000  # as for one variance, the flat prior fades out at this multiple of the scatter


@dataclass(frozen=True)
class Peak:
    point: Point
    trace: tuple[float, ...]
    converged: bool


def em_step(point: Point, size: int) -> Array:
    """The mean of (θ̂ − μ)(θ̂ − μ)′ plus the mean posterior covariance, through the gradient."""
    cov = point.cov + 2 / size * point.cov @ point.gradient @ point.cov
    return np.asarray((cov + cov.T) / 2)


def maximize(profile: VectorProfile, start: Array, restricted: bool) -> Peak:
    def evaluate(cov: Array) -> Point:
        return profile.at(cov, restricted)

    return _climb(evaluate, start, lambda point: em_step(point, profile.size))


def adjusted_peak(profile: VectorProfile, near: Array) -> VectorPriors:
    """The peak of |Σ| times the restricted likelihood, which is never singular, with its errors."""
    fade = np.diag(1 / (_FADE * profile.scale**2))

    def evaluate(cov: Array) -> Point | None:
        if np.linalg.eigvalsh(cov / np.outer(profile.scale, profile.scale))[0] <= 0:
            return None
        point, inverse = profile.at(cov, True), np.linalg.inv(cov)
        values = np.diag(point.whiten.T @ cov @ point.whiten)
        added = 1 / np.outer(values, values) if point.diagonal else np.kron(inverse, inverse)
        return replace(
            point,
            value=point.value + np.linalg.slogdet(cov)[1] - np.sum(fade * cov),
            gradient=point.gradient + inverse - fade,
            information=point.information + added,
        )

    lift = np.diag(np.maximum(profile.mean_noise, 1e-6 * profile.scale**2))
    point = _climb(evaluate, near + lift * (2 / profile.size) ** 0.5, enough=1e-9).point
    axes, prior = Axes(point), VectorPriors.of(point.coef, point.cov[None])
    prior = replace(prior, coef_cov=point.coef_cov[None])
    if point.diagonal:
        return replace(prior, cov_axes=np.array([[axes.back.T, 1 / (2 * point.information)]]))
    root = np.linalg.inv(np.linalg.cholesky(axes.information))
    return replace(prior, cov_errors=axes.matrix(root)[None])


def _climb(
    evaluate: Callable[[Array], Point | None],
    start: Array,
    sure_step: Callable[[Point], Array] | None = None,
    enough: float = 1e-14,
) -> Peak:
    """Without a `sure_step`, the function itself must keep the search off singular matrices."""
    first = evaluate(start)
    assert first is not None
    path, gain = [first], np.inf
    enough = max(enough, 1e-14 * abs(first.value))  # less than this is lost in rounding
    enough = max(enough, 1e-6 * first.diagonal)  # steps then gain a share, and no longer square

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
        goal, gain = scoring_step(path[-8:], constrained=sure_step is not None)
        if gain < enough:
            if sure_step is not None:
                advance(goal)  # it may still settle the rank
            break
        lengths = 0.5 ** np.arange(30 if gain > 1e3 * enough else 2)
        if not any(advance((1 - length) * here + length * goal) for length in lengths):
            break
    return Peak(path[-1], tuple(p.value for p in path), bool(gain < max(1e-6, 1e3 * enough)))
