"""The posterior of several hyperparameters as weighted points, by importance sampling.

The first proposal is Student's t about the peak. Each later one follows the weighted points so far,
and every point is weighed against the mixture of all the proposals (Cornuet and others 2012). The
points are Sobol's, so the result is the same each time, and far closer than random ones would give.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from ebayes.core.method import Solution
from ebayes.data.errors import InputError
from ebayes.hyper.newton import Peak, newton
from ebayes.hyper.space import Space, Values
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.pareto import pareto_k
from ebayes.numerics.quadrature import interpolated_quantiles

Evidence: TypeAlias = Callable[[Values], tuple[float, Any]]
"""The log likelihood of one point, with anything that it found on the way."""

MOST_HYPERPARAMETERS = 10
LEAST_SIZE, HIGHEST_K = 100, 0.7
LARGEST_ERROR = 0.2
"""That of Laplace's method in the evidence, by how far it moves the variances, in their sds."""
LARGEST_SKEWNESS = 0.5
"""Beyond this, the sd of an effect about its mode can be 8% short."""
UNTRUSTED = "The quadrature cannot be trusted"
_DF = 5  # these tails are heavier than the posterior's, which are exponential in x
_MOST_ROUNDS = 12
_LIMIT_ERROR = 0.055  # as random points would have it; Sobol's do about twice as well


@dataclass(frozen=True)
class Points:
    x: Array
    values: Values
    weight: Array
    findings: list[Any]
    """What the evidence found at each."""
    pareto_k: float

    @property
    def effective_size(self) -> float:
        """Kish's."""
        return float(1 / np.sum(self.weight**2))

    @property
    def is_trusted(self) -> bool:
        return len(self.x.T) == 0 or (
            self.effective_size >= LEAST_SIZE and self.pareto_k <= HIGHEST_K
        )

    def checked(self, solution: Solution, notes: tuple[str, ...]) -> Solution:
        """The solution that rests on these points, with their diagnostics and further notes."""
        figures: dict[str, float] = {"points": len(self.x)}
        if self.x.size:
            figures |= {"effective_size": self.effective_size, "pareto_k": self.pareto_k}
        if not self.is_trusted:
            doubt = (
                f"{UNTRUSTED}: its {len(self.x):,} points are worth {self.effective_size:,.0f}, "
                f"with a Pareto k of {self.pareto_k:.2f}. Use sample."
            )
            notes = (doubt, *notes)
        return replace(
            solution,
            converged=solution.converged and self.is_trusted,
            warnings=(*solution.warnings, *notes),
            diagnostics=figures | dict(solution.diagnostics),
        )


class _Proposal(NamedTuple):
    """center + root·z, where the entries of z are independent and Student's t."""

    center: Array
    root: Array

    def at(self, uniform: Array) -> Array:
        return np.asarray(self.center + stdtrit(_DF, uniform) @ self.root.T)

    def log_density(self, x: Array) -> Array:
        z = np.linalg.solve(self.root, (x - self.center).T)
        log_kernel = -(_DF + 1) / 2 * np.log1p(z**2 / _DF).sum(axis=0)
        return np.asarray(log_kernel - np.linalg.slogdet(self.root)[1])


def check_size(count: int) -> None:
    if count > MOST_HYPERPARAMETERS:
        raise InputError(
            f"This prior has too many parameters for quadrature: {count}, where it takes "
            f"{MOST_HYPERPARAMETERS}. Use sample; in compare, leave out `full=`."
        )


def weighted_points(space: Space, evidence: Evidence) -> Points:
    from scipy.stats import qmc  # which takes a while to load

    check_size(space.size)
    if not space.size:
        x = np.empty((1, 0))
        return Points(x, space.values(x), np.ones(1), [evidence(space.values(x[0]))[1]], 0.0)
    batch = 128 if space.size < 5 else 256
    sequence = qmc.Sobol(space.size, scramble=False)
    offset = np.random.default_rng(0).random(space.size)  # the first point would be a corner
    proposals = [_about_peak(space, evidence)]
    x, heights, findings = np.empty((0, space.size)), np.empty(0), list[Any]()
    for _ in range(_MOST_ROUNDS):
        new = proposals[-1].at((sequence.random(batch) + offset) % 1)
        new = new[(new[:, : space.positive] > 0).all(axis=1)]
        results = [_tried(evidence, space, point) for point in new]
        with np.errstate(all="ignore"):
            posterior = np.array([value for value, _ in results]) + space.log_prior(new)
        is_finite = np.isfinite(posterior)
        x, heights = np.vstack([x, new[is_finite]]), np.r_[heights, posterior[is_finite]]
        findings += [results[j][1] for j in np.flatnonzero(is_finite)]
        if len(x) <= space.size:
            raise InputError("The quadrature found no posterior to integrate. Use sample.")
        weight = softmax(heights - logsumexp([q.log_density(x) for q in proposals], axis=0))
        points = Points(x, space.values(x), weight, findings, _tail_shape(weight))
        if points.is_trusted and _error_of_limits(points) < _LIMIT_ERROR:
            break
        proposals.append(_following(points, proposals[-1]))
    kept = np.flatnonzero(weight > 1e-12)
    weight, findings = weight[kept] / weight[kept].sum(), [findings[j] for j in kept]
    return Points(x[kept], space.values(x[kept]), weight, findings, points.pareto_k)


def _tried(evidence: Evidence, space: Space, x: Array) -> tuple[float, Any]:
    """A point so wild that its likelihood cannot be worked out has no weight."""
    try:
        with np.errstate(all="ignore"):
            return evidence(space.values(x))
    except np.linalg.LinAlgError:
        return -np.inf, None


def _about_peak(space: Space, evidence: Evidence) -> _Proposal:
    """The peak is sought in the positive numbers' logarithms, where it is never at an edge."""
    is_log = np.arange(space.size) < space.positive

    def undone(y: Array) -> Array:
        return np.where(is_log, np.exp(np.minimum(y, 5)), y)

    def height(y: Array) -> float:
        with np.errstate(all="ignore"):
            value = _tried(evidence, space, undone(y))[0] + space.log_prior(undone(y))
        return float(value + y[is_log].sum()) if np.isfinite(value) else -np.inf

    y = space.origin()
    y[is_log] = np.log(y[is_log])
    start = Peak(y, height(y), 0.2 * np.eye(space.size), np.zeros(space.size))
    is_bounded = np.arange(space.size) < space.positive + len(space.beta)
    peak = newton(height, start, is_bounded, enough=0.2)
    center = undone(peak.x)
    root = peak.axes / np.maximum(np.abs(peak.axes[is_bounded]).max(axis=0, initial=0) / 2, 1)
    root = root * np.where(is_log, center, 1)[:, None]
    return _Proposal(center, np.linalg.cholesky(root @ root.T))


def _following(points: Points, last: _Proposal) -> _Proposal:
    """With the points' mean and covariance. The last proposal counts as a few points more."""
    center = points.weight @ points.x
    gaps = points.x - center
    share = points.effective_size / (points.effective_size + len(center) + 2)
    cov = share * (gaps.T * points.weight @ gaps) + (1 - share) * last.root @ last.root.T
    return _Proposal(center, np.linalg.cholesky(cov).astype(float))


def _error_of_limits(points: Points) -> float:
    """The largest standard error of any hyperparameter's 95% limit, over that interval's width."""
    errors, weight = [], points.weight
    for values in np.hstack(points.values).T:
        lower, upper = interpolated_quantiles(values, weight, [0.025, 0.975])
        for tail, limit in ((0.025, lower), (0.975, upper)):
            se = np.linalg.norm(weight * ((values < limit) - tail))
            reach = np.ptp(interpolated_quantiles(values, weight, [tail - se, tail + se])) / 2
            errors.append(reach / max(upper - lower, 1e-300))
    return float(max(errors))


def _tail_shape(weight: Array) -> float:
    """Zero where no point has over 2% of the weight, since the tail then decides nothing."""
    return pareto_k(weight) if weight.max() > 0.02 else 0.0


def corrected(points: Points, correction: Callable[[Values], float]) -> Points:
    """With a small and costly part of the log likelihood added, as a quadratic through a few."""
    chosen, weight = fewer(points)
    values = [correction(Values(*(part[j] for part in points.values))) for j in chosen]
    z, (first, second) = _standardized(points), np.triu_indices(len(points.x.T))
    terms, root = np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]]), weight**0.5
    fitted = terms @ np.linalg.lstsq(terms[chosen] * root[:, None], values * root)[0]
    weight = points.weight * softmax(np.clip(fitted, min(values), max(values)))
    return replace(
        points, weight=weight / weight.sum(), pareto_k=_tail_shape(weight / weight.sum())
    )


def _standardized(points: Points) -> Array:
    gaps = points.x - points.weight @ points.x
    return np.asarray(np.linalg.solve(np.linalg.cholesky(gaps.T * points.weight @ gaps), gaps.T).T)


def fewer(points: Points) -> tuple[Positions, Array]:
    """Some of the points, weighted so that the means of smooth functions stay as they were.

    They are picked at even steps of a chance that favours the tails. Their weights are then tilted
    until they have the moments of all the points, as a survey is raked to a census.
    """
    count, size = points.x.shape
    if not size:
        return np.arange(count), points.weight
    z, (first, second) = _standardized(points), np.triu_indices(size)
    moments = np.hstack([z, z[:, first] * z[:, second], z**3, points.values.sds**2])
    moments -= points.weight @ moments
    moments /= np.sqrt(points.weight @ moments**2)
    order = np.argsort(z[:, 0])
    chance = (points.weight * (1 + np.abs(moments).max(axis=1)))[order]
    wanted = 16 + 2 * moments.shape[1]
    while wanted < count:
        steps = (np.arange(wanted) + 0.5) / wanted * chance.sum()
        places, times = np.unique(np.searchsorted(np.cumsum(chance), steps), return_counts=True)
        chosen = order[places]
        weight = _raked(points.weight[chosen] * times / chance[places], moments[chosen])
        if weight is not None:
            return chosen, weight
        wanted += wanted // 2
    return np.arange(count), points.weight


def _raked(weight: Array, moments: Array) -> Array | None:
    """weight·exp(moments·λ), under which every moment averages zero. None if that is far to go."""
    tilt = np.zeros(moments.shape[1])
    for _ in range(30):
        tilted = softmax(np.log(weight) + moments @ tilt)
        mean = tilted @ moments
        if np.abs(mean).max() < 1e-4:
            is_even = np.sum(tilted**2) < 2 * np.sum(weight**2) / weight.sum() ** 2
            return np.asarray(tilted) if is_even else None
        cov = (moments - mean).T * tilted @ (moments - mean)
        step = np.linalg.solve(cov + 1e-6 * np.eye(len(cov)), mean)
        tilt -= step / max(1, np.abs(moments @ step).max() / 2)
    return None
