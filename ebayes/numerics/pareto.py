"""How heavy the upper tail of importance weights is (Vehtari and others 2024)."""

import numpy as np
from scipy.special import softmax

from ebayes.numerics.arrays import Array


def pareto_k(weight: Array) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights; infinite for too few.

    ArviZ has the same, but takes longer to load than the quadrature takes to run.
    """
    count = int(np.ceil(min(len(weight) / 5, 3 * np.sqrt(len(weight)))))
    largest = np.sort(weight)[-count - 1 :]
    excess = largest[largest > largest[0]] - largest[0]
    if (size := len(excess)) < 5:
        return np.inf
    # Zhang and Stephens (2009): the posterior mean of θ = −k/σ, on a grid of its prior's quantiles.
    points, quartile = 30 + int(np.sqrt(size)), excess[int(size / 4 + 0.5) - 1]
    steps = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    theta = 1 / excess[-1] + steps / (3 * quartile)
    k = np.log1p(-theta[:, None] * excess).mean(axis=1)
    mean = softmax(size * (np.log(-theta / k) - k - 1)) @ theta
    # A weak prior, worth ten weights, pulls the shape towards one half.
    return float((np.log1p(-mean * excess).sum() + 10 * 0.5) / (size + 10))
