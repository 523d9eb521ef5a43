"""Gauss rules, and quantiles of weighted points."""

from functools import cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from ebayes.numerics.arrays import Array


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


def interpolated_quantiles(values: Array, weight: Array, probabilities: list[float]) -> Array:
    """Those of weighted points along the first axis. Half of each one's weight lies below it."""
    columns = values.reshape(len(values), values[0].size).T
    quantiles = np.empty((len(probabilities), len(columns)))
    for c, column in enumerate(columns):
        order = np.argsort(column)
        below = np.cumsum(weight[order]) - weight[order] / 2
        quantiles[:, c] = np.interp(probabilities, below, column[order])
    return quantiles.reshape(len(probabilities), *values.shape[1:])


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
