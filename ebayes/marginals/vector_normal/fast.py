"""The marginal twin's density and gradient, compiled ahead.

PyTensor takes longer to compile that twin than NUTS takes to sample it. These kernels are kept on
disk, and serve every size. Units run along the last axis.
"""

import math

import numpy as np

from ebayes.bayes.fast import cholesky_factor, root_prior
from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import compiled

_RUN = 128  # so many units are swept together


@compiled
def log_densities(
    residual: Array, cov: Array, noise: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """Each unit's log density, and its derivatives in the residual and in the covariance."""
    width, size = residual.shape
    value, pull, bend = np.zeros(size), np.empty((width, size)), np.empty((width, width, size))
    total, row = np.empty((width + 1, width + 1, _RUN)), np.empty((width + 1, _RUN))
    inverse = np.empty(_RUN)
    for start in range(0, size, _RUN):
        # Sweeping the lower half of [[Σ + D, r], [r′, 0]] leaves [[−W, Wr], [r′W, −r′Wr]].
        count, at = min(_RUN, size - start), slice(start, start + _RUN)
        total[width, width] = 0
        for a in range(width):
            entry, first = residual[a, at], seen[a, at]
            for i in range(count):
                total[width, a, i] = entry[i] * first[i]
            for b in range(a + 1):
                entry, second, shared = noise[a, b, at], seen[b, at], cov[a, b]
                for i in range(count):
                    total[a, b, i] = (shared + entry[i]) * first[i] * second[i]
        for c in range(width):
            for i in range(count):
                inverse[i] = 1 / total[c, c, i] if seen[c, start + i] else 0
                if seen[c, start + i]:
                    value[start + i] += math.log(inverse[i] / (2 * math.pi)) / 2
            for a in range(width + 1):
                entry = total[max(a, c), min(a, c)]
                for i in range(count):
                    row[a, i] = entry[i]
            for a in range(width + 1):
                for b in range(a + 1):
                    if a == b == c:
                        for i in range(count):
                            total[a, b, i] = -inverse[i]
                    elif c in (a, b):
                        for i in range(count):
                            total[a, b, i] = row[a + b - c, i] * inverse[i]
                    else:
                        for i in range(count):
                            total[a, b, i] -= row[a, i] * inverse[i] * row[b, i]
        for i in range(count):
            value[start + i] += total[width, width, i] / 2
        for a in range(width):
            entry = pull[a, at]
            for i in range(count):
                entry[i] = -total[width, a, i]
            for b in range(width):
                entry, swept = bend[a, b, at], total[max(a, b), min(a, b)]
                for i in range(count):
                    entry[i] = (total[width, a, i] * total[width, b, i] + swept[i]) / 2
    return value, pull, bend


@compiled
def log_densities_by_row(
    residual: Array, cov: Array, noise: Array, seen: Array
) -> tuple[Array, ...]:
    """The same with units along the first axis, as PyMC has them."""
    value, pull, bend = log_densities(
        residual.T.copy(), cov.copy(), noise.transpose(1, 2, 0).copy(), seen.T.copy()
    )
    return value, pull.T.copy(), bend.transpose(2, 0, 1).copy()


@compiled
def log_posterior(
    x: Array,
    data: tuple[Array, Array, Array, Array, Array],
    settings: tuple[float, int, float, float],
) -> tuple[float, Array]:
    (centred, basis, noise, seen, scale), precision = data, settings[0]
    width, terms, size = basis.shape
    split, residual, cov = width * terms, centred.copy(), np.zeros((width, width))
    root = cholesky_factor(x[split:], scale)[0]
    for a in range(width):
        for t in range(terms):
            for i in range(size):
                residual[a, i] -= x[a * terms + t] * basis[a, t, i]
        for b in range(width):
            for c in range(width):
                cov[a, b] += root[a, c] * root[b, c]
    values, pull, bend = log_densities(residual, cov, noise, seen)

    value, gradient, by_root = values.sum(), np.zeros(len(x)), np.zeros((width, width))
    for a in range(width):
        for t in range(terms):
            j, slope = a * terms + t, 0.0
            for i in range(size):
                slope -= pull[a, i] * basis[a, t, i]
            value, gradient[j] = value - precision * x[j] ** 2 / 2, slope - precision * x[j]
        for b in range(width):
            slope = 0.0
            for i in range(size):
                slope += 2 * bend[a, b, i]
            for c in range(width):
                by_root[a, c] += slope * root[b, c]
    return value + root_prior(x[split:], scale, by_root, settings[1:], gradient[split:]), gradient
