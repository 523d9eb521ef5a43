"""The covariance of weighted sums of rows, from the sparse factor."""

import numpy as np
from scipy.sparse import csr_array

from ebayes.core.posterior import Sums
from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.numerics.arrays import ALL, Array, blocks


def of_scores(fitted: Approximation, weights: csr_array) -> Sums:
    """A row's score is its move with the effects, with the variances' errors and on its own."""
    system, weights = (
        fitted.system,
        weights.multiply(np.maximum(fitted.row_variance, 1e-300) ** -0.5),
    )
    weights, width = csr_array(weights), system.index.shape[1]
    starts = width * np.arange(len(system.index) + 1)
    entries = fitted.pulled_values().ravel(), system.index.ravel(), starts
    on_latent = weights @ csr_array(entries, (len(system.index), system.size))

    def standard(rows: Array) -> Array:
        return system.times(fitted.mode.root.T, rows.T)

    total = fitted.mode.factor.solve(standard(on_latent.sum(axis=0)[None]), fitted.count)[:, 0]
    variance, with_total = np.empty((2, weights.shape[0]))
    for at in blocks(weights.shape[0], system.size, 1 << 21):
        part = standard(on_latent[at].toarray())
        variance[at] = np.einsum("ag,ag->g", part, fitted.mode.factor.solve(part, fitted.count))
        with_total[at] = total @ part
    rest = Sums.of(weights, fitted.update[0].own, fitted.row_moves(ALL))
    return Sums(variance + rest.variance, with_total + rest.with_total)
