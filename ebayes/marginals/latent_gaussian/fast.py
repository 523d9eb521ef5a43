"""The marginal twin's density and gradient for estimates and records, compiled ahead."""

import math
from typing import Any

import numpy as np

from ebayes.bayes.fast import cholesky_factor, root_prior
from ebayes.numerics import cholesky, tall
from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import compiled


@compiled
def log_posterior(x: Array, data: Any, blocks: Any, settings: Any) -> tuple[float, Array]:
    """x holds `coef_raw`, and then the parameters of each block of the variances in turn.

    A row of `blocks` has one's first column, its last, and where its parameters start and stop.
    """
    (y, basis, noise, z, index, starts, rows, scale, back), (rest, spare) = data[:9], data[9:]
    (size, width), count = z.shape, basis.shape[1]
    root = variances_root(x, blocks, scale)
    phi, whitened = root[width, width] ** 2, tall.times(back, root[:width, :width].copy())
    t, weight, residual = tall.times(z, whitened), 1 / (noise + phi), y.copy()
    for i in range(size):
        for c in range(count):
            residual[i] -= basis[i, c] * x[c]
    u = tall.gathered(index, t, (weight * residual).reshape(-1, 1), len(starts) - 1)
    log_det, spread = cholesky.all_sparse(starts, rows, index, t, weight, u)
    residual -= tall.applied(index, t, u).ravel()

    twice, gradient = (
        log_det + (u**2).sum() + settings[0] * (x[:count] ** 2).sum(),
        -settings[0] * x,
    )
    by_phi, by_whitened = 0.0, np.zeros((width, width))
    if spare:
        twice, by_phi = twice + rest / phi + spare * math.log(phi), (rest / phi - spare) / phi / 2
    for i in range(size):
        score, leverage = weight[i] * residual[i], 0.0
        for a in range(width):
            leverage += spread[i, a] * t[i, a]
            pull = score * u[index[i, a], 0] - weight[i] * spread[i, a]
            for b in range(width):
                by_whitened[b, a] += z[i, b] * pull
        for c in range(count):
            gradient[c] += score * basis[i, c]
        twice += score * residual[i] - math.log(weight[i])
        by_phi += (score * score - weight[i] * (1 - weight[i] * leverage)) / 2
    value, by_root = -twice / 2, np.zeros((width + 1, width + 1))
    by_root[:width, :width] = tall.times(back.T.copy(), by_whitened)
    by_root[width, width] = 2 * root[width, width] * by_phi
    for first, last, start, stop in blocks:
        own, at = slice(first, last), slice(start, stop)
        value += root_prior(x[at], scale[own], by_root[own, own].copy(), settings[1:], gradient[at])
    return value, gradient


@compiled
def variances_root(x: Array, blocks: Any, scale: Array) -> Array:
    root = np.zeros((len(scale), len(scale)))
    for first, last, start, stop in blocks:
        root[first:last, first:last] = cholesky_factor(x[start:stop], scale[first:last])[0]
    return root
