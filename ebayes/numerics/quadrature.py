"""Quadrature over a prior's spread."""

from functools import cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from ebayes.numerics.arrays import Array
from ebayes.numerics.search import Function

_DEPTH = 23.0  # a density this far below the peak's, in logs, is left out


def spread_grid(
    log_density: Function,
    low: float,
    high: float,
    points: int,
    step: float = 0.25,
    cheap: bool = False,
) -> tuple[Array, Array]:
    """At least `points` spreads that cover a density, and the log width of each.

    This is the midpoint rule in u, with spread = low·sinh²u: even steps in the prior's sd near
    zero and in its logarithm beyond, which converges exponentially for smooth densities. The
    grid closes in until the density's bulk is resolved, in fewer rounds if the points are `cheap`
    beside a call.
    """
    start, stop = 0.0, float(np.arcsinh(np.sqrt(high / low)))
    count = max(points, int(stop / step))
    while True:
        step = (stop - start) / count
        u = start + step * (np.arange(count) + 0.5)
        spread, log_width = low * np.sinh(u) ** 2, np.log(step * low * np.sinh(2 * u))
        mass = log_density(spread) + log_width
        first, last = np.flatnonzero(mass >= mass.max() - _DEPTH)[[0, -1]]
        if last - first + 1 >= points or step < 1e-12 * stop:
            return spread[first : last + 1], log_width[first : last + 1]
        start, stop = max(start, u[first] - step), min(stop, u[last] + step)
        count = 8 * points if cheap and last - first < 3 else points + points // 2


def gauss_points(x: Array, weight: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of a discrete distribution, by the Lanczos method of Golub and Welsch."""
    mean = weight @ x
    vectors = np.sqrt(weight)[:, None]
    for _ in range(count - 1):
        new = (x - mean) * vectors[:, -1]
        for _ in range(2):  # the second round removes the first one's rounding error
            new -= vectors @ (new @ vectors)
        vectors = np.concatenate([vectors, new[:, None] / np.sqrt(new @ new)], axis=1)
    points, rotation = np.linalg.eigh(vectors.T @ ((x - mean)[:, None] * vectors))
    return mean + points, rotation[0] ** 2


def weighted_quantiles(values: Array, weight: Array, probabilities: list[float]) -> Array:
    """Quantiles of a positive quantity from grid points or draws, each the middle of a cell."""
    points, cell = np.unique(values, return_inverse=True)
    if len(points) == 1:
        return np.full(len(probabilities), points[0])
    mass = np.bincount(cell, weight)
    edges = np.log(points[:-1] * points[1:]) / 2
    below = np.clip(np.cumsum(mass)[:-1], 1e-15, 1 - 1e-15)
    return np.exp(np.interp(ndtri(probabilities), ndtri(below), edges))


@cache
def normal_rule(nodes: int, width: int) -> tuple[Array, Array]:
    """Gauss-Hermite points for a standard normal vector, and their log weights.

    It has so many along each axis, less those of the product that weigh next to nothing.
    """
    points, weight = roots_hermitenorm(nodes)
    grid = np.indices([nodes] * width).reshape(width, -1).T
    log_weight = np.log(weight / weight.sum())[grid].sum(axis=1)
    kept = (log_weight > -25) | (width == 1)
    return points[grid][kept], log_weight[kept]
