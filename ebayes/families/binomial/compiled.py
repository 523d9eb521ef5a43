"""`kernels.terms`, compiled."""

import math

import numpy as np

from ebayes.core.arrays import Array
from ebayes.core.compiling import compiled, read_only
from ebayes.families.counts.compiled import listed, sums
from ebayes.families.counts.profile import Terms


def terms(y: Array, n: Array, predictor: Array, spread: Array) -> Terms:
    return Terms(*_terms(read_only(y), read_only(n), predictor, spread[:, 0].copy()))


@compiled
def _terms(y: Array, n: Array, predictor: Array, spread: Array) -> Array:
    found = np.empty((4, len(spread), len(y)))
    for j, s in enumerate(spread):
        trials, trials_slope = listed(n, s)
        for i in range(len(y)):
            odds = math.exp(predictor[j, i])
            m, rest = odds / (1 + odds), 1 / (1 + odds)
            up, down = sums(y[i], m, s), sums(n[i] - y[i], rest, s)
            score = m * rest * (up[2] - down[2])
            found[0, j, i] = up[0] + down[0] - trials[i]
            found[1, j, i] = score
            found[2, j, i] = (m * rest) ** 2 * (up[3] + down[3]) - (rest - m) * score
            found[3, j, i] = up[1] + down[1] - trials_slope[i]
    return found
