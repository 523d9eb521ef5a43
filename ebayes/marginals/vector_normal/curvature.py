"""A quadratic model of the likelihood about one covariance, and its peak among covariances."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ebayes.marginals.vector_normal.profile import Point
from ebayes.numerics.arrays import Array


class Axes:
    """Coordinates for symmetric matrices, in which the information is near a multiple of I.

    `information` is a matrix; or, for many categories, its diagonal alone.
    """

    def __init__(self, point: Point) -> None:
        self.whiten, self._pairs = point.whiten, np.triu_indices(len(point.cov))
        self.back = np.linalg.inv(self.whiten)
        self._stretch = np.where(np.equal(*self._pairs), 1, 2**0.5)
        if point.diagonal:
            self.information = point.information[self._pairs]
        else:
            size = len(self._stretch)
            matrices = self.matrix(np.eye(size)).reshape(size, -1)
            self.information = matrices @ point.information @ matrices.T

    def _packed(self, matrix: Array) -> Array:
        return np.asarray(matrix[self._pairs] * self._stretch)

    def _unpacked(self, position: Array) -> Array:
        matrices, (above, beside) = np.empty(position.shape[:-1] + self.back.shape), self._pairs
        matrices[..., above, beside] = matrices[..., beside, above] = position / self._stretch
        return matrices

    def matrix(self, position: Array) -> Array:
        return np.asarray(self.back.T @ self._unpacked(position) @ self.back)

    def position(self, cov: Array) -> Array:
        return self._packed(self.whiten.T @ cov @ self.whiten)

    def slope(self, point: Point) -> Array:
        return self._packed(self.back @ point.gradient @ self.back.T)

    def project(self, position: Array) -> Array:
        """The nearest covariance."""
        values, vectors = np.linalg.eigh(self._unpacked(position))
        if values[0] >= 0:
            return position
        return self._packed(vectors * np.maximum(values, 0) @ vectors.T)


class _Curvature:
    """A matrix or a diagonal, plus terms ±uu′."""

    def __init__(self, base: Array) -> None:
        self.typical = float(np.mean(base if base.ndim == 1 else np.diag(base)))
        self.base = base + 1e-9 * self.typical * (1 if base.ndim == 1 else np.eye(len(base)))
        self.terms, self.signs = np.empty((0, len(base))), np.empty(0)

    def times(self, step: Array) -> Array:
        plain = self.base * step if self.base.ndim == 1 else self.base @ step
        return np.asarray(plain + (self.signs * (self.terms @ step)) @ self.terms)

    def learn(self, step: Array, fall: Array) -> None:
        """As in BFGS, from how far the slope fell over a step."""
        expected = self.times(step)
        if 0.02 * (step @ expected) < step @ fall:
            new = [fall / np.sqrt(step @ fall), expected / np.sqrt(step @ expected)]
            self.terms, self.signs = np.vstack([self.terms, new]), np.r_[self.signs, 1, -1]

    def solver(self, shift: float) -> Callable[[Array], Array]:
        """For this plus a multiple of I."""
        if self.base.ndim == 2:
            whole = self.base + self.terms.T * self.signs @ self.terms
            return partial(np.matmul, np.linalg.inv(whole + shift * np.eye(len(whole))))
        scaled = self.terms / (diagonal := self.base + shift)
        inner = np.linalg.solve(np.diag(self.signs) + scaled @ self.terms.T, scaled)  # Woodbury
        return lambda slope: slope / diagonal - (scaled @ slope) @ inner


def scoring_step(path: list[Point], constrained: bool) -> tuple[Array, float]:
    """The peak of a quadratic model about the last point, and the gain that it promises."""
    axes = Axes(path[-1])
    here, slope = axes.position(path[-1].cov), axes.slope(path[-1])
    curvature = _Curvature(axes.information)
    # With few units Fisher's information is a rough guide, which the last steps correct.
    for before, after in pairwise(path):
        if (step := axes.position(after.cov - before.cov)) @ step < 0.5:
            curvature.learn(step, axes.slope(before) - axes.slope(after))
    goal = here + curvature.solver(0)(slope)
    if constrained and axes.project(goal) is not goal:
        goal = _constrained_peak(axes, here, slope, curvature)
    move, cov = goal - here, axes.matrix(goal)
    return (cov + cov.T) / 2, float(slope @ move - move @ curvature.times(move) / 2)


def _constrained_peak(axes: Axes, here: Array, slope: Array, curvature: _Curvature) -> Array:
    """The quadratic's peak among covariance matrices, by alternating directions (ADMM)."""
    stiffness = curvature.typical
    solve, inside, push = curvature.solver(stiffness), here, slope / stiffness
    for _ in range(2000):
        free = here + solve(slope + stiffness * (inside - push - here))
        before, inside = inside, axes.project(free + push)
        push = push + free - inside
        change = np.linalg.norm(free - inside) + np.linalg.norm(inside - before)
        if change <= 1e-5 * np.linalg.norm(inside - here) + 1e-13:
            break
    return inside
