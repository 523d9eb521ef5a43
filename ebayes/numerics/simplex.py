"""The weights w that maximise Σ log(Lw), for every grid: Wang's (2007) constrained Newton method.

The optimum has few weights above zero. Each step adds the peaks of the gradient to that support,
and solves a small non-negative least squares problem on it.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from ebayes.numerics.arrays import Array, Positions, blocks, threaded
from ebayes.numerics.blas import one_thread

_FIRST = 4000  # with many more units than this, so many are solved first


@one_thread()
def solve(
    likelihood: Array, tolerance: float = 1e-9, near: Array | None = None, mark: float | None = None
) -> tuple[Array, float]:
    """The weights, and the most that the mean log-likelihood could still gain.

    `likelihood` has a row for each component and a column for each unit. `near` may hold the
    weights of a like problem. With a `mark` for the mean log-likelihood, the search ends as soon
    as that is passed, or is out of reach.
    """
    count, size = likelihood.shape
    weight = np.full(count, 1 / count)
    if near is not None:
        weight = near + 0.001 / size
    elif size > 3 * _FIRST:
        weight = solve(likelihood[:, :: size // _FIRST].copy(), 1e-5)[0] + 0.001 / size
    # A step of EM gives weight to the components that lone, far units need.
    weight *= _gradient(likelihood, weight @ likelihood)
    weight[weight < 0.01 / max(size, count)] = 0
    weight /= weight.sum()
    marginal = _mix(likelihood, weight)
    for _ in range(300):
        gradient = _gradient(likelihood, marginal)
        gap = float(np.log(gradient.max()))  # by Jensen's inequality
        if gap < tolerance or (mark is not None and not 0 < mark - np.log(marginal).mean() < gap):
            break
        padded = np.r_[0, gradient, 0]
        peaks = (gradient >= padded[:-2]) & (gradient >= padded[2:]) & (gradient > 1)
        goal = _newton(likelihood, marginal, gradient, weight, np.flatnonzero(peaks | (weight > 0)))
        change = _mix(likelihood, goal) / marginal - 1
        # No unit may lose most of its density in one step: Newton's method is slow to restore it.
        length = min(1, 0.9 / max(-change.min(), 1e-300))
        while (
            length > 1e-8
            and np.log1p(length * change).mean() < 0.1 * length * change.mean() - 1e-16
        ):
            length /= 2
        if length <= 1e-8:
            break
        weight, marginal = (1 - length) * weight + length * goal, marginal * (1 + length * change)
    return weight, max(gap, 0.0)


def _gradient(likelihood: Array, marginal: Array) -> Array:
    over = 1 / np.maximum(marginal, 1e-100)
    parts = np.array_split(likelihood, 8 if likelihood.size > 1_500_000 else 1)
    sums = threaded(lambda rows: rows @ over, parts)
    return np.asarray(np.concatenate(sums) / len(over))


def _mix(likelihood: Array, weight: Array) -> Array:
    marginal = np.full(likelihood.shape[1], 1e-100)
    for j in np.flatnonzero(weight):
        marginal += weight[j] * likelihood[j]
    return marginal


def _newton(
    likelihood: Array, marginal: Array, gradient: Array, weight: Array, support: Positions
) -> Array:
    """The peak of the quadratic that matches mean log(Lw) − Σw, whose weights sum to one."""
    gram = np.zeros((len(support), len(support)))
    for part in blocks(len(marginal), len(support), 1 << 16):
        ratio = likelihood[support, part] / marginal[part]
        gram += ratio @ ratio.T / len(marginal)
    size = np.sqrt(np.maximum(np.diag(gram), 1e-200))
    root = np.linalg.cholesky(gram / np.outer(size, size) + 1e-13 * np.eye(len(size)))
    target = root.T @ (size * weight[support])
    target += solve_triangular(root, (gradient[support] - 1) / size, lower=True)
    goal = np.zeros(len(weight))
    goal[support] = nnls(root.T, target, maxiter=100 * len(size))[0] / size
    return np.asarray(goal / goal.sum())
